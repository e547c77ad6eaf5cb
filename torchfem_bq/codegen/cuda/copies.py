"""Many copies within a GPU's memory, in one launch."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import chain
from typing import NamedTuple

import torch

from torchfem_bq.codegen.cuda.code import ALONE, DeviceCode, Members
from torchfem_bq.codegen.cuda.runtime import MOST_BLOCKS, Runtime
from torchfem_bq.codegen.cuda.source import Program, Source

_PIECES = 64  # in one launch
_THREADS = 256
_BYTES = 64  # for each thread, in a copy that is too small for all blocks

_COPY = f"""
__device__ void copy(char* target, const char* source, long long size) {{
const long long first = blockIdx.x * {_THREADS} + threadIdx.x;
const long long step = gridDim.x * {_THREADS};
const long long words = ((long long)target | (long long)source) % 4 ? 0 : size / 4;
for (long long k = first; k < words; k += step) ((int*)target)[k] = ((const int*)source)[k];
for (long long k = 4 * words + first; k < size; k += step) target[k] = source[k];
}}"""


class Piece(NamedTuple):
    """Two addresses, and the bytes to be copied."""

    target: int
    source: int
    size: int


def copy_pieces(runtime: Runtime, pieces: Sequence[Piece], skip: int = 0, members: Members = ALONE) -> None:
    """No target may overlap a source. The last two are as in `DeviceCode.launch`."""
    for first in range(0, len(pieces), _PIECES):
        some = pieces[first : first + _PIECES]
        blocks = min(math.ceil(max(each.size for each in some) / (_THREADS * _BYTES)), MOST_BLOCKS) or 1
        words = [*chain(*some), *[0] * 3 * (_PIECES - len(some))]
        _code(runtime).launch(words, blocks, skip=skip, members=members)


@cache
def _code(runtime: Runtime) -> DeviceCode:
    return DeviceCode(runtime, _program())


def _program() -> Program:
    source = Source(torch.float64)
    source.globals.append(_COPY)
    for k in range(_PIECES):
        ends = source.field(f"target{k}", "char*"), source.field(f"source{k}", "const char*")
        size = source.field(f"size{k}")
        source.body.append(f"if ({size}) copy({ends[0]}, {ends[1]}, {size});")
    return source.program(_THREADS)
