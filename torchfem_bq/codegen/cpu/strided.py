"""Kernels for torch's own operations on entries, such as copies, with any strides and mixed precisions."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfem_bq.codegen.cpu.assembly import TYPES, Assembly
from torchfem_bq.codegen.cpu.compiler import lanes
from torchfem_bq.codegen.cpu.entries import LEAST_SHARE
from torchfem_bq.codegen.cpu.machine import MachineCode
from torchfem_bq.codegen.cpu.team import shares_of
from torchfem_bq.codegen.language import Counter, Value
from torchfem_bq.codegen.launch import Launch

_AXES = 4


class Indexed(NamedTuple):
    """The entries of a `tensor` at some `places`, of int64, along its last axis."""

    tensor: Tensor
    places: Tensor


def elementwise(function: Callable[..., Any], dtype: torch.dtype, result: Any, *operands: Any) -> Launch | None:
    """What writes `function(*operands)`, worked out in `dtype`, into the `result`. None if it has too many axes.

    Each is a tensor or `Indexed`, and an operand may be a number.
    """
    arguments = [result, *operands]
    arrays = [each.tensor if isinstance(each, Indexed) else each for each in arguments]
    index = next((each.places for each in arguments if isinstance(each, Indexed)), None)
    shape = result.shape if isinstance(result, Tensor) else (*result.tensor.shape[:-1], len(result.places))
    strides = [_strides(each, len(shape)) for each in arrays]
    axes = list(zip(shape, *strides))
    axes = _merged(axes) if index is None else axes
    if len(axes) > _AXES:
        return None
    sizes, *by_argument = zip(*[(1,) + (0,) * len(arguments)] * (_AXES - len(axes)), *axes)

    # An index may repeat, and no two threads may write to one place.
    shares = 1 if isinstance(result, Indexed) else shares_of(result.numel() * len(arguments), LEAST_SHARE)
    words: list[Any] = share_ranges(sizes, shares)
    accesses = []
    for argument, array, own in zip(arguments, arrays, by_argument):
        if not isinstance(array, Tensor):
            accesses.append(_Access(None, "repeated"))
            words.append(array)
        elif isinstance(argument, Indexed):
            accesses.append(_Access(array.dtype, "indexed"))
            words += [array, *own, argument.places]
        else:
            accesses.append(_Access(array.dtype, {0: "repeated", 1: "dense"}.get(own[-1], "strided")))
            words += [array, *own]
    if accesses[0].pattern == "repeated":  # It has a single entry.
        accesses[0] = accesses[0]._replace(pattern="strided")
    return Launch(_code(function, dtype, tuple(accesses)), words, shares)


def share_ranges(sizes: Sequence[int], shares: int) -> list[int]:
    """The words for `Assembly.shared_range` on each axis. The outermost that is long enough is dealt out."""
    even = (axis for axis, size in enumerate(sizes) if size >= 8 * shares)
    split = next(even, sizes.index(max(sizes)))
    width = -(-sizes[split] // shares)
    ranges = [(size, width, width) if axis == split else (size, 0, size) for axis, size in enumerate(sizes)]
    return [word for each in ranges for word in each]


def _strides(operand: Any, ndim: int) -> list[int]:
    """With 0 along the axes that it is broadcast on."""
    if not isinstance(operand, Tensor):
        return [0] * ndim
    return [0] * (ndim - operand.ndim) + [stride * (size > 1) for size, stride in zip(operand.shape, operand.stride())]


def _merged(axes: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """The fewest axes that reach the same entries, in the result's order. Each is its length and all its strides."""
    merged: list[tuple[int, ...]] = []
    for size, *strides in sorted((axis for axis in axes if axis[0] != 1), key=lambda axis: -axis[1]):
        if merged and list(merged[-1][1:]) == [size * stride for stride in strides]:
            size *= merged.pop()[0]
        merged.append((size, *strides))
    return merged


class _Access(NamedTuple):
    """How an argument is read along the last axis. A number has no `dtype`."""

    dtype: torch.dtype | None
    pattern: str


@cache
def _code(function: Callable[..., Any], dtype: torch.dtype, accesses: tuple[_Access, ...]) -> MachineCode:
    writer = _StridedWriter(dtype, accesses)
    for _ in writer.entries():
        writer.store(function(*map(writer.load, range(1, len(accesses)))))
    return MachineCode(writer.module(), writer.kinds)


class _StridedWriter(Assembly):
    def __init__(self, dtype: torch.dtype, accesses: tuple[_Access, ...]) -> None:
        is_dense = all(each.pattern in ("dense", "repeated") for each in accesses)
        super().__init__(dtype, lanes(dtype) if is_dense else 1)
        self._accesses = accesses
        self.kinds = "q" * 3 * _AXES
        self._first_words = []
        for each in accesses:
            self._first_words.append(len(self.kinds))
            self.kinds += "P" + "q" * _AXES + "P" * (each.pattern == "indexed") if each.dtype else "d"
        self._place: list[Counter] = []

    def entries(self) -> Iterator[None]:
        """It turns twice: for the whole vectors of a row, and for its other entries one by one."""
        first, last = self.shared_range(3 * (_AXES - 1))
        rest = first + (self.counting("max", first, last) + first * -1) // self.lanes * self.lanes
        parts = (first, rest, self.lanes), (rest, last, 1)
        for i in self.loop(*self.shared_range(0)):
            for j in self.loop(*self.shared_range(3)):
                for k in self.loop(*self.shared_range(6)):
                    for start, stop, self.lanes in parts:
                        for column in self.loop(start, stop, self.lanes):
                            self._place = [i, j, k, column]
                            yield

    def load(self, argument: int) -> Value:
        dtype, pattern = self._accesses[argument]
        kind = TYPES[dtype or torch.float64]
        if dtype is None:
            name = self.in_all_lanes(self.word(self._first_words[argument], kind), kind)
        elif pattern == "repeated":
            name = self.in_all_lanes(self.emit(f"load {kind}, ptr {self._address(argument, kind)}"), kind)
        else:
            name = self.emit(f"load <{self.lanes} x {kind}>, ptr {self._address(argument, kind)}, align 1")
        return Value(self, self._converted(name, kind, self.real))

    def store(self, value: Value) -> None:
        kind = TYPES[self._accesses[0].dtype or self.dtype]
        name = self._converted(value.name, self.real, kind)
        self.body.append(f"store <{self.lanes} x {kind}> {name}, ptr {self._address(0, kind)}, align 1")

    def _address(self, argument: int, kind: str) -> str:
        first = self._first_words[argument]
        *outer, column = self._place
        pattern = self._accesses[argument].pattern
        if pattern == "indexed":
            entry = self.address("i64", self.word(first + _AXES + 1, "ptr"), column)
            column = Counter(self, self.emit(f"load i64, ptr {entry}"))
        offset = sum(each * Counter(self, self.word(first + 1 + axis)) for axis, each in enumerate(outer))
        if pattern != "repeated":
            offset += column if pattern == "dense" else column * Counter(self, self.word(first + _AXES))
        return self.address(kind, self.word(first, "ptr"), offset)

    def _converted(self, name: str, source: str, target: str) -> str:
        if source == target:
            return name
        change = "fpext" if target == "double" else "fptrunc"
        return self.emit(f"{change} <{self.lanes} x {source}> {name} to <{self.lanes} x {target}>")
