"""The Boussinesq equations as a problem for the pressure-correction splitting."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from timestepping import Level, Stage
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.field import Field
from torchfem_bq.fem.operator import FormOperator, diagonal
from torchfem_bq.flow.at import At
from torchfem_bq.flow.flow import State
from torchfem_bq.flow.forms import div, mass
from torchfem_bq.linalg.adjoint import symmetric
from torchfem_bq.linalg.jacobi import BlockJacobi
from torchfem_bq.linalg.krylov import System, conjugate_gradients
from torchfem_bq.solvers.datum import Datum, typical_temperature
from torchfem_bq.solvers.kernels import Kernels
from torchfem_bq.solvers.pressure import PressureSolver
from torchfem_bq.solvers.terms import Terms
from torchfem_bq.solvers.transport import TransportSolver


class Boussinesq:
    """A `timestepping.Problem`. Its scalar is T less a `datum`, and its pressure lacks the datum's hydrostatic part."""

    def __init__(self, start: State, tolerance: float, kernels: str) -> None:
        self.flow = flow = start.flow
        self.velocity = TransportSolver(flow.momentum, Kernels(flow.momentum, kernels), tolerance)
        self.temperature = TransportSolver(flow.heat, Kernels(flow.heat, kernels), tolerance) if flow.heat else None
        self.pressure = PressureSolver(flow, tolerance, self.velocity.kernels.fused)
        self.datum = Datum.of(flow, typical_temperature(start))
        self.reactions: dict[str, Tensor] = {}
        self._pending: dict[str, Tensor] = {}

    def momentum(self, velocity: Stage, pressure: Tensor, scalar: Tensor | None) -> Tensor:
        equation, at = self.flow.momentum, self._at(velocity.time, velocity.extrapolated, scalar)
        form, source = equation.form(at, velocity.rate), -self.flow.basis.values(velocity.past)
        if equation.forchheimer:
            # Taken at the extrapolated velocity alone, strong drag is unstable. This adds its derivative.
            stiffening = (equation.exponent - 2) * equation.quadratic_drag(at)
            form, source = replace(form, reaction=form.reaction + stiffening), source + stiffening * at.u.value
        load = self._forcing(at, source) + self.pressure.work(pressure)
        solution, reaction = self.velocity.solve(
            Terms.of(equation, form, at), load, velocity.extrapolated, equation.values(at.time)
        )
        least = self.flow.mesh.team.min(form.reaction.min()) if form.reaction.numel() > 1 else form.reaction.min()
        self._viscosity, self._drag = form.diffusivity, least - velocity.rate
        # Until the whole step has succeeded, `reactions` stay those of the last good one.
        self._pending = {"momentum_reaction": reaction + self.datum.reaction}
        self.reactions = self.reactions if self.temperature else self._pending
        self._divergence = self.pressure.divergence(solution)
        return solution

    def potential(self, velocity: Tensor) -> Tensor:
        self._potential = self.pressure.poisson(-self._divergence)
        return self._potential

    def viscous_pressure(self, velocity: Tensor) -> Tensor:
        if self._viscosity.numel() == 1:
            load = self._viscosity * self._divergence
        else:
            load = self.flow.pressure_basis.integrate(
                Integrand(self._viscosity * div(self.flow.basis.gradients(velocity)))
            )
        # Drag on the gradient part of the velocity is a gradient too. Without it, the pressure in a porous medium
        # would need darcy * step steps to settle (Cahouet and Chabard 1988).
        return self.pressure.projection(load) - self._drag * self._potential

    def transport(self, scalar: Stage, velocity: Tensor) -> Tensor:
        equation, at = self.flow.heat, self._at(scalar.time, velocity, scalar.extrapolated)
        assert equation is not None and self.temperature is not None
        terms = Terms.of(equation, equation.form(at, scalar.rate), at)
        load = equation.load(at, -equation.basis.values(scalar.past))
        solution, reaction = self.temperature.solve(terms, load, scalar.extrapolated, equation.fixed(at))
        self.reactions = self._pending | {"heat_reaction": reaction}
        return solution

    def level(self, state: State, step: float) -> Level:
        """A state in the solver's variables. If it has no pressure, it gets the one that balances its forces."""
        velocity, one = state.velocity.coefficients, self.flow.space.one
        scalar = None if state.temperature is None else state.temperature.coefficients - self.datum.temperature * one
        if state.pressure is None:
            pressure = self._balancing_pressure(state.time, step, velocity, scalar)
        else:
            pressure = state.pressure.coefficients - self.datum.pressure
        return Level(state.time, velocity, self.pressure.normalised(pressure), scalar)

    def state(self, level: Level) -> State:
        """The state of the newest level."""
        flow = self.flow
        return State(
            flow,
            level.time,
            Field(flow.space, level.velocity),
            Field(flow.pressure_basis.space, self.pressure.normalised(level.pressure + self.datum.pressure)),
            None if level.scalar is None else Field(flow.space, level.scalar + self.datum.temperature * flow.space.one),
            **self.reactions,
        )

    def fork(self) -> "Boussinesq":
        """A problem that goes on from here by itself, without what the last step left behind."""
        other = copy(self)
        other.velocity, other.temperature = self.velocity.fork(), self.temperature and self.temperature.fork()
        other.reactions, other._pending = {}, {}
        return other

    def snapshot(self, levels: Sequence[Level]) -> dict[str, Any]:
        return {
            "levels": [vars(level) for level in levels],
            "datum": self.datum.temperature.item(),
            "reactions": self.reactions,
            "solvers": [solver.snapshot() for solver in (self.velocity, self.temperature) if solver],
        }

    def restore(self, snapshot: dict[str, Any]) -> tuple[Level, ...]:
        self.datum = Datum.of(self.flow, self.flow.mesh.tensor(snapshot["datum"]))
        self.reactions = snapshot["reactions"]
        for solver, saved in zip(filter(None, (self.velocity, self.temperature)), snapshot["solvers"]):
            solver.restore(saved)
        return tuple(Level(**level) for level in snapshot["levels"])

    def _at(self, time: float, velocity: Tensor, scalar: Tensor | None) -> At:
        space = self.flow.space
        fields = {"u": Field(space, velocity), "T": None if scalar is None else Field(space, scalar)}
        return At(self.flow.quadrature, fields, time, self.datum.temperature)

    def _forcing(self, at: At, other: Tensor) -> Tensor:
        equation = self.flow.momentum
        source = other + equation.lift(at, self.datum.excess)
        return self.flow.basis.integrate(Integrand(source + at.data(equation.force) if equation.force else source))

    def _balancing_pressure(self, time: float, step: float, velocity: Tensor, scalar: Tensor | None) -> Tensor:
        """The pressure under which the discrete acceleration has no divergence, by Uzawa's method."""
        equation, basis, kernels = self.flow.momentum, self.flow.basis, self.velocity.kernels
        constraints, at = equation.constraints, self._at(time, velocity, scalar)
        wind, terms = at.u.value, Terms.of(equation, equation.form(at), at)
        # Stabilisation is no force: on rough data it would give a pressure that the first steps must undo.
        forces = FormOperator(replace(terms.cells, grad_div=0.0, streamline=None), basis, equation.components)
        load = self._forcing(at, torch.zeros_like(wind))
        for term in (forces, *terms.inner, *terms.surroundings):
            load = load - term(velocity)

        nothing = wind.new_zeros(1, 1)
        still = None if terms.cells.streamline is None else torch.zeros_like(terms.cells.streamline)
        unit = replace(
            terms.cells,
            reaction=nothing + 1,
            diffusivity=nothing,
            wind=torch.zeros_like(wind),
            grad_div=0.0,
            streamline=still,
        )
        masses = symmetric(kernels.operator(unit, kernels.full))
        blocks = (
            diagonal(FormOperator(mass, basis)) * torch.eye(len(wind), dtype=wind.dtype, device=wind.device)[..., None]
        )
        jacobi = BlockJacobi.of(blocks, constraints.nodal_projectors(), kernels.full)
        inertia = System(lambda a: constraints.project_(masses(a)), jacobi, basis.space.sharing.dots, not kernels.fused)
        accuracy = max(self.velocity.tolerance, 1e-8, 100 * torch.finfo(kernels.full).eps)

        # Autograd's graph keeps these functions. If they held `self`, which holds the graph, neither would be freed.
        solver = self.pressure

        @symmetric
        def acceleration(force: Tensor) -> Tensor:
            force = constraints.project(force)
            return conjugate_gradients(inertia, force, accuracy * inertia.norm(force)).solution

        def squeeze(force: Tensor, boundary: Tensor | float = 0.0) -> Tensor:
            return solver.solvable(solver.divergence(acceleration(force) + boundary))

        @symmetric
        def balance(rhs: Tensor) -> Tensor:
            rhs = solver.solvable(rhs)
            return conjugate_gradients(schur, rhs, 100 * accuracy * schur.norm(rhs), patience=10).solution

        wall = (equation.values(time + step) - equation.values(time)) / step
        schur = System(lambda p: squeeze(solver.work(p)), solver.poisson, self.flow.pressure_basis.space.sharing.dots)
        return balance(-squeeze(load - masses(wall), wall))
