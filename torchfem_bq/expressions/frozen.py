"""A flow's tensors and functions as they were at one time. A state keeps them, and so does a step for its gradient."""

from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torchfem_bq.base.context import set_to
from torchfem_bq.base.exceptions import notice
from torchfem_bq.expressions.copies import Copier, Copy

FROZEN: ContextVar["FrozenData | None"] = ContextVar("frozen", default=None)

Call = tuple[Mapping[str, Tensor], Any]  # a function's variables, and what it returned


@dataclass(frozen=True, eq=False)
class ControlValues:
    """A value for each of the controls of their `owner`. They never change."""

    owner: object
    tensors: Mapping[str, Tensor]

    def detached(self) -> "ControlValues":
        return ControlValues(self.owner, {name: each.detach() for name, each in self.tensors.items()})

    @property
    def tracked(self) -> dict[str, Tensor]:
        """Those that require a gradient."""
        return {name: each for name, each in self.tensors.items() if each.requires_grad}

    @property
    def surroundings(self) -> dict[object, dict[str, Tensor]]:
        """As replays read them."""
        return {self.owner: dict(self.tensors)} if self.tensors else {}


@dataclass(frozen=True)
class FrozenData:
    """`copies` has one for each tensor or function, by its id. Two are equal if nothing has changed between them.

    `calls` has one of each function whose copy is not whole, by which a change that reaches the copy shows.
    `controls` has the values of the flow's controls, if it has any.
    """

    copies: Mapping[int, Copy]
    calls: Mapping[int, Call] = field(default_factory=dict, compare=False)
    controls: ControlValues | None = None

    def active(self) -> AbstractContextManager["FrozenData"]:
        """Within this, coefficients read the copies."""
        return set_to(FROZEN, self)

    def copy_of(self, data: Any) -> Any:
        """Data that it lacks stand for themselves."""
        return self.copies[id(data)].value if id(data) in self.copies else data

    def original(self, tensor: Tensor) -> Tensor:
        """The user's tensor that this one is a clone of, or else itself."""
        owners = (each.originals for each in self.copies.values() if id(tensor) in each.originals)
        return next(owners, {id(tensor): tensor})[id(tensor)]

    def has_clone(self, tensor: Tensor) -> bool:
        return any(tensor is original for each in self.copies.values() for original in each.originals.values())

    def with_calls(self, calls: Mapping[int, Call]) -> "FrozenData":
        """From the latest `calls` of the functions themselves."""
        needed = {key: calls[key] for key, each in self.copies.items() if key in calls and not each.is_whole}
        if not needed:
            return self
        return replace(self, calls=tree_map_only(Tensor, lambda tensor: tensor.detach().clone(), needed))

    def check(self, name: str, data: Any) -> None:
        """Give a notice if the copy of a function no longer returns what the function did."""
        if id(data) not in self.calls:
            return
        variables, then = self.calls[id(data)]
        with torch.no_grad():
            now = self.copy_of(data)(**variables)
        if not all(map(_agree, tree_leaves(then), tree_leaves(now))):
            notice(
                f"{name} no longer gives the values that this state was found with, and this result uses the new ones. "
                "A state keeps only what a function has in its closure, its globals and its own attributes"
            )

    def without_states(self) -> "FrozenData":
        """A state that a function reads must lose these, or each state of a run would keep all earlier ones alive."""
        copies = {key: each for key, each in self.copies.items() if not each.holds_states}
        return FrozenData(copies, controls=self.controls)


class Freezer:
    """Call it to freeze some tensors and functions as they are now."""

    def __init__(self, data: Iterable[Any]) -> None:
        self._copiers = {id(each): Copier(each) for each in data}

    def __call__(self, controls: ControlValues | None = None) -> FrozenData:
        copies = {key: copier() for key, copier in self._copiers.items()}
        return FrozenData(copies, controls=controls if controls and controls.tensors else None)


def _agree(first: Any, second: Any) -> bool:
    """Whether two values are equal but for the rounding of a network in float32."""
    first, second = (torch.as_tensor(each, dtype=torch.float64, device="cpu") for each in (first, second))
    return first.shape == second.shape and not (first - second).norm() > 1e-6 * first.norm()
