"""A steady state with a little of one of its modes, as the start of a run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.fem.function import Function
from torchfem_bq.fem.lifting import lifted
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.timescales import diffusion_speed

AMPLITUDE = 0.01


@dataclass(frozen=True, eq=False)
class Disturbance:
    """The coefficients of a mode's `real` and `imaginary` part, in the spaces of a steady state's fields.

    It is scaled so that it changes no field by more than that field's own range.
    """

    real: Mapping[str, Tensor]
    imaginary: Mapping[str, Tensor]
    wavenumber: float

    @classmethod
    @torch.no_grad()
    def of(cls, state: Solution, real: Solution, imaginary: Solution, wavenumber: float | None) -> "Disturbance":
        """The range of the velocity is its top speed, and at least that of diffusion. A uniform scalar has none."""
        names = [equation.name for equation in state.model.transported]
        ranges = {name: state.extremes(name).sum() for name in state.model.scalars}
        ranges["velocity"] = torch.maximum(state.velocity.values.norm(dim=1).max(), diffusion_speed(state))
        parts = [{name: part.fields[name].coefficients for name in names} for part in (real, imaginary)]
        sizes = {name: torch.hypot(parts[0][name], parts[1][name]).max() for name in names}
        shares = [sizes[name] / ranges[name] for name in names if ranges[name] > 1e-9 * sizes[name] > 1e-18]
        scale = max(shares, default=1.0)
        first, second = ({name: each / scale for name, each in part.items()} for part in parts)
        return cls(first, second, wavenumber or 0.0)

    def added_to(self, fields: Mapping[str, Function], model: Model, amplitude: float) -> dict[str, Function]:
        """The steady state's `fields` with so much of it, for the start of a `model`."""
        plane = fields["velocity"].space.mesh.dim < model.mesh.dim
        if self.wavenumber and not plane:
            raise InputError(f"a mode with the wavenumber {self.wavenumber:g} can start only a flow in 3D")
        starts = {}
        for equation in (each for each in model.transported if each.name in self.real):
            name = equation.name
            steady = fields[name]
            mode = Function(steady.space, self.real[name].to(steady.coefficients), steady.support)
            if plane:
                wave = lifted(mode, equation.space, self.imaginary[name].to(steady.coefficients), self.wavenumber)
                starts[name] = Function(equation.space, lifted(steady, equation.space) + amplitude * wave)
            else:
                starts[name] = replace(steady, coefficients=steady.coefficients + amplitude * mode.coefficients)
        return starts
