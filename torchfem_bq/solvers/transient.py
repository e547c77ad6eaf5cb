"""The Boussinesq equations as a problem for the pressure-correction splitting."""

from dataclasses import replace

import torch
from torch import Tensor

from timestepping import Level, Stage
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.field import Field
from torchfem_bq.fem.operator import FormOperator, diagonal
from torchfem_bq.flow.flow import State
from torchfem_bq.flow.forms import div, mass
from torchfem_bq.linalg.jacobi import BlockJacobi
from torchfem_bq.linalg.krylov import System, conjugate_gradients
from torchfem_bq.solvers.datum import hydrostatic, typical_temperature
from torchfem_bq.solvers.kernels import Kernels
from torchfem_bq.solvers.pressure import PressureSolver
from torchfem_bq.solvers.transport import TransportSolver


class Boussinesq:
    """A `timestepping.Problem`. Its scalar is T less a `datum`, and its pressure lacks the datum's hydrostatic part."""

    def __init__(self, start: State, tolerance: float, kernels: str) -> None:
        self.flow = flow = start.flow
        self.velocity = TransportSolver(flow.momentum, Kernels(flow.momentum, kernels), tolerance)
        self.temperature = TransportSolver(flow.heat, Kernels(flow.heat, kernels), tolerance) if flow.heat else None
        self.pressure = PressureSolver(flow, tolerance, self.velocity.kernels.fused)
        self.datum = typical_temperature(start)
        excess = self.datum - flow.fluid.reference_temperature
        balanced = hydrostatic(flow, excess) if excess else None
        self._excess = 0.0 if balanced else excess
        zero = flow.mesh.points.new_zeros(())
        self._hydrostatic, self._hydrostatic_reaction = balanced or (zero, zero)
        self._reactions: dict[str, Tensor] = {}

    def momentum(self, velocity: Stage, pressure: Tensor, scalar: Tensor | None) -> Tensor:
        equation, basis, time = self.flow.momentum, self.flow.basis, velocity.time
        estimate = velocity.extrapolated
        terms = equation.terms(time, velocity.rate, estimate, basis.values(estimate), self._absolute(scalar))
        load = self._forcing(time, scalar, -basis.values(velocity.past)) + self.pressure.work(pressure)
        solution, reaction = self.velocity.solve(terms, velocity.rate, load, estimate, equation.values(time))
        self._viscosity = terms.cells.diffusivity
        self._reactions["momentum_reaction"] = reaction + self._hydrostatic_reaction
        self._divergence = self.pressure.divergence(solution)
        return solution

    def potential(self, velocity: Tensor) -> Tensor:
        return self.pressure.poisson(-self._divergence)

    def viscous_pressure(self, velocity: Tensor) -> Tensor:
        if self._viscosity.numel() == 1:
            return self.pressure.projection(self._viscosity * self._divergence)
        stress = self._viscosity * div(self.flow.basis.gradients(velocity))
        return self.pressure.projection(self.flow.pressure_basis.integrate(Integrand(stress)))

    def transport(self, scalar: Stage, velocity: Tensor) -> Tensor:
        equation, basis, time = self.flow.heat, self.flow.basis, scalar.time
        assert equation is not None and self.temperature is not None
        terms = equation.terms(time, scalar.rate, velocity, basis.values(velocity), self._absolute(scalar.extrapolated))
        source = -basis.values(scalar.past) + (equation.source(time) if equation.source else 0.0)
        load = basis.integrate(Integrand(source)) + equation.wall_load(time)
        fixed = equation.values(time) - self.datum * equation.values.given.to(load.dtype)
        solution, reaction = self.temperature.solve(terms, scalar.rate, load, scalar.extrapolated, fixed)
        self._reactions["heat_reaction"] = reaction
        return solution

    def level(self, state: State, step: float) -> Level:
        """A state in the solver's variables. If it has no pressure, it gets the one that balances its forces."""
        velocity, one = state.velocity.coefficients, self.flow.space.one
        scalar = None if state.temperature is None else state.temperature.coefficients - self.datum * one
        if state.pressure is None:
            pressure = self._balancing_pressure(state.time, step, velocity, scalar)
        else:
            pressure = state.pressure.coefficients - self._hydrostatic
        return Level(state.time, velocity, self.pressure.normalised(pressure), scalar)

    def state(self, level: Level) -> State:
        """The state of the newest level."""
        flow, temperature = self.flow, self._absolute(level.scalar)
        return State(
            flow,
            level.time,
            Field(flow.space, level.velocity),
            Field(flow.pressure_basis.space, self.pressure.normalised(level.pressure + self._hydrostatic)),
            None if temperature is None else Field(flow.space, temperature),
            **self._reactions,
        )

    def _absolute(self, scalar: Tensor | None) -> Tensor | None:
        return None if scalar is None else scalar.add(self.flow.space.one, alpha=self.datum)

    def _forcing(self, time: float, scalar: Tensor | None, other: Tensor) -> Tensor:
        excess = None if scalar is None else scalar.add(self.flow.space.one, alpha=self._excess)
        force = self.flow.momentum.body_force(time, excess)
        return self.flow.basis.integrate(Integrand(other if force is None else other + force))

    def _balancing_pressure(self, time: float, step: float, velocity: Tensor, scalar: Tensor | None) -> Tensor:
        """The pressure under which the discrete acceleration has no divergence, by Uzawa's method."""
        equation, basis, kernels = self.flow.momentum, self.flow.basis, self.velocity.kernels
        constraints, wind = equation.constraints, basis.values(velocity)
        terms = equation.terms(time, 0.0, velocity, wind, self._absolute(scalar))
        # Stabilisation is no force: on rough data it would give a pressure that the first steps must undo.
        forces = FormOperator(replace(terms.cells, grad_div=0.0, streamline=None), basis, equation.components)
        load = self._forcing(time, scalar, torch.zeros_like(wind))
        for term in (forces, *terms.inner, *terms.surroundings):
            load -= term(velocity)

        nothing = wind.new_zeros(1, 1)
        still = None if terms.cells.streamline is None else torch.zeros_like(terms.cells.streamline)
        unit = replace(
            terms.cells, reaction=nothing + 1, diffusivity=nothing, wind=0 * wind, grad_div=0.0, streamline=still
        )
        masses = kernels.operator(unit, kernels.full)
        blocks = (
            diagonal(FormOperator(mass, basis)) * torch.eye(len(wind), dtype=wind.dtype, device=wind.device)[..., None]
        )
        jacobi = BlockJacobi.of(blocks, constraints.nodal_projectors(), kernels.full)
        inertia = System(lambda a: constraints.project_(masses(a)), jacobi, basis.space.dot, not kernels.fused)
        accuracy = max(self.velocity.tolerance, 1e-8, 100 * torch.finfo(kernels.full).eps)

        def squeeze(force: Tensor, boundary: Tensor | float = 0.0) -> Tensor:
            force = constraints.project(force)
            acceleration = conjugate_gradients(inertia, force, accuracy * inertia.norm(force)).solution + boundary
            return self.pressure.solvable(self.pressure.divergence(acceleration))

        wall = (equation.values(time + step) - equation.values(time)) / step
        schur = System(
            lambda p: squeeze(self.pressure.work(p)), self.pressure.poisson, self.flow.pressure_basis.space.dot
        )
        rhs = -squeeze(load - masses(wall), wall)
        return conjugate_gradients(schur, rhs, 100 * accuracy * schur.norm(rhs), patience=10).solution
