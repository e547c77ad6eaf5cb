"""The language that fused kernels are written in.

A kernel is a Python function that is run once, to write its own machine code through a `Writer`. Arithmetic on a
`Value` writes an instruction, and a loop over `each` or `serial` writes a loop. Python's own loops and branches leave
no trace, so they unroll and specialise. The code reads as if for one cell, and works on a batch of cells at once.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch


@dataclass(frozen=True, eq=False)
class Counter:
    """A whole number that is known only when the kernel runs."""

    writer: "Counting"
    name: str

    def __str__(self) -> str:
        return self.name

    def __add__(self, other: "Index") -> "Counter":
        return self if isinstance(other, int) and other == 0 else self.writer.counting("+", self, other)

    def __mul__(self, other: "Index") -> "Counter":
        return self if isinstance(other, int) and other == 1 else self.writer.counting("*", self, other)

    def __floordiv__(self, other: int) -> "Counter":
        return self.writer.counting("/", self, other)

    __radd__ = __add__
    __rmul__ = __mul__


@dataclass(frozen=True, eq=False)
class Value:
    """A real number for each cell of the batch. Adding a plain 0, or multiplying by 0 or 1, writes no instruction."""

    writer: "Arithmetic"
    name: str

    def __add__(self, other: "Real") -> "Value":
        return self if _is(other, 0) else self._with("+", self, other)

    def __sub__(self, other: "Real") -> "Value":
        return self if _is(other, 0) else self._with("-", self, other)

    def __rsub__(self, other: float) -> "Value":
        return self._with("-", other, self)

    def __mul__(self, other: "Real") -> Any:
        if _is(other, 0):
            return 0.0
        return self if _is(other, 1) else self._with("*", self, other)

    def __truediv__(self, other: "Real") -> "Value":
        return self._with("/", self, other)

    def __rtruediv__(self, other: float) -> "Value":
        return self._with("/", other, self)

    def __pow__(self, other: "Real") -> "Value":
        if isinstance(other, Value) or other not in (2, 3, 4):
            return self.writer.function("pow", self, other)
        return math.prod([self] * int(other - 1), start=self)

    def __rpow__(self, other: float) -> "Value":
        return self.writer.function("pow", other, self)

    def __neg__(self) -> "Value":
        return self._with("*", self, -1.0)

    def __abs__(self) -> "Value":
        return self.writer.function("fabs", self)

    def sqrt(self) -> "Value":
        return self.writer.function("sqrt", self)

    def _with(self, operation: str, first: "Real", second: "Real") -> "Value":
        """Anything else, such as an array of values, does the operation itself."""
        if not isinstance(second, Value | int | float):
            return NotImplemented
        return self.writer.arithmetic(operation, first, second)

    __radd__ = __add__
    __rmul__ = __mul__


def _is(operand: object, number: int) -> bool:
    return isinstance(operand, int | float) and operand == number


Index = Counter | int
Real = Value | float


def dot(first: Iterable[Real], second: Iterable[Real]) -> Real:
    """The sum of the products."""
    return sum(a * b for a, b in zip(first, second, strict=True))


@dataclass(frozen=True, eq=False)
class Array:
    """Values by row and place, such as by component and point. `prefetch` asks for the next batch's, if it can."""

    load: Callable[[Index, Index], Value]
    store: Callable[[Index, Index, Real], None] | None = None
    prefetch: Callable[[Index, Index], None] = lambda row, place: None

    def __getitem__(self, index: tuple[Index, Index]) -> Value:
        return self.load(*index)

    def __setitem__(self, index: tuple[Index, Index], value: Real) -> None:
        assert self.store is not None
        self.store(*index, value)

    def row(self, first: Index, start: Index = 0) -> "Array":
        """The array from that row on, and from the place `start` on."""
        return Array(
            lambda row, place: self[first + row, start + place],
            lambda row, place, value: self.__setitem__((first + row, start + place), value),
        )

    def streamed(self, rows: int, place: Index) -> list[Value]:
        """The first rows at one place, of data that come from memory."""
        for row in range(rows):
            self.prefetch(row, place)
        return [self[row, place] for row in range(rows)]


class Arithmetic(ABC):
    """Writes the instructions that make one `Value` from others."""

    @abstractmethod
    def arithmetic(self, operation: str, first: Real, second: Real) -> Value:
        """One of "+", "-", "*" and "/"."""

    @abstractmethod
    def choice(self, first: Real, relation: str, second: Real, chosen: Real, otherwise: Real) -> Value:
        """`chosen` where the relation holds, which is one of C's six."""

    @abstractmethod
    def function(self, name: str, *arguments: Real) -> Value:
        """One of C's mathematical functions."""


class Counting(ABC):
    """The same for a `Counter`."""

    @abstractmethod
    def counting(self, operation: str, first: Index, second: Index) -> Counter:
        """One of "+", "*", "/", "min" and "max"."""


class Writer(Arithmetic, Counting):
    """Writes a kernel on cells. It notes the `arguments` that the kernel names, with their dtypes."""

    arguments: dict[str, torch.dtype]

    @abstractmethod
    def each(self, *counts: int) -> Iterator[tuple[Index, ...]]:
        """A loop over a grid, whose turns are independent. A GPU gives each to a thread, and then waits for all."""

    @abstractmethod
    def serial(self, stop: Index, start: Index = 0) -> Iterator[Index]:
        """A loop over a range, whose turns follow each other."""

    def apart(self, rows: int) -> Iterator[Index]:
        """A loop around `each` loops, whose turns are independent. A GPU takes all its turns at once.

        Its counter has a value only within those loops. Scratch that is made in it belongs to one turn.
        """
        return self.serial(rows)

    @abstractmethod
    def scratch(self, rows: int, places: int) -> Array:
        """Room that all turns of all loops share."""

    @abstractmethod
    def private(self, rows: int, places: int) -> Array:
        """Registers for one turn of an `each` loop, which start at zero. Their indices must be plain numbers."""

    @abstractmethod
    def table(self, numbers: np.ndarray) -> Array:
        """A matrix that is the same for all cells, and is part of the kernel."""

    @abstractmethod
    def number(self, name: str, place: int = 0) -> Value:
        """An entry of an argument that is the same for all cells."""

    @abstractmethod
    def cell_data(self, name: str, stored: torch.dtype | None = None, interleaved: bool = False) -> Array:
        """An argument of the shape (batches, rows, places, lanes). It may be `stored` as small whole numbers.

        A GPU has a cell's places side by side, unless the cells are `interleaved`, as on the CPU.
        """

    @abstractmethod
    def nodes(self, name: str, function: Index) -> Any:
        """Each cell's node for one basis function, from an argument like `cell_data` with one row of int32."""

    @abstractmethod
    def gather(self, name: str, component: int, nodes: Any) -> Value:
        """The values at some `nodes` of an argument of the shape (components, nodes)."""

    @abstractmethod
    def scatter(self, name: str, component: int, nodes: Any, value: Value) -> None:
        """Add to them, or on a GPU replace them."""
