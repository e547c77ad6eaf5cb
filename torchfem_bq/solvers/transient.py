"""The Boussinesq equations as a problem for the pressure-correction splitting."""

from copy import copy
from dataclasses import replace

import torch
from torch import Tensor

from timestepping import Level, Stage
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.field import Field
from torchfem_bq.fem.operator import FormOperator, diagonal
from torchfem_bq.flow.at import At
from torchfem_bq.flow.flow import Flow
from torchfem_bq.flow.forms import div, mass
from torchfem_bq.linalg.adjoint import symmetric
from torchfem_bq.linalg.jacobi import BlockJacobi
from torchfem_bq.linalg.krylov import System, conjugate_gradients
from torchfem_bq.solvers.datum import Datum
from torchfem_bq.solvers.head import HeadSolver
from torchfem_bq.solvers.kernels import Kernels
from torchfem_bq.solvers.pressure import PressureSolver
from torchfem_bq.solvers.terms import Terms
from torchfem_bq.solvers.transport import TransportSolver

# Of the rate of BDF. A drag below it fades from the pressure update, so that this has a derivative at no drag.
_FAINT_DRAG = 0.01


class Boussinesq:
    """A `timestepping.Problem`. Its scalar is T less a `datum`, and its pressure lacks the datum's hydrostatic part.

    It also lacks the head of an outflow: see `without_head`. `reactions` and `divergence` are those of the last pass.
    """

    divergence: Tensor

    def __init__(self, flow: Flow, datum: Datum, tolerance: float, kernels: str) -> None:
        self.flow = flow
        self.datum = datum
        self.solvers = [TransportSolver(flow.momentum, Kernels(flow.momentum, kernels), tolerance)]
        if flow.heat:
            conserving = flow.conservation is not None
            self.solvers.append(TransportSolver(flow.heat, Kernels(flow.heat, kernels), tolerance, conserving))
        self.pressure = PressureSolver(flow, tolerance, self.velocity.kernels.fused)
        self._head = HeadSolver(flow, self.pressure) if flow.head else None
        self.reactions: dict[str, Tensor] = {}
        self._automatic_grad_div: Tensor | None = None

    @property
    def velocity(self) -> TransportSolver:
        return self.solvers[0]

    def begin_step(self, datum: Datum) -> None:
        """The first pass sets the automatic grad-div for all, so that they end where Newton's method does."""
        self.datum = datum
        self._automatic_grad_div = None

    def momentum(self, velocity: Stage, pressure: Tensor, scalar: Tensor | None) -> Tensor:
        equation = self.flow.momentum
        at = self._at(velocity.time, velocity.extrapolated, scalar)
        form = equation.form(at, velocity.rate)
        source = -self.flow.basis.values(velocity.past)
        if equation.automatic_grad_div:
            if self._automatic_grad_div is None:
                self._automatic_grad_div = equation.automatic_grad_div(form.wind)
            form = replace(form, grad_div=self._automatic_grad_div)
        if equation.forchheimer:
            # Taken at the extrapolated velocity alone, strong drag is unstable. This adds its derivative.
            stiffening = (equation.exponent - 2) * equation.quadratic_drag(at)
            form = replace(form, reaction=form.reaction + stiffening)
            source = source + stiffening * at.u.value
        load = self._forcing(at, source) + self.pressure.work(pressure)
        solution, reaction = self.velocity.solve(
            Terms.of(equation, form, at), load, velocity.extrapolated, equation.values(at.time)
        )
        least = self.flow.mesh.team.min(form.reaction.min()) if form.reaction.numel() > 1 else form.reaction.min()
        drag = least - velocity.rate
        self._drag = drag**2 / (drag + _FAINT_DRAG * velocity.rate)
        self._viscosity = form.diffusivity
        self._grad_div = form.grad_div
        reaction = reaction + self.datum.reaction
        if self._head:
            reaction = reaction - self._head.traction(self._head(at, self.datum.excess))
        self.reactions = {"momentum_reaction": reaction}
        self.divergence = self.pressure.divergence(solution)
        return solution

    def potential(self, velocity: Tensor) -> Tensor:
        self._potential = self.pressure.poisson(-self.divergence)
        return self._potential

    def viscous_pressure(self, velocity: Tensor) -> Tensor:
        if self._viscosity.numel() == 1:
            load = self._viscosity * self.divergence
        else:
            load = self.flow.pressure_basis.integrate(
                Integrand(self._viscosity * div(self.flow.basis.gradients(velocity)))
            )
        # Drag on the gradient part of the velocity is a gradient too. Without it, the pressure in a porous medium
        # would need darcy * step steps to settle (Cahouet and Chabard 1988).
        return self.pressure.projection(load) - self._drag * self._potential

    def grad_div_pressure(self) -> Tensor:
        """The projection of gamma div u, for the last velocity."""
        return self._grad_div * self.pressure.projection(self.divergence)

    def transport(self, scalar: Stage, velocity: Tensor) -> Tensor:
        equation = self.flow.heat
        assert equation is not None
        at = self._at(scalar.time, velocity, scalar.extrapolated)
        form = equation.form(at, scalar.rate)
        if self.flow.conservation:
            form = replace(form, wind=self.flow.conservation.wind(at, self._potential))
        load = equation.load(at, -equation.basis.values(scalar.past))
        solution, reaction = self.solvers[1].solve(
            Terms.of(equation, form, at), load, scalar.extrapolated, equation.fixed(at)
        )
        self.reactions = self.reactions | {"heat_reaction": reaction}
        return solution

    def without_head(self, level: Level) -> Level:
        """The pressure correction keeps its values on an outflow. So it works on a pressure that is zero there."""
        return replace(level, pressure=level.pressure - self._extended_head(level)) if self._head else level

    def with_head(self, level: Level) -> Level:
        return replace(level, pressure=level.pressure + self._extended_head(level)) if self._head else level

    def fork(self) -> "Boussinesq":
        """A problem that goes on from here by itself."""
        other = copy(self)
        other.solvers = [solver.fork() for solver in self.solvers]
        other.reactions = {}
        return other

    def _extended_head(self, level: Level) -> Tensor:
        assert self._head is not None
        return self._head.extended(self._head(self._at(level.time, level.velocity, level.scalar), self.datum.excess))

    def _at(self, time: float, velocity: Tensor, scalar: Tensor | None) -> At:
        space = self.flow.space
        fields = {"u": Field(space, velocity), "T": None if scalar is None else Field(space, scalar)}
        return At(self.flow.quadrature, fields, time, self.datum.temperature, exterior=self.datum.exterior)

    def _forcing(self, at: At, other: Tensor) -> Tensor:
        """`other`, the forces, and what stands for the hydrostatic pressure, against every basis function."""
        flow = self.flow
        equation = flow.momentum
        excess = self.datum.excess
        source = other + equation.lift(at, excess)
        local = flow.basis.local_integrals(Integrand(source + at.data(equation.force) if equation.force else source))
        if flow.conservation and equation.buoyancy:
            local = local + flow.basis.local_work(flow.conservation.fine_pressure(at, excess))
            if wall := flow.conservation.leaky_wall:
                assert wall.points.cells is not None
                local = local.index_add(
                    2, wall.points.cells, flow.conservation.wall_load(at.elsewhere(wall.points), excess)
                )
        load = flow.basis.integrate(local)
        if self._head:
            head = self._head(at, excess)
            load = load + self.pressure.work(self._head.extended(head)) - self._head.traction(head)
        return load

    def balancing_pressure(self, level: Level, step: float) -> Tensor:
        """The pressure under which the discrete acceleration has no divergence, by Uzawa's method."""
        equation, basis, kernels = self.flow.momentum, self.flow.basis, self.velocity.kernels
        time, velocity = level.time, level.velocity
        constraints, at = equation.constraints, self._at(time, velocity, level.scalar)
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
        # A stratified fluid would keep for long whatever motion an error here gives it.
        at_rest = self.flow.conservation and equation.buoyancy
        accuracy = max(1e-11 if at_rest else max(self.velocity.tolerance, 1e-8), 100 * torch.finfo(kernels.full).eps)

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
        pressure = solver.normalised(balance(-squeeze(load - masses(wall), wall)))
        return self.with_head(replace(level, pressure=pressure)).pressure
