"""Kernels on cells. A block takes a few cells at once, and its threads share the turns of their loops.

As in libParanumal (Swirydowicz et al. 2019), a cell's points follow each other in memory and go to neighbouring
threads, and a sweep gives each line of the cell to one thread.
"""

import math
import operator
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.cuda.banks import WIDTH, Arrangement, Loop, Scratch
from torchfem_bq.codegen.cuda.code import DeviceCode
from torchfem_bq.codegen.cuda.runtime import Runtime
from torchfem_bq.codegen.cuda.source import TYPES, Program, Source, operand
from torchfem_bq.codegen.language import Array, Counter, Index, Real, Value, Writer

_WARP = 32
_MOST_THREADS = 256  # of a block, so that each can have all 255 registers
_BUSY = 0.85  # the share of a block's threads that should have work
_POINTS = range(128, 1025)  # of a block's cells, where their size allows it
_LEAST_SHARED = 64 * 1024  # bytes for a block, on any GPU since Turing
_BLOCKS_WITH_SCRATCH = 512  # that work at once, if their scratch arrays are too large for shared memory
_COUNTING: dict[str, Any] = {
    "+": operator.add,
    "*": operator.mul,
    "/": operator.floordiv,
    "min": np.minimum,
    "max": np.maximum,
}


def cell_program(write: Callable[..., None], dtype: torch.dtype, *options: Hashable) -> Program:
    """One that suits any GPU."""
    return _CellWriter(write, dtype, options, _LEAST_SHARED).written


class CellKernel:
    """The kernel that `write(writer, *options)` describes. Its arguments' batches have one cell each."""

    def __init__(self, runtime: Runtime, write: Callable[..., None], dtype: torch.dtype, *options: Hashable) -> None:
        writer = _CellWriter(write, dtype, options, runtime.most_shared)
        self._device = runtime.device
        self._dtype = dtype
        self._arguments = writer.arguments
        self._lanes = writer.lanes
        self._scratch_size = 0 if writer.written.shared else writer.scratch_size
        self._code = DeviceCode(runtime, writer.written)

    def __call__(self, cells: int, shares: int, arguments: Mapping[str, Tensor]) -> None:
        words: list[Any] = [cells]
        for name, dtype in self._arguments.items():
            tensor = arguments[name]
            assert tensor.dtype == dtype and tensor.device == self._device, name
            words += (tensor, *tensor.stride(), 0, 0, 0)[:4]
        blocks = math.ceil(cells / self._lanes)
        if self._scratch_size:
            blocks = min(blocks, _BLOCKS_WITH_SCRATCH)
            words.append(torch.empty(blocks * self._scratch_size, dtype=self._dtype, device=self._device))
        self._code.run(words, blocks)


class _CellWriter(Source, Writer):
    """Its `scatter` stores, so no two cells may name one place.

    Attributes:
        lanes: The cells that a block takes at once.
        scratch_size: The values in their scratch arrays.
    """

    def __init__(
        self, write: Callable[..., None], dtype: torch.dtype, options: tuple[Hashable, ...], most_shared: int
    ) -> None:
        super().__init__(dtype)
        self.arguments = {}
        self._arrays: dict[str, Scratch] = {}  # by the function that gives an entry's index
        self._loops: dict[int, Loop] = {}  # by the line of the body that will begin it
        self._loop = Loop(0, 0)
        self._rows = 1  # that are being worked on `apart`
        self._counts: dict[str, Any] = {}  # by counter, its values in the present loop
        cells = self.field("cells")
        write(self, *options)

        self.lanes = lanes = self._chosen_lanes()
        orders = Arrangement(list(self._loops.values()), lanes, dtype.itemsize).orders
        threads = self._chosen_threads()
        for (line, loop), order in zip(self._loops.items(), orders):
            self.body[line] = self._loop_head(loop, order, threads)
        self.scratch_size = self._place_arrays()
        shared = self.scratch_size * dtype.itemsize
        if shared > most_shared:
            own = f"real* const own = {self.field('scratch', 'real*')} + blockIdx.x * {self.scratch_size}ll;"
            shared = 0
        else:
            own = "SHARED(real, own);"
        blocks = f"for (long long first = blockIdx.x * {lanes}ll; first < {cells}; first += gridDim.x * {lanes}ll) {{"
        self.body = [own, blocks, *self.body, "}"]
        self.written = self.program(threads, shared)

    def each(self, *counts: int) -> Iterator[tuple[Index, ...]]:
        if not (turns := math.prod(counts)):
            return
        line = len(self.body)
        self._loop = self._loops[line] = Loop(turns, self._rows)
        self.body.append("")
        counters = []
        for axis, count in enumerate(counts):
            inner = math.prod(counts[axis + 1 :])
            counters.append(self.counter(f"turn / {inner} % {count}"))
            self._counts[counters[-1].name] = np.arange(turns) // inner % count
        yield tuple(counters)
        self.body += ["}", "__syncthreads();"]
        self._loop.work = len(self.body) - line

    def apart(self, rows: int) -> Iterator[Index]:
        self._rows = rows
        self._counts["own_row"] = np.arange(rows)[:, None, None]
        yield Counter(self, "own_row")
        self._rows = 1

    def serial(self, stop: Index, start: Index = 0) -> Iterator[Index]:
        turn = self.name()
        self._counts[turn] = self._count(start)
        self.body += ["#pragma unroll 1", f"for (int {turn} = {start}; {turn} < {stop}; {turn}++) {{"]
        yield Counter(self, turn)
        self.body.append("}")

    def counting(self, operation: str, first: Index, second: Index) -> Counter:
        counter = super().counting(operation, first, second)
        self._counts[counter.name] = _COUNTING[operation](self._count(first), self._count(second))
        return counter

    def scratch(self, rows: int, places: int) -> Array:
        name = self.name()
        array = self._arrays[name] = Scratch(self._rows * rows, places)
        has_copies = self._rows > 1

        def entry(row: Index, place: Index) -> str:
            row = Counter(self, "own_row") * rows + row if has_copies else row
            self._loop.accesses.setdefault(array, []).append((self._count(row), self._count(place)))
            return f"own[{name}({row}, {place}, lane)]"

        return self._array(entry)

    def private(self, rows: int, places: int) -> Array:
        name = self.name()
        self.body.append(f"real {name}[{rows}][{places}] = {{}};")
        return self._array(lambda row, place: f"{name}[{row}][{place}]")

    def table(self, numbers: np.ndarray) -> Array:
        name = self._constants("real", list(map(operand, numbers.ravel())))
        return self._array(lambda row, place: f"{name}[{row} * {numbers.shape[1]} + {place}]")

    def number(self, name: str, place: int = 0) -> Value:
        return self.value(f"{self._argument(name, self.dtype)[0]}[{place}]")

    def cell_data(self, name: str, stored: torch.dtype | None = None, interleaved: bool = False) -> Array:
        return self._array(self._on_cells(name, stored or self.dtype, "cells" if interleaved else "turns"))

    def nodes(self, name: str, function: Index) -> Counter:
        return self.counter(self._on_cells(name, torch.int32, "turns")(0, function))

    def gather(self, name: str, component: int, nodes: Counter) -> Value:
        return self.value(self._nodal(name, component, nodes))

    def scatter(self, name: str, component: int, nodes: Counter, value: Value) -> None:
        self.body.append(f"{self._nodal(name, component, nodes)} = {value.name};")

    def _chosen_lanes(self) -> int:
        """The fewest cells that give a block enough points, and begin most often at a line of the cache."""
        itemsize = self.dtype.itemsize
        points = max(loop.turns for loop in self._loops.values() if loop.fastest)
        size = itemsize * sum(array.rows * (array.places + 1) for array in self._arrays.values())
        fitting = [2**k for k in range(6) if 2**k * size <= _LEAST_SHARED] or [1]
        enough = [lanes for lanes in fitting if lanes * points in _POINTS]
        if not enough:
            return fitting[-1] if points < _POINTS.start else 1
        return max(enough, key=lambda lanes: math.gcd(lanes * points * itemsize, WIDTH))

    def _chosen_threads(self) -> int:
        """The most that are kept busy."""
        works, items = np.array([(each.work, each.rows * self.lanes * each.turns) for each in self._loops.values()]).T

        def busy(threads: int) -> float:
            return min((works @ items) / (works @ np.ceil(items / threads) * threads), _BUSY)

        return max(range(_MOST_THREADS, 0, -_WARP), key=busy)

    def _loop_head(self, loop: Loop, order: np.ndarray, threads: int) -> str:
        is_plain = (order == np.arange(len(order))).all()
        item = "slot" if is_plain else f"{self._constants('int', list(map(str, order)))}[slot]"
        lines = [
            "#pragma unroll 1",
            f"for (unsigned slot = threadIdx.x; slot < {len(order)}; slot += {threads}) {{",
            f"const unsigned item = {item};",
            f"const unsigned turn = item % {loop.turns};",
            f"const int lane = item / {loop.turns} % {self.lanes};",
            f"const int own_row = item / {loop.turns * self.lanes};",
            "const long long cell = first + lane;",
            "if (cell >= p.cells) continue;",
        ]
        return "\n".join(lines)

    def _place_arrays(self) -> int:
        """Define each one's index. Return the values in all."""
        banks = WIDTH // self.dtype.itemsize
        start = 0
        for name, array in self._arrays.items():
            place = f"{start} + {array.index(self.lanes, banks)}"
            self.globals.append(f"__device__ int {name}(int row, int place, int lane) {{ return {place}; }}")
            start += array.rows * array.row_size(self.lanes, banks)
        return start

    def _constants(self, kind: str, entries: list[str]) -> str:
        name = self.name()
        self.globals.append(f"__device__ const {kind} {name}[] = {{{', '.join(entries)}}};")
        return name

    def _count(self, number: Index) -> Any:
        return self._counts.get(number.name, 0) if isinstance(number, Counter) else number

    def _on_cells(self, name: str, dtype: torch.dtype, fastest: str) -> Callable[[Index, Index], str]:
        start, by_cell, by_row, by_place = self._argument(name, dtype)

        def entry(row: Index, place: Index) -> str:
            self._loop.fastest = self._loop.fastest or fastest
            return f"{start}[cell * {by_cell} + {row} * {by_row} + {place} * {by_place}]"

        return entry

    def _nodal(self, name: str, component: int, nodes: Counter) -> str:
        start, by_component, *_ = self._argument(name, self.dtype)
        return f"{start}[{component} * {by_component} + {nodes.name}]"

    def _argument(self, name: str, dtype: torch.dtype) -> list[str]:
        """Its address and its strides."""
        self.arguments.setdefault(name, dtype)
        return [self.field(name, f"{TYPES[dtype]}*"), *(self.field(f"{name}_stride{axis}") for axis in range(3))]

    def _array(self, entry: Callable[[Index, Index], str]) -> Array:
        def store(row: Index, place: Index, value: Real) -> None:
            self.body.append(f"{entry(row, place)} = {operand(value)};")

        return Array(lambda row, place: self.value(entry(row, place)), store)
