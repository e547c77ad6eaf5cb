"""A flow's controls: named numbers and tensors that its data read, and that a run may set."""

from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.base.context import set_to
from torchfem_bq.base.exceptions import InputError, concerning, unknown
from torchfem_bq.expressions.formula import check_word
from torchfem_bq.expressions.frozen import FROZEN, ControlValues
from torchfem_bq.expressions.refusals import refuse_forward_mode
from torchfem_bq.replay.functions import SURROUNDINGS, active_recording

_RUNNING: ContextVar["HeldControls | None"] = ContextVar("running", default=None)


class Controls:
    """Those of one flow, whose values are tensors like `like`. None may have a name that is `taken`.

    Attributes:
        given: The user's first values. Outside of a run and of its states, the data read these.
        entries: By its name in a formula, such as `q` or `q[2]`, each single number's control and index.
        read: The controls that some data read.
    """

    def __init__(self, given: Mapping[str, Any], like: Tensor, taken: Collection[str] = ()) -> None:
        self._like = like
        self.given = dict(_by_name(given))
        for name in self.given:
            check_word(name, "control")
            if name in taken:
                raise InputError(f"{name!r} cannot name a control: it is a variable in formulas")
        self.shapes = {name: self._tensor(name, value).shape for name, value in self.given.items()}
        self.given |= {name: self._tensor(name, each) for name, each in self.given.items() if not _has_tensors(each)}
        self.entries: dict[str, tuple[str, tuple[int, ...]]] = {}
        for name, shape in self.shapes.items():
            if shape.numel() == 1:
                self.entries[name] = name, (0,) * len(shape)
            if len(shape) == 1:
                self.entries |= {f"{name}[{index}]": (name, (index,)) for index in range(shape[0])}
        self.read: set[str] = set()
        self.first()  # It checks them.

    def first(self) -> ControlValues:
        """The first values, as they are now."""
        return self.changed(ControlValues(self, {}), self.given)

    def unit(self, entry: str) -> ControlValues:
        """Values that are all 0, but for a 1 in one of the `entries` unless that is empty."""
        tensors = {name: self._like.new_zeros(shape) for name, shape in self.shapes.items()}
        if entry:
            control, index = self.entries[entry]
            tensors[control][index] = 1
        return ControlValues(self, tensors)

    def changed(self, values: ControlValues, given: Mapping[str, Any]) -> ControlValues:
        """With a user's values for some."""
        new = {name: self._checked(name, value) for name, value in _by_name(given).items()}
        return ControlValues(self, {**values.tensors, **new})

    def for_members(self, given: Mapping[str, Any], count: int) -> list[dict[str, Tensor]]:
        """A user's values for each of so many members. A value is for all of them if it has its control's shape."""
        actions: list[dict[str, Tensor]] = [{} for _ in range(count)]
        for name, value in _by_name(given).items():
            shape = self._shape(name)
            tensor = self._tensor(name, value)
            is_shared = tensor.shape == shape
            if not (is_shared or tensor.shape[:1] == (count,)):
                raise InputError(
                    f"the control {name} needs the shape {tuple(shape)}, or {(count, *shape)} for one value for each "
                    f"of the {count} members, not {tuple(tensor.shape)}"
                )
            for number, action in enumerate(actions):
                with concerning(f"member {number}"):
                    action[name] = self._checked(name, tensor if is_shared else tensor[number])
        return actions

    def _checked(self, name: str, value: Any) -> Tensor:
        """A copy of a value for a control, with its graph."""
        shape = self._shape(name)
        tensor = self._tensor(name, value)
        if tensor.shape != shape and not tensor.numel() == shape.numel() == 1:
            raise InputError(f"the control {name} has the shape {tuple(shape)}, not {tuple(tensor.shape)}")
        if not tensor.isfinite().all():
            raise InputError(f"the control {name} must be finite, not {tensor.tolist()}")
        return tensor.reshape(shape).clone(memory_format=torch.contiguous_format)

    def value(self, name: str) -> Tensor:
        """That of the state whose data are frozen, or else that of the run that is stepping, or else the first."""
        if active_recording() and self in (surroundings := SURROUNDINGS.get() or {}):
            return surroundings[self][name]
        frozen = FROZEN.get()
        running = _RUNNING.get()
        for values in (frozen and frozen.controls, running and running.values):
            if values and values.owner is self:
                return values.tensors[name]
        return self._tensor(name, self.given[name])

    def entry(self, name: str) -> Tensor:
        """The same for one of the `entries`."""
        control, index = self.entries[name]
        return self.value(control)[index]

    def _shape(self, name: str) -> torch.Size:
        if name not in self.shapes:
            raise unknown("control", name, self.shapes)
        return self.shapes[name]

    def _tensor(self, name: str, value: Any) -> Tensor:
        refuse_forward_mode(f"the control {name}", [value])
        try:
            if isinstance(value, list | tuple) and _has_tensors(value):
                return torch.stack([self._tensor(name, each) for each in value])
            tensor = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
        except (RuntimeError, TypeError, ValueError):
            tensor = None
        if tensor is None or tensor.is_complex() or not tensor.numel():
            raise InputError(f"the control {name} must be a real number or a tensor of them, not {value!r}")
        return tensor.to(self._like)


@dataclass(eq=False)
class HeldControls:
    """The present `values` of a run."""

    values: ControlValues

    def active(self) -> AbstractContextManager[Any]:
        return set_to(_RUNNING, self)


def outside_of_run() -> AbstractContextManager[Any]:
    """For a callback, which may solve the same flow by itself."""
    return set_to(_RUNNING, None)


def _has_tensors(value: Any) -> bool:
    return isinstance(value, Tensor) or (isinstance(value, list | tuple) and any(map(_has_tensors, value)))


def _by_name(given: Any) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f'controls must be a dict by name, as in {{"q": 0.5}}, not {given!r}')
    return given
