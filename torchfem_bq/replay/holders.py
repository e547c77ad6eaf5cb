"""Objects whose attributes change from step to step. A program takes those as arguments, and returns the new ones."""

from collections.abc import Sequence
from typing import Any, Protocol

Attributes = list[list[Any]]


class Holder(Protocol):
    @property
    def changing(self) -> tuple[str, ...]:
        """The names of those attributes, each a tree."""


def attributes_of(holders: Sequence[Holder]) -> Attributes:
    return [[getattr(holder, name) for name in holder.changing] for holder in holders]


def assign(holders: Sequence[Holder], attributes: Attributes) -> None:
    for holder, values in zip(holders, attributes):
        for name, value in zip(holder.changing, values):
            setattr(holder, name, value)
