"""What a pointwise function may use besides operators. Each works on tensors and on a kernel's values alike.

A tensor's last two axes run over points and cells. In a kernel these are implied, so the same quantity is one `Value`,
or a NumPy array of them with the tensor's leading axes.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.language import Value

_RELATIONS = {">": torch.gt, ">=": torch.ge, "<": torch.lt, "<=": torch.le, "==": torch.eq, "!=": torch.ne}


def where(first: Any, relation: str, second: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` where the relation, such as ">=", holds between the first two, and elsewhere `otherwise`."""
    operands = first, second, chosen, otherwise
    if not any(isinstance(each, Tensor) for each in operands):
        return _on_values(lambda writer, a, b, *results: writer.choice(a, relation, b, *results), operands)
    first, second, chosen, otherwise = _tensors(operands)
    return torch.where(_RELATIONS[relation](first, second), chosen, otherwise)


def elementary(name: str, *operands: Any) -> Any:
    """A function that has this name both in C and in torch, such as "exp"."""
    if not any(isinstance(each, Tensor) for each in operands):
        return _on_values(lambda writer, *values: writer.function(name, *values), operands)
    return getattr(torch, name)(*_tensors(operands))


def largest(rows: Any) -> Any:
    """The maximum along the first axis."""
    if isinstance(rows, Tensor):
        return rows.amax(0)
    return reduce(lambda first, second: where(first, ">", second, first, second), rows)


def stack(rows: Sequence[Any]) -> Any:
    """The rows along a new first axis, broadcast against each other. A row may be a plain number."""
    if linear := [row for row in rows if isinstance(row, Linear)]:
        is_affine = any(row.is_affine if isinstance(row, Linear) else _is_something(row) for row in rows)
        return replace(linear[0], slope=stack([getattr(row, "slope", 0.0) for row in rows]), is_affine=is_affine)
    if any(isinstance(row, Tensor) for row in rows):
        return torch.stack(torch.broadcast_tensors(*_tensors(rows)))
    return np.stack(np.broadcast_arrays(*(np.asarray(row, object) for row in rows)))


@dataclass(frozen=True, eq=False)
class Linear:
    """A dual number without its real part, which is all that the derivative of an affine function needs.

    A function of `Linear(x)` returns one whose `slope` is its linear part at x. It `is_affine` if a constant was added.
    """

    slope: Any
    is_affine: bool = False

    __array_ufunc__ = None  # NumPy leaves the operation to this class.

    def __add__(self, other: Any) -> "Linear":
        if isinstance(other, Linear):
            return Linear(self.slope + other.slope, self.is_affine or other.is_affine)
        return Linear(self.slope, self.is_affine or _is_something(other))

    def __sub__(self, other: Any) -> "Linear":
        return self + (-other if isinstance(other, Linear) else other)

    def __rsub__(self, other: Any) -> "Linear":
        return -self + other

    def __mul__(self, factor: Any) -> "Linear":
        if isinstance(factor, Linear):
            raise TypeError("a form must be affine in its trial function: take the other factor from the old fields")
        return self._mapped(lambda slope: slope * factor)

    def __truediv__(self, divisor: Any) -> "Linear":
        return self * (1 / divisor)

    def __neg__(self) -> "Linear":
        return self._mapped(operator.neg)

    def __getitem__(self, index: Any) -> "Linear":
        return self._mapped(operator.itemgetter(index))

    def __len__(self) -> int:
        return len(self.slope)

    def __iter__(self) -> Iterator["Linear"]:
        return (self[row] for row in range(len(self)))

    def sum(self, axes: int | tuple[int, ...]) -> "Linear":
        return self._mapped(lambda slope: slope.sum(axes))

    def swapaxes(self, first: int, second: int) -> "Linear":
        return self._mapped(lambda slope: slope.swapaxes(first, second))

    def _mapped(self, change: Callable[[Any], Any]) -> "Linear":
        return Linear(change(self.slope), self.is_affine)

    __radd__ = __add__
    __rmul__ = __mul__


def _is_something(operand: Any) -> bool:
    return not (isinstance(operand, int | float) and operand == 0)


def _tensors(operands: Sequence[Any]) -> list[Tensor]:
    """Numbers are filled in on the device, which would have to wait for a copy."""
    like = next(each for each in operands if isinstance(each, Tensor))
    return [each if isinstance(each, Tensor) else like.new_full((), each) for each in operands]


def _on_values(write: Callable[..., Value], operands: Sequence[Any]) -> Any:
    """For each entry of arrays of values. `write` gets the values' writer, and then the entry of each operand."""
    entries = (entry for operand in operands for entry in np.ravel(np.asarray(operand, object)))
    writer = next(entry.writer for entry in entries if isinstance(entry, Value))
    return np.frompyfunc(lambda *values: write(writer, *values), len(operands), 1)(*operands)
