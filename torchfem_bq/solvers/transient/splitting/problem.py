"""A model as a problem for the pressure-correction splitting."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from timestepping import Stage, TimeLevel
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.flow.background import Background
from torchfem_bq.flow.equation import TransportEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Form
from torchfem_bq.flow.forms import div
from torchfem_bq.flow.model import Model
from torchfem_bq.kernels.choice import Kernels
from torchfem_bq.solvers.levels import field_values
from torchfem_bq.solvers.transient.control.settling import added_terms
from torchfem_bq.solvers.transient.splitting.adjoint import KnownSolves
from torchfem_bq.solvers.transient.splitting.exterior_pressure import ExteriorPressureSolver
from torchfem_bq.solvers.transient.splitting.nonlinear import NonlinearSystem, nonlinear_solve
from torchfem_bq.solvers.transient.splitting.opening_pressures import OpeningPressures
from torchfem_bq.solvers.transient.splitting.operators import LinearSystem
from torchfem_bq.solvers.transient.splitting.pressure import PressureSolver
from torchfem_bq.solvers.transient.splitting.transport import Solve, TransportSolver

# Of the rate of BDF. A drag below it fades from the pressure update, so that this has a derivative at no drag.
_FAINT_DRAG = 0.01


LinearSolver = TransportSolver | KnownSolves


def _viscous_divergence(pressure: Any, viscosity: Any, grad: Any) -> Integrand:
    return Integrand(div(grad) * viscosity)


class SplitSolvers:
    """The linear solvers of a run. Those for `transport`, by equation, keep first guesses and preconditioners."""

    def __init__(self, model: Model, tolerance: float, kernels: str) -> None:
        self.model = model
        conservative = model.method.heat_convection == "conservative"
        self.transport = {
            each.name: TransportSolver(
                model, each, Kernels(each, kernels), tolerance, conservative and each.name in model.scalars
            )
            for each in model.transported
        }
        for_velocity = self.transport["velocity"].kernels
        self.basis_at = for_velocity.basis_at
        self.pressure = PressureSolver(model, tolerance, for_velocity)
        self.exterior_pressure = ExteriorPressureSolver(model) if model.exterior_pressure else None
        self.openings = OpeningPressures.of(model, self.pressure)

    def fork(self) -> "SplitSolvers":
        """Solvers that go on from here by themselves."""
        other = copy(self)
        other.transport = {name: solver.fork() for name, solver in self.transport.items()}
        return other


@dataclass(frozen=True, eq=False)
class MomentumSolve(Solve):
    """With the weak `divergence` of the solution, the `transport` form that it was found with, and its `drag`."""

    divergence: Tensor
    transport: Form
    drag: Tensor


@dataclass(frozen=True, eq=False)
class SplitStep:
    """A `timestepping.SplitProblem` for one step, with a linear solver for each transport equation.

    Its scalars and its pressure are measured from the `background`. The pressure correction keeps the pressure's
    values on an outflow, so it works on the difference from the exterior pressure, which is zero there.
    """

    solvers: SplitSolvers
    transport_solvers: Mapping[str, LinearSolver]
    background: Background
    step_data: Mapping[str, Tensor]

    def momentum(self, stage: Stage, pressure: Tensor, scalars: Mapping[str, Tensor]) -> MomentumSolve:
        model = self.solvers.model
        fields = self.field_values(stage.time, stage.extrapolated, scalars)
        linear, traction = self.momentum_system(fields, stage.weight, stage.past)
        linear = linear.with_load(self.solvers.pressure.divergence.transposed(pressure))
        fixed = model.momentum.boundary_values(fields)
        solve = self.transport_solvers["velocity"].solve(linear, stage.extrapolated, fixed)

        transport = linear.operators.cells
        mass = transport.mass
        if mass.numel() > 1:
            mass = -model.quadrature.largest(-mass) if model.parts else mass.min()
        drag = mass.reshape(()) - stage.weight
        return MomentumSolve(
            solve.solution,
            solve.reaction + self.background.reaction - traction,
            solve.applications,
            divergence=self.solvers.pressure.divergence(solve.solution),
            transport=transport,
            drag=drag**2 / (drag + _FAINT_DRAG * stage.weight),
        )

    def potential(self, momentum: MomentumSolve) -> Tensor:
        return self.solvers.pressure.poisson(-momentum.divergence)

    def viscous_pressure(self, momentum: MomentumSolve, potential: Tensor) -> Tensor:
        model = self.solvers.model
        viscosity = momentum.transport.diffusivity
        if viscosity.numel() == 1:
            load = viscosity * momentum.divergence
        else:
            basis_at = self.solvers.basis_at
            grad = basis_at(model.momentum.space, model.quadrature).gradients(momentum.solution)
            form = Form(model.quadrature, 1, ((_viscous_divergence, viscosity, grad),))
            load = basis_at(model.continuity.space, model.quadrature).integrate_form(form)
        # Drag on the gradient part of the velocity is a gradient too. Without it, the pressure in a porous medium
        # would need darcy * step steps to settle (Cahouet and Chabard 1988).
        return self.solvers.pressure.projection(load) - momentum.drag * potential

    def transport(
        self, name: str, stage: Stage, momentum: MomentumSolve, potential: Tensor, scalars: Mapping[str, Tensor]
    ) -> Solve:
        equation = self.solvers.model.scalars[name]
        fields = self.field_values(stage.time, momentum.solution, scalars)
        fields = replace(fields, step_data={**self.step_data, "potential": potential})
        linear = self._system(equation, fields, stage.weight, stage.past)
        solver = self.transport_solvers[name]
        fixed = equation.boundary_values(fields)
        if not any(term.nonlinear for term in equation.terms):
            return solver.solve(linear, stage.extrapolated, fixed)
        system = NonlinearSystem(equation, linear, fields)
        if isinstance(solver, KnownSolves):
            return solver.solve(system.about(solver.upcoming), stage.extrapolated, fixed)
        return nonlinear_solve(solver, system, stage.extrapolated, fixed)

    def field_values(self, time: float, velocity: Tensor, scalars: Mapping[str, Tensor]) -> FieldValues:
        solvers = self.solvers
        given = {"velocity": velocity, **scalars}
        fields = field_values(solvers.model, given, time, self.background, solvers.basis_at)
        return replace(fields, step_data=self.step_data)

    def momentum_system(
        self, fields: FieldValues, rate: Tensor | float = 0.0, past: Tensor | None = None
    ) -> tuple[LinearSystem, Tensor | float]:
        """The velocity's system with only the exterior pressure, and that one's traction on the outflow."""
        linear = self._system(self.solvers.model.momentum, fields, rate, past)
        if openings := self.solvers.openings:
            linear = linear.with_load(self.solvers.pressure.divergence.transposed(openings.given(fields)))
        if (solver := self.solvers.exterior_pressure) is None:
            return linear, 0.0
        exterior = solver(fields)
        traction = solver.traction(exterior)
        pressure = self.solvers.pressure
        return linear.with_load(
            pressure.divergence.transposed(solver.extended(exterior, pressure)) - traction
        ), traction

    def _system(
        self, equation: TransportEquation, fields: FieldValues, rate: Tensor | float, past: Tensor | None
    ) -> LinearSystem:
        return LinearSystem.of(equation, fields, rate, past, added_terms(self.solvers.model, self.step_data))

    def with_exterior_pressure(self, level: TimeLevel, sign: int = 1) -> TimeLevel:
        """The level with the exterior pressure added to its own, or for a `sign` of -1 taken from it."""
        if solver := self.solvers.exterior_pressure:
            exterior = solver(self.field_values(level.time, level.velocity, level.scalars))
            level = replace(level, pressure=level.pressure + sign * solver.extended(exterior, self.solvers.pressure))
        if openings := self.solvers.openings:
            fields = self.field_values(level.time, level.velocity, level.scalars)
            change = openings.given(fields) if sign > 0 else -openings.within(level.pressure)
            level = replace(level, pressure=level.pressure + change)
        return level
