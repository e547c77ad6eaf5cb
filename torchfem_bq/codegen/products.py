"""Products of matrices. On the CPU they are kernels, so that the team shares them and a replay has them."""

import math
from functools import cache, partial

import torch
from torch import Tensor

from torchfem_bq.codegen.cpu.assembly import Assembly
from torchfem_bq.codegen.cpu.compiler import lanes
from torchfem_bq.codegen.cpu.machine import MachineCode
from torchfem_bq.codegen.cpu.strided import share_ranges
from torchfem_bq.codegen.cpu.team import shares_of
from torchfem_bq.codegen.language import Counter, Value
from torchfem_bq.codegen.pointwise import is_tracked

_LEAST_SHARE = 300_000  # multiplications
_LEAST_SPARSE_SHARE = 10_000  # the same, each with a look at another place in memory
_SUMS = 12  # vectors of a tile of the result, which stay in registers


def product(first: Tensor, second: Tensor) -> Tensor:
    """`first @ second`, where each is a matrix or a stack of them."""
    if not first.is_cpu or is_tracked((first, second)) or not (first.numel() and second.numel()):
        return first @ second
    if second.stride(-1) != 1:
        second = second.contiguous()
    stack = first.shape[:-2] or second.shape[:-2]
    rows, depth = first.shape[-2:]
    columns = second.shape[-1]
    result = first.new_empty(*stack, rows, columns)
    height, vectors, width = _tile(rows, columns, lanes(first.dtype))
    shares = shares_of(result.numel() * depth, _LEAST_SHARE)
    ranges = share_ranges((math.prod(stack), -(-rows // height), -(-columns // (vectors * width))), shares)
    strides = [stride for each in (first, second) for stride in (0, *each.stride())[-3:]]
    words = [*ranges, rows, columns, depth, *strides, first, second, result]
    _code(first.dtype, height, vectors, width).run(words, shares)
    return result


def sparse_product(starts: Tensor, columns: Tensor, weights: Tensor, vector: Tensor) -> Tensor:
    """That of a matrix in CSR, with int32 indices, and a vector. It is only for the CPU, and hidden from autograd."""
    assert vector.dtype == weights.dtype
    result = vector.new_empty(len(starts) - 1)
    shares = shares_of(len(weights), _LEAST_SPARSE_SHARE)
    words = [*share_ranges(result.shape, shares), starts, columns, weights, vector.contiguous(), result]
    _sparse_code(vector.dtype).run(words, shares)
    return result


@cache
def _tile(rows: int, columns: int, most_lanes: int) -> tuple[int, int, int]:
    """The rows, the vectors in a row, and their lanes. Tiles at the edges overlap the others, which wastes work."""
    width = min(most_lanes, 1 << (columns.bit_length() - 1))

    def cost(tile: tuple[int, int]) -> float:
        height, vectors = tile
        turns = max(height * vectors, height + vectors, 8)  # by the multiplications, the loads, or a sum's latency
        return -(-rows // height) * -(-columns // (vectors * width)) * (turns + 1)

    tiles = [(min(rows, _SUMS // vectors), vectors) for vectors in (2, 3, 1) if vectors * width <= columns]
    return *min(tiles, key=cost), width


@cache
def _code(dtype: torch.dtype, height: int, vectors: int, width: int) -> MachineCode:
    writer = Assembly(dtype, width)
    rows, columns, depth, *strides = (Counter(writer, writer.word(place)) for place in range(9, 18))
    first, second, result = (writer.word(place, "ptr") for place in range(18, 21))
    sums = {(i, j): writer.emit(f"alloca {writer.vector}", writer.entry) for i in range(height) for j in range(vectors)}

    load = partial(_load, writer)
    store = partial(_store, writer)
    for matrix in writer.loop(*writer.shared_range(0)):
        for block in writer.loop(*writer.shared_range(3)):
            row = writer.counting("min", block * height, rows + -height)
            left = [
                writer.address(writer.real, first, matrix * strides[0] + (row + i) * strides[1]) for i in range(height)
            ]
            for panel in writer.loop(*writer.shared_range(6)):
                column = writer.counting("min", panel * (vectors * width), columns + -vectors * width)
                right = writer.address(writer.real, second, matrix * strides[3] + column)
                for total in sums.values():
                    store(total, 0.0)
                for k in writer.loop(0, depth):
                    factors = [
                        load(writer.address(writer.real, right, k * strides[4] + j * width)) for j in range(vectors)
                    ]
                    along = k * strides[2]
                    for i in range(height):
                        entry = writer.broadcast(writer.address(writer.real, left[i], along))
                        for j, factor in enumerate(factors):
                            store(sums[i, j], load(sums[i, j]) + entry * factor)
                for (i, j), total in sums.items():
                    place = (matrix * rows + row + i) * columns + column + j * width
                    store(writer.address(writer.real, result, place), load(total))
    return MachineCode(writer.module(), "q" * 18 + "PPP")


@cache
def _sparse_code(dtype: torch.dtype) -> MachineCode:
    writer = Assembly(dtype, 1)
    starts, columns, weights, vector, result = (writer.word(place, "ptr") for place in range(3, 8))
    total = writer.emit(f"alloca {writer.vector}", writer.entry)

    def index(start: str, place: Counter) -> Counter:
        number = writer.emit(f"load i32, ptr {writer.address('i32', start, place)}")
        return Counter(writer, writer.emit(f"zext i32 {number} to i64"))

    def entry(start: str, place: Counter) -> Value:
        return _load(writer, writer.address(writer.real, start, place))

    for row in writer.loop(*writer.shared_range(0)):
        _store(writer, total, 0.0)
        for k in writer.loop(index(starts, row), index(starts, row + 1)):
            _store(writer, total, _load(writer, total) + entry(weights, k) * entry(vector, index(columns, k)))
        _store(writer, writer.address(writer.real, result, row), _load(writer, total))
    return MachineCode(writer.module(), "qqqPPPPP")


def _load(writer: Assembly, address: str) -> Value:
    return writer.value(f"load {writer.vector}, ptr {address}, align 1")


def _store(writer: Assembly, address: str, value: Value | float) -> None:
    writer.body.append(f"store {writer.vector} {writer.operand(value)}, ptr {address}, align 1")
