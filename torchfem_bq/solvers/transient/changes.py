"""What a run has computed from a user's tensors and functions in advance, and must renew when they change."""

from collections.abc import Sequence
from typing import Any

import torch

from torchfem_bq.expressions.frozen import ControlValues, Freezer
from torchfem_bq.flow.background import Background
from torchfem_bq.flow.hydrostatics import background_at
from torchfem_bq.flow.model import Model
from torchfem_bq.solvers.transient.control.signals import Signal


def foreseen_data(model: Model, signals: Sequence[Signal]) -> list[Any]:
    """Those that a run looks at first: data in time for its timetable, and wall velocities for their balance."""
    velocities = [patch.velocity for patch in model.patches if patch.velocity]
    return [part for each in (*velocities, *(signal.coefficient for signal in signals)) for part in each.foreign_parts]


class BackgroundUpdate:
    """Keeps a background's hydrostatic pressure in step with the uniform buoyancies and the reference values."""

    def __init__(self, model: Model, controls: ControlValues) -> None:
        self._model = model
        pairs = [(each.data.buoyancy, each.data.reference) for each in model.scalars.values() if each.data.buoyancy]
        self._data = [each for pair in pairs for each in pair if each.foreign and not each.variables]
        self._freezer = Freezer(part for each in self._data for part in each.foreign_parts)
        self._last = self._present(controls)

    def __call__(self, background: Background, controls: ControlValues) -> Background:
        """The same background, unless the data have changed since the last call."""
        if not self._data or (present := self._present(controls)) == self._last:
            return background
        self._last = present
        return self.renewed(background)

    def renewed(self, background: Background) -> Background:
        return background_at(self._model, background.offsets, background.exterior, background.force)

    @torch.no_grad()
    def _present(self, controls: ControlValues) -> tuple[Any, ...]:
        """A new tensor with the old values is a change too, since gradients go to it."""
        x = self._model.mesh.points.T
        return self._freezer(controls), [each(x).tolist() for each in self._data]
