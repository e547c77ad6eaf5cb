"""Kernels on cells. A block takes a batch, and a cell's threads share the turns of its loops."""

import math
import struct
from collections.abc import Callable, Hashable, Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.cuda.runtime import Runtime
from torchfem_bq.codegen.cuda.source import TYPES, Program, Source, index, operand
from torchfem_bq.codegen.language import Array, Counter, Index, Real, Value, Writer

_THREADS = 128
_POINTS = 400  # in a batch, at most, unless one cell has more
_LEAST_SHARED = 64 * 1024  # bytes for a block, on any GPU since Turing
_BLOCKS_WITH_SCRATCH = 512  # that work at once, if their scratch arrays are too large for shared memory


def lanes(points: int) -> int:
    """The cells in a batch, if each has so many points."""
    return 2 ** min(max(int(math.log2(_POINTS / points)), 0), 5)


def cell_program(write: Callable[..., None], dtype: torch.dtype, lanes: int, *options: Hashable) -> Program:
    """One that suits any GPU."""
    return _CellWriter(write, dtype, lanes, options, _LEAST_SHARED).written


class CellKernel:
    """The kernel that `write(writer, *options)` describes."""

    def __init__(
        self, runtime: Runtime, write: Callable[..., None], dtype: torch.dtype, lanes: int, *options: Hashable
    ) -> None:
        writer = _CellWriter(write, dtype, lanes, options, runtime.most_shared)
        self._runtime = runtime
        self._dtype = dtype
        self._arguments = writer.arguments
        self._scratch_size = 0 if writer.written.shared else writer.scratch_size * lanes
        self._launch = runtime.load(writer.written)
        self._parameters = struct.Struct(f"{len(writer.fields)}q")

    def __call__(self, batches: int, shares: int, arguments: Mapping[str, Tensor]) -> None:
        runtime = self._runtime
        words = [batches, 0]
        blocks = batches
        if self._scratch_size:
            blocks = min(batches, _BLOCKS_WITH_SCRATCH)
            scratch = torch.empty(blocks * self._scratch_size, dtype=self._dtype, device=runtime.device)
            words[1] = runtime.address(scratch)
        for name, dtype in self._arguments.items():
            tensor = arguments[name]
            assert tensor.dtype == dtype and tensor.device == runtime.device, name
            words += (runtime.address(tensor), *tensor.stride(), 0, 0, 0)[:4]
        self._launch(blocks, self._parameters.pack(*words))


class _CellWriter(Source, Writer):
    """Its `scatter` stores, so no two cells may name one place. `scratch_size` counts a cell's scratch values."""

    def __init__(
        self,
        write: Callable[..., None],
        dtype: torch.dtype,
        lanes: int,
        options: tuple[Hashable, ...],
        most_shared: int,
    ) -> None:
        super().__init__(dtype, _THREADS)
        self.arguments = {}
        self.scratch_size = 0
        self._lanes = lanes
        batches = self.field("batches")
        scratch = self.field("scratch", "real*")
        write(self, *options)
        shared = self.scratch_size * lanes * dtype.itemsize
        in_memory = shared > most_shared
        self.body = [
            f"real* const own = {scratch} + blockIdx.x * {self.scratch_size * lanes}ll;"
            if in_memory
            else "SHARED(real, own);",
            f"const int lane = threadIdx.x % {lanes};",
            f"for (long long batch = blockIdx.x; batch < {batches}; batch += gridDim.x) {{",
            *self.body,
            "}",
        ]
        self.written = self.program(0 if in_memory else shared)

    def each(self, *counts: int) -> Iterator[tuple[Index, ...]]:
        if not (total := math.prod(counts)):
            return
        turn = self.name()
        step = _THREADS // self._lanes
        self.body += [
            "#pragma unroll 1",
            f"for (int {turn} = threadIdx.x / {self._lanes}; {turn} < {total}; {turn} += {step}) {{",
        ]
        yield tuple(self.counter(f"{turn} / {math.prod(counts[k + 1 :])} % {count}") for k, count in enumerate(counts))
        self.body += ["}", "__syncthreads();"]

    def serial(self, stop: Index, start: Index = 0) -> Iterator[Index]:
        turn = self.name()
        self.body += ["#pragma unroll 1", f"for (int {turn} = {index(start)}; {turn} < {index(stop)}; {turn}++) {{"]
        yield Counter(self, turn)
        self.body.append("}")

    def scratch(self, rows: int, places: int) -> Array:
        start = self.scratch_size
        self.scratch_size += rows * places
        return self._array(lambda row, place: f"own[({start} + {row} * {places} + {place}) * {self._lanes} + lane]")

    def private(self, rows: int, places: int) -> Array:
        name = self.name()
        self.body.append(f"real {name}[{rows}][{places}] = {{}};")
        return self._array(lambda row, place: f"{name}[{row}][{place}]")

    def table(self, numbers: np.ndarray) -> Array:
        name = self.name()
        self.globals.append(f"__device__ const real {name}[] = {{{', '.join(map(operand, numbers.ravel()))}}};")
        return self._array(lambda row, place: f"{name}[{row} * {numbers.shape[1]} + {place}]")

    def number(self, name: str, place: int = 0) -> Value:
        return self.value(f"{self._argument(name, self.dtype)[0]}[{place}]")

    def cell_data(self, name: str, stored: torch.dtype | None = None) -> Array:
        return self._array(self._on_cells(name, stored or self.dtype))

    def nodes(self, name: str, function: Index) -> Counter:
        return self.counter(self._on_cells(name, torch.int32)("0", index(function)))

    def gather(self, name: str, component: int, nodes: Counter) -> Value:
        return self.value(self._nodal(name, component, nodes))

    def scatter(self, name: str, component: int, nodes: Counter, value: Value) -> None:
        self.body.append(f"{self._nodal(name, component, nodes)} = {value.name};")

    def _on_cells(self, name: str, dtype: torch.dtype) -> Callable[[str, str], str]:
        start, by_batch, by_row, by_place = self._argument(name, dtype)
        return lambda row, place: f"{start}[batch * {by_batch} + {row} * {by_row} + {place} * {by_place} + lane]"

    def _nodal(self, name: str, component: int, nodes: Counter) -> str:
        start, by_component, *_ = self._argument(name, self.dtype)
        return f"{start}[{component} * {by_component} + {nodes.name}]"

    def _argument(self, name: str, dtype: torch.dtype) -> list[str]:
        """Its address and its strides."""
        self.arguments.setdefault(name, dtype)
        return [self.field(name, f"{TYPES[dtype]}*"), *(self.field(f"{name}_stride{axis}") for axis in range(3))]

    def _array(self, entry: Callable[[str, str], str]) -> Array:
        def store(row: Index, place: Index, value: Real) -> None:
            self.body.append(f"{entry(index(row), index(place))} = {operand(value)};")

        return Array(lambda row, place: self.value(entry(index(row), index(place))), store)
