"""Arguments and results as trees, whose leaves are tensors and real numbers.

The branches are tuples, lists, dictionaries and `record`s. Anything else is a part of the tree's structure.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import fields
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from torchfem_bq.replay.numbers import Number

Class = TypeVar("Class", bound=type)
Structure = Any  # It is hashable.
Leaves = tuple[list[Tensor], list[Any]]

REALS = frozenset({float, np.float64, Number})
CARRIED = REALS | {int, bool}  # the numbers that may change in a loop
_RECORDS: dict[type, Callable[[Any], tuple[Any, ...]]] = {}


def record(kind: Class) -> Class:
    """Let a dataclass of two or more positional fields be a branch. A copy has those, and nothing that was cached."""
    _RECORDS[kind] = attrgetter(*(field.name for field in fields(kind) if field.init))
    return kind


def flatten(tree: Any, tensors: list[Tensor], numbers: list[Any], scalars: Collection[type] = REALS) -> Structure:
    """Append the leaves to the two lists, and return the structure. Leaves of the types `scalars` count as numbers."""
    kind = type(tree)
    names: tuple[Any, ...] = ()
    if kind is dict:
        names = (tuple(tree),)
        tree = tree.values()
    elif kind in _RECORDS:
        tree = _RECORDS[kind](tree)
    elif kind in scalars:
        numbers.append(tree)
        return float
    elif isinstance(tree, Tensor):
        tensors.append(tree)
        return Tensor
    elif not (kind is tuple or kind is list or hasattr(kind, "_make")):
        return None, tree
    children: list[Structure] = []
    for each in tree:  # This runs for every replay, so the most common leaves get no call.
        if type(each) is Tensor:
            tensors.append(each)
            children.append(Tensor)
        elif type(each) in scalars:
            numbers.append(each)
            children.append(float)
        else:
            children.append(flatten(each, tensors, numbers, scalars))
    return kind, tuple(children), *names


def leaves(tree: Any, scalars: Collection[type] = REALS) -> tuple[list[Tensor], list[Any], Structure]:
    """A tree's tensors, its numbers, and its structure."""
    tensors: list[Tensor] = []
    numbers: list[Any] = []
    return tensors, numbers, flatten(tree, tensors, numbers, scalars)


def tensors_of(tree: Any) -> list[Tensor]:
    return leaves(tree)[0]


def with_tensors(tree: Any, tensors: Iterable[Any]) -> Any:
    """The tree with others in the place of its tensors."""
    _, numbers, structure = leaves(tree)
    return unflatten(structure, iter(tensors), iter(numbers))


def unflatten(structure: Any, tensors: Iterator[Any], numbers: Iterator[Any]) -> Any:
    """The tree of a `structure`, with the next leaves of these."""
    if structure is Tensor:
        return next(tensors)
    if structure is float:
        return next(numbers)
    kind = structure[0]
    if kind is None:
        return structure[1]
    children = [
        next(tensors) if each is Tensor else next(numbers) if each is float else unflatten(each, tensors, numbers)
        for each in structure[1]
    ]
    if kind is dict:
        return dict(zip(structure[2], children))
    return kind(children) if kind is tuple or kind is list else kind(*children)
