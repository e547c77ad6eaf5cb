"""Kernels of pointwise functions: a loop over rows, and within it one over vectors of columns."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.cpu.assembly import Assembly
from torchfem_bq.codegen.cpu.compiler import lanes
from torchfem_bq.codegen.cpu.machine import MachineCode
from torchfem_bq.codegen.cpu.team import shares_of
from torchfem_bq.codegen.formula import Formula, Largest, Launcher, Operand, Result, Sums, Word, described, entries
from torchfem_bq.codegen.language import Counter, Index, Value

LEAST_SHARE = 40_000  # entries of all operands: less work than this does not pay for one more thread
_KINDS = {"operand": "P", "result": "P", "number": "d"}


class PointwiseKernel:
    def __init__(self, formula: Formula, dtype: torch.dtype) -> None:
        writer = _EntryWriter(dtype, lanes(dtype))
        self.results = writer.write(formula)
        self._dtype = dtype
        self._words = writer.words
        self._accesses = writer.accesses
        self._code = MachineCode(writer.module(), "".join(_KINDS.get(kind, "q") for kind, *_ in writer.words))

    def launcher(self, rows: int, columns: int, strides: Sequence[Sequence[int]]) -> Callable[..., list[Tensor]]:
        """For operands with these `strides` along their leading axes and their rows."""
        shares = shares_of(rows * columns * self._accesses, LEAST_SHARE)
        by_share = (shares,) if shares > 1 else ()
        shapes = [(*each.shape, *by_share) if each.reduction else (*each.shape, rows, columns) for each in self.results]
        sizes = {"rows": rows, "columns": columns, "shares": shares, "width": 16 * math.ceil(columns / 16 / shares)}
        launcher = Launcher(self._words, sizes, strides, shapes)
        totals = {
            place: _reduction(each, self._dtype).launcher(1, shares, [(shares, 0)])
            for place, each in enumerate(self.results)
            if each.reduction and by_share
        }

        def launch(operands: Sequence[Tensor], numbers: Sequence[float]) -> list[Tensor]:
            words, results = launcher(operands, numbers)
            self._code.run(words, shares)
            for place, total in totals.items():
                (results[place],) = total([results[place]], ())
            return results

        return launch


@cache
def _reduction(result: Result, dtype: torch.dtype) -> PointwiseKernel:
    """The kernel that makes a result of those of the shares."""

    def over_shares(terms: Any) -> Sums:
        return Sums(*terms) if result.reduction == "sum" else Largest(*terms)

    return PointwiseKernel(Formula(over_shares, (Operand(result.shape, False),)), dtype)


class _EntryWriter(Assembly):
    """`words` names each word of the parameters. `accesses` counts the loads and stores for each entry.

    Sums are kept in float64.
    """

    def __init__(self, dtype: torch.dtype, lanes: int) -> None:
        super().__init__(dtype, lanes)
        self.words: list[Word] = []
        self.accesses = 0
        self._wide = f"<{lanes} x double>"
        self._mask_type = f"<{lanes} x i1>"
        self._totals: dict[tuple[int, int], str] = {}
        self._row: Index = 0
        self._column: Index = 0
        self._mask: str | None = None

    def write(self, formula: Formula) -> list[Result]:
        for _ in self._vectors():
            results = formula.traced(self._load, self._number)
            for place, result in enumerate(results):
                if isinstance(result, Sums):
                    self._accumulate(place, result)
                else:
                    self._store(place, result)
        found = list(map(described, results))
        for (place, term), total in self._totals.items():
            self._reduce(total, found[place], place, term)
        return found

    def _vectors(self) -> Iterator[None]:
        """It turns twice: for the whole vectors of a row, and with a mask for the rest."""
        first = self._size("width") * Counter(self, "%share")
        last = self.counting("min", first + self._size("width"), self._size("columns"))
        rest = self.counting("max", first, last // self.lanes * self.lanes)
        for self._row in self.loop(0, self._size("rows")):  # noqa: B020
            self._mask = None
            for self._column in self.loop(first, rest, self.lanes):  # noqa: B020
                yield
            for self._column in self.loop(rest, last, self.lanes):  # noqa: B020
                left = self.in_all_lanes((last + rest * -1).name, "i64")
                numbers = ", ".join(f"i64 {lane}" for lane in range(self.lanes))
                self._mask = self.emit(f"icmp slt <{self.lanes} x i64> <{numbers}>, {left}")
                yield

    def _load(self, place: int, operand: Operand, index: tuple[int, ...]) -> Value:
        offset = sum(self._size("stride", place, axis) * each for axis, each in enumerate((*index, self._row)))
        start = self.address(self.real, self._word("ptr", "operand", place), offset)
        if operand.repeated:
            return self.broadcast(start)
        address = self.address(self.real, start, self._column)
        if self._mask is None:
            self.accesses += 1
            return self.value(f"load {self.vector}, ptr {address}, align 1")
        arguments = ("ptr", address), ("i32", "1"), (self._mask_type, self._mask), (self.vector, "zeroinitializer")
        return Value(self, self.call(self.vector, f"masked.load.{self.suffix}.p0", *arguments))

    def _number(self, place: int) -> Value:
        number = self._word("double", "number", place)
        if self.real != "double":
            number = self.emit(f"fptrunc double {number} to {self.real}", self.entry)
        return Value(self, self.in_all_lanes(number))

    def _store(self, place: int, result: object) -> None:
        for leading, value in enumerate(entries(result)):
            offset = (self._size("rows") * leading + self._row) * self._size("columns") + self._column
            address = self.address(self.real, self._word("ptr", "result", place), offset)
            if self._mask is None:
                self.accesses += 1
                self.body.append(f"store {self.vector} {self.operand(value)}, ptr {address}, align 1")
            else:
                arguments = (
                    (self.vector, self.operand(value)),
                    ("ptr", address),
                    ("i32", "1"),
                    (self._mask_type, self._mask),
                )
                self.call("void", f"masked.store.{self.suffix}.p0", *arguments)

    def _accumulate(self, place: int, result: Sums) -> None:
        summing = described(result).reduction == "sum"
        kind = self._wide if summing else self.vector
        neutral = "zeroinitializer" if summing else self.operand(-math.inf)
        for term, values in enumerate(result.terms):
            if (place, term) not in self._totals:
                self._totals[place, term] = self.emit(f"alloca {kind}", self.entry)
                self.entry.append(f"store {kind} {neutral}, ptr {self._totals[place, term]}")
            total = self.emit(f"load {kind}, ptr {self._totals[place, term]}")
            for value in [sum(entries(values))] if summing else entries(values):
                name = self.operand(value)
                name = self.select(self._mask, name, neutral) if self._mask else name
                if not summing:
                    total = self.call(kind, f"maximum.{self.suffix}", (kind, total), (kind, name))
                    continue
                if kind != self.vector:
                    name = self.emit(f"fpext {self.vector} {name} to {kind}")
                total = self.emit(f"fadd {kind} {total}, {name}")
            self.body.append(f"store {kind} {total}, ptr {self._totals[place, term]}")

    def _reduce(self, total: str, result: Result, place: int, term: int) -> None:
        """From the lanes' totals to this share's."""
        if result.reduction == "max":
            lanes = self.emit(f"load {self.vector}, ptr {total}")
            number = self.call(self.real, f"vector.reduce.fmaximum.{self.suffix}", (self.vector, lanes))
        else:
            lanes = self.emit(f"load {self._wide}, ptr {total}")
            number = self.call("double", f"vector.reduce.fadd.v{self.lanes}f64", ("double", "0.0"), (self._wide, lanes))
            number = number if self.real == "double" else self.emit(f"fptrunc double {number} to {self.real}")
        offset = self._size("shares") * term + Counter(self, "%share")
        address = self.address(self.real, self._word("ptr", "result", place), offset)
        self.body.append(f"store {self.real} {number}, ptr {address}")

    def _size(self, *name: object) -> Counter:
        return Counter(self, self._word("i64", *name))

    def _word(self, kind: str, *name: object) -> str:
        if name not in self.words:
            self.words.append(name)
        return self.word(self.words.index(name), kind)
