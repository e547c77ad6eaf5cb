"""A model as a problem for the explicit splitting."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from timestepping import Stage
from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.extrusion import Extrusion
from torchfem_bq.fem.operator import FieldTrial, Trial
from torchfem_bq.flow.background import Background
from torchfem_bq.flow.discretisations.conforming import STREAM
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Form
from torchfem_bq.flow.model import Model
from torchfem_bq.kernels.choice import Kernels
from torchfem_bq.solvers.levels import field_values
from torchfem_bq.solvers.transient.explicit.diffusion import DiffusionSolver
from torchfem_bq.solvers.transient.explicit.nonlinear import nonlinear_step
from torchfem_bq.solvers.transient.explicit.projection import Projection
from torchfem_bq.solvers.transient.splitting.exterior_pressure import ExteriorPressureSolver
from torchfem_bq.solvers.transient.splitting.nonlinear import NonlinearSystem
from torchfem_bq.solvers.transient.splitting.operators import LinearSystem
from torchfem_bq.solvers.transient.splitting.transport import Solve


class ExplicitSolvers:
    """The linear solvers of a run. They keep nothing from one step to the next."""

    def __init__(self, model: Model, tolerance: float, kernels: str) -> None:
        self.model = model
        chosen = {equation.name: Kernels(equation, kernels) for equation in model.transported}
        extrusion = None if model.materials.solids else Extrusion.of(model.momentum.basis)
        conserving = model.scalars if model.method.heat_convection == "conservative" else ()
        self.diffusion = {
            each.name: DiffusionSolver(each, chosen[each.name], extrusion, tolerance, each.name in conserving)
            for each in model.transported
        }
        self.basis_at = chosen["velocity"].basis_at
        self.projection = Projection(model, chosen["velocity"], extrusion, tolerance)
        self.exterior_pressure = ExteriorPressureSolver(model) if model.exterior_pressure else None


def _least(model: Model, values: Tensor) -> Tensor:
    return values if values.numel() == 1 else -model.quadrature.largest(-values)


@dataclass(frozen=True, eq=False)
class ExplicitMomentum(Solve):
    """With the `transport` form that it was found with, and the least `drag` in that."""

    transport: Form
    drag: Tensor


@dataclass(frozen=True, eq=False)
class ExplicitStep:
    """A `timestepping.explicit.ExplicitProblem` for one step.

    `solutions` gets those of its solves, by equation. Autograd can follow a step that has them from the start.
    """

    solvers: ExplicitSolvers
    background: Background
    step_data: Mapping[str, Tensor]
    solutions: dict[str, Tensor] = field(default_factory=dict)
    _trials: dict[Any, Trial] = field(default_factory=dict)

    def transport(self, name: str, stage: Stage, velocity: Tensor, scalars: Mapping[str, Tensor]) -> Solve:
        equation = self.solvers.model.scalars[name]
        fields = self._field_values(stage.time, velocity, scalars)
        linear = LinearSystem.of(equation, fields)
        solver = self.solvers.diffusion[name]
        fixed = equation.boundary_values(fields)
        known = self.solutions.get(name)
        if not any(term.nonlinear for term in equation.terms):
            solve = solver.step(linear, stage, fixed, known=known)
        elif known is None:
            solve = nonlinear_step(solver, NonlinearSystem(equation, linear, fields), stage, fixed)
        else:
            solve = solver.step(NonlinearSystem(equation, linear, fields).about(known), stage, fixed, known=known)
        self.solutions[name] = solve.solution
        return solve

    def momentum(self, stage: Stage, pressure: Tensor, scalars: Mapping[str, Tensor]) -> ExplicitMomentum:
        stream = self.solvers.model.momentum.stream(stage.extrapolated)
        linear, traction = self.momentum_system(stage.time, stage.extrapolated, scalars, stream)
        fixed = self.solvers.model.momentum.dirichlet(stage.time)
        with self.solvers.model.mesh.communicator.postponed():  # until the other forces are summed
            loads = [self.solvers.projection.divergence.transposed_operand(pressure)]
        solve = self.solvers.diffusion["velocity"].step(
            linear, stage, fixed, loads, stream, self.solutions.get("velocity")
        )
        self.solutions["velocity"] = solve.solution
        shift = self.background.reaction - traction if isinstance(traction, Tensor) else self.background.reaction
        reaction = solve.reaction + shift if isinstance(shift, Tensor) else solve.reaction
        form = linear.operators.cells
        drag = _least(self.solvers.model, form.mass)
        return ExplicitMomentum(solve.solution, reaction, solve.applications, form, drag)

    def projection(self, stage: Stage, momentum: ExplicitMomentum) -> tuple[Tensor, Tensor]:
        viscosity = _least(self.solvers.model, momentum.transport.diffusivity)
        known = self.solutions.get("pressure")
        projected = self.solvers.projection(momentum.solution, stage.weight, momentum.drag, viscosity, known)
        self.solutions["pressure"] = projected.minus_potential
        return projected.velocity, projected.pressure

    def momentum_system(
        self, time: float, velocity: Tensor, scalars: Mapping[str, Tensor], stream: Tensor | None
    ) -> tuple[LinearSystem, Tensor | float]:
        """The velocity's system without the pressure, and the exterior pressure's traction, which it includes."""
        fields = self._field_values(time, velocity, scalars)
        if stream is not None:
            fields = replace(fields, step_data={**self.step_data, STREAM: stream})
        linear = LinearSystem.of(self.solvers.model.momentum, fields)
        if (exterior := self.solvers.exterior_pressure) is None:
            return linear, 0.0
        traction = exterior.traction(exterior(fields))
        return linear.with_load(-traction), traction

    def _field_values(self, time: float, velocity: Tensor, scalars: Mapping[str, Tensor]) -> FieldValues:
        solvers = self.solvers
        given = {"velocity": velocity, **scalars}
        fields = field_values(solvers.model, given, time, self.background, solvers.basis_at)
        return replace(fields, step_data=self.step_data, make_trial=self._trial)

    def _trial(self, name: str, basis: Basis[Any], coefficients: Tensor) -> Trial:
        """All solves of a step share the values of the extrapolated velocity."""
        key = basis, id(coefficients), torch.is_grad_enabled()
        if key not in self._trials:
            self._trials[key] = FieldTrial(basis, coefficients)
        return self._trials[key]
