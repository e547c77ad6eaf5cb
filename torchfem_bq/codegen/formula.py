"""What a pointwise function computes, as a list of instructions that any device's writer can follow."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.language import Value


class Sums:
    """A result of a pointwise function: a vector with the sum of each term over all entries."""

    def __init__(self, *terms: Any) -> None:
        self.terms = terms


class Largest(Sums):
    """The same with each term's largest entry."""


class Operand(NamedTuple):
    """How a kernel reads a tensor: its `leading` axes, and whether its last has length 1 where others' have not.

    If it is the source of a `sparse` map, so many tensors follow it: the starts, the columns, and perhaps the weights.
    """

    leading: tuple[int, ...]
    repeated: bool
    sparse: int = 0


class Result(NamedTuple):
    """A tensor with these leading axes, or a vector of this `shape` if it has a `reduction`: "sum" or "max"."""

    shape: tuple[int, ...]
    reduction: str | None


# Each argument is an operand, None for a Python number, a function, or a tuple of those.
Signature = tuple[Any, ...]
# A word of a kernel's parameters: a size by its name, ("stride", operand, axis), or one of the `_GIVEN` and its place.
Word = tuple[Any, ...]
_GIVEN = ("operand", "result", "work", "number")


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
            if callable(kind):
                return kind
            place = counts[kind is None]
            counts[kind is None] += 1
            if kind is None:
                return number(place)
            counts[False] += kind.sparse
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


def reduced(result: Any) -> Tensor:
    """One of a pointwise function's results on tensors, as its kernel gives it."""
    if not isinstance(result, Sums):
        return result
    if isinstance(result, Largest):
        return torch.stack([term.amax() for term in result.terms])
    return torch.stack([term.sum() for term in result.terms])


def mapped(arguments: tuple[Any, ...], change: Callable[[Any], Any], kind: type) -> tuple[Any, ...]:
    """A pointwise function's arguments, with those of one `kind` changed, in tuples too."""

    def changed(each: Any) -> Any:
        if type(each) is tuple:
            return mapped(each, change, kind)
        return change(each) if isinstance(each, kind) else each

    return tuple(map(changed, arguments))


class Launcher:
    """Makes a kernel's results, which have these `shapes`, and the `words` of its parameters."""

    def __init__(
        self,
        words: Sequence[Word],
        sizes: Mapping[str, int],
        strides: Sequence[Sequence[int]],
        shapes: Sequence[tuple[int, ...]],
    ) -> None:
        self._shapes = shapes
        self._words: list[Any] = [0] * len(words)
        self._given = []
        for slot, (kind, *place) in enumerate(words):
            if kind in _GIVEN:
                self._given.append((slot, _GIVEN.index(kind), place[0]))
            else:
                self._words[slot] = strides[place[0]][place[1]] if kind == "stride" else sizes[kind]

    def __call__(
        self, operands: Sequence[Tensor], numbers: Sequence[float], work: Sequence[Tensor] = ()
    ) -> tuple[list[Any], list[Tensor]]:
        results = list(map(operands[0].new_empty, self._shapes))
        given: list[Sequence[Any]] = [operands, results, work, numbers]
        words = self._words.copy()
        for slot, kind, place in self._given:
            words[slot] = given[kind][place]
        return words, results
