"""What a pointwise function computes, as a list of instructions that any device's writer can follow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchfem_bq.codegen.language import Value


class Sums:
    """A result of a pointwise function: a vector with the sum of each term over all entries."""

    def __init__(self, *terms: Any) -> None:
        self.terms = terms


class Largest(Sums):
    """The same with each term's largest entry."""


class Operand(NamedTuple):
    """How a kernel reads a tensor: its `leading` axes, and whether its last has length 1 where others' have not."""

    leading: tuple[int, ...]
    repeated: bool


class Result(NamedTuple):
    """A tensor with these leading axes, or a vector of this `shape` if it has a `reduction`: "sum" or "max"."""

    shape: tuple[int, ...]
    reduction: str | None


# Each argument is an operand, None for a Python number, or a tuple of those.
Signature = tuple[Any, ...]


@dataclass(frozen=True)
class Formula:
    """A pointwise `function`, for arguments of one `signature`."""

    function: Callable[..., Any]
    signature: Signature

    def traced(
        self, load: Callable[[int, Operand, tuple[int, ...]], Value], number: Callable[[int], Value]
    ) -> list[Any]:
        """Its results in values. Tensors are read by `load(place, operand, index)`, and numbers by `number(place)`.

        Places count the tensors and the numbers separately.
        """
        counts = {True: 0, False: 0}

        def symbol(kind: Any) -> Any:
            if type(kind) is tuple:
                return tuple(map(symbol, kind))
            place = counts[kind is None]
            counts[kind is None] += 1
            if kind is None:
                return number(place)
            values = np.empty(kind.leading, object)
            for index in np.ndindex(kind.leading):
                values[index] = load(place, kind, index)
            return values[()]

        results = self.function(*map(symbol, self.signature))
        return list(results) if isinstance(results, tuple) else [results]


def described(result: Any) -> Result:
    """From one of a formula's traced results."""
    if isinstance(result, Sums):
        return Result((len(result.terms),), "max" if isinstance(result, Largest) else "sum")
    return Result(np.shape(result), None)


def entries(values: Any) -> Iterator[Value]:
    """Those along the leading axes of a traced result or term."""
    return iter(np.ravel(values))
