"""Kernels on cells, with one cell of a batch in each lane of a vector."""

from collections.abc import Callable, Hashable, Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.cpu.assembly import TYPES, Assembly
from torchfem_bq.codegen.cpu.compiler import lanes
from torchfem_bq.codegen.cpu.machine import MachineCode
from torchfem_bq.codegen.language import Array, Counter, Index, Real, Value, Writer

_WORDS = 4  # of the parameters, for each argument: its address, and the strides of all axes but the last


class CellKernel:
    """The machine code that `write(writer, *options)` describes."""

    def __init__(self, write: Callable[..., None], dtype: torch.dtype, *options: Hashable) -> None:
        writer = _CellWriter(dtype, lanes(dtype))
        for _ in writer.batches():
            write(writer, *options)
        self._dtype = dtype
        self._scratch = writer.scratch_size * writer.lanes
        self._arguments = writer.arguments
        self._code = MachineCode(writer.module(), "qPqq" + "Pqqq" * len(writer.arguments))

    def __call__(self, batches: int, shares: int, arguments: Mapping[str, Tensor]) -> None:
        """Share k begins with the batch `k * batches // shares`. The arguments' last axes must be contiguous."""
        scratch = torch.empty(shares * self._scratch, dtype=self._dtype, device="cpu")
        words = [batches, scratch, self._scratch, shares]
        for name, dtype in self._arguments.items():
            tensor = arguments[name]
            assert tensor.dtype == dtype and tensor.is_cpu, name
            words += (tensor, *tensor.stride(), 0, 0, 0)[:_WORDS]
        self._code.run(words, shares)


class _CellWriter(Assembly, Writer):
    """`scratch_size` counts the vectors of all scratch arrays."""

    def __init__(self, dtype: torch.dtype, lanes: int) -> None:
        super().__init__(dtype, lanes)
        self.arguments = {}
        self.scratch_size = 0
        self._scratch = self.address(
            self.real, self.word(1, "ptr"), Counter(self, self.word(2)) * Counter(self, "%share")
        )
        self._batch: Index = 0

    def batches(self) -> Iterator[None]:
        """The loop over a thread's share."""
        batches, shares = (Counter(self, self.word(place)) for place in (0, 3))
        first, last = (self.counting("/", (Counter(self, "%share") + k) * batches, shares) for k in (0, 1))
        for self._batch in self.loop(first, last):  # noqa: B020
            yield

    def each(self, *counts: int) -> Iterator[tuple[Index, ...]]:
        if not counts:
            yield ()
            return
        for first in self.serial(counts[0]):
            for others in self.each(*counts[1:]):
                yield first, *others

    def serial(self, stop: Index, start: Index = 0) -> Iterator[Index]:
        yield from range(stop) if isinstance(stop, int) and stop <= 1 and start == 0 else self.loop(start, stop)

    def scratch(self, rows: int, places: int) -> Array:
        # Rows a power of two apart would compete for the same few lines of the cache.
        stride = places + 2 * (places % 16 == 0)
        start = self.address(self.vector, self._scratch, self.scratch_size)
        self.scratch_size += rows * stride
        return self._vectors(start, stride)

    def private(self, rows: int, places: int) -> Array:
        kind = f"[{rows * places} x {self.vector}]"
        start = self.emit(f"alloca {kind}", self.entry)
        self.body.append(f"store {kind} zeroinitializer, ptr {start}")
        return self._vectors(start, places)

    def table(self, numbers: np.ndarray) -> Array:
        name = f"@table{len(self.globals)}"
        entries = ", ".join(f"{self.real} {self.literal(number)}" for number in numbers.ravel())
        self.globals[f"{name} = private constant [{numbers.size} x {self.real}] [{entries}]"] = None
        return Array(lambda row, place: self.broadcast(self.address(self.real, name, row * numbers.shape[1] + place)))

    def number(self, name: str, place: int = 0) -> Value:
        return self.broadcast(self.address(self.real, self._argument(name, self.dtype)[0], place))

    def cell_data(self, name: str, stored: torch.dtype | None = None, interleaved: bool = False) -> Array:
        kind = TYPES[stored or self.dtype]
        vector = f"<{self.lanes} x {kind}>"
        start, (by_batch, by_row, by_place) = self._argument(name, stored or self.dtype)

        def address(row: Index, place: Index, ahead: int = 0) -> str:
            return self.address(kind, start, by_batch * (self._batch + ahead) + by_row * row + by_place * place)

        def load(row: Index, place: Index) -> Value:
            found = self.value(f"load {vector}, ptr {address(row, place)}, align 1")
            return self.value(f"sitofp {vector} {found.name} to {self.vector}") if stored else found

        def store(row: Index, place: Index, value: Real) -> None:
            self.body.append(f"store {vector} {self.operand(value)}, ptr {address(row, place)}, align 1")

        def prefetch(row: Index, place: Index) -> None:
            # For reading, into the second-level cache.
            self.call("void", "prefetch.p0", ("ptr", address(row, place, 1)), ("i32", "0"), ("i32", "2"), ("i32", "1"))

        return Array(load, store, prefetch)

    def nodes(self, name: str, function: Index) -> list[Counter]:
        start, (by_batch, _, by_place) = self._argument(name, torch.int32)
        first = self.address("i32", start, by_batch * self._batch + by_place * function)
        numbers = [self.emit(f"load i32, ptr {self.address('i32', first, lane)}") for lane in range(self.lanes)]
        return [Counter(self, self.emit(f"zext i32 {number} to i64")) for number in numbers]

    def gather(self, name: str, component: int, nodes: list[Counter]) -> Value:
        vector = "poison"
        for lane, address in enumerate(self._nodal(name, component, nodes)):
            number = self.emit(f"load {self.real}, ptr {address}")
            vector = self.emit(f"insertelement {self.vector} {vector}, {self.real} {number}, i32 {lane}")
        return Value(self, vector)

    def scatter(self, name: str, component: int, nodes: list[Counter], value: Value) -> None:
        for lane, address in enumerate(self._nodal(name, component, nodes)):
            before = self.emit(f"load {self.real}, ptr {address}")
            number = self.emit(f"extractelement {self.vector} {value.name}, i32 {lane}")
            after = self.emit(f"fadd {self.real} {before}, {number}")
            self.body.append(f"store {self.real} {after}, ptr {address}")

    def _argument(self, name: str, dtype: torch.dtype) -> tuple[str, list[Counter]]:
        """Its address and its strides."""
        self.arguments.setdefault(name, dtype)
        first = 4 + _WORDS * list(self.arguments).index(name)
        return self.word(first, "ptr"), [Counter(self, self.word(first + k)) for k in range(1, _WORDS)]

    def _nodal(self, name: str, component: int, nodes: list[Counter]) -> list[str]:
        start, strides = self._argument(name, self.dtype)
        row = self.address(self.real, start, strides[0] * component)
        return [self.address(self.real, row, node) for node in nodes]

    def _vectors(self, start: str, stride: int) -> Array:
        def load(row: Index, place: Index) -> Value:
            return self.value(f"load {self.vector}, ptr {self.address(self.vector, start, row * stride + place)}")

        def store(row: Index, place: Index, value: Real) -> None:
            address = self.address(self.vector, start, row * stride + place)
            self.body.append(f"store {self.vector} {self.operand(value)}, ptr {address}")

        return Array(load, store)
