"""One equation's step with explicit convection: a correction of the extrapolated field, by its symmetric terms."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from timestepping import Stage
from timestepping.arithmetic import is_finite
from torchfem_bq.base.exceptions import SolveError
from torchfem_bq.codegen.pointwise import as_dense, pointwise, weighted_sum
from torchfem_bq.codegen.sparse import Mapped
from torchfem_bq.fem.constraints import Constraints
from torchfem_bq.fem.extrusion import Extrusion
from torchfem_bq.fem.operator import Action
from torchfem_bq.flow import forms
from torchfem_bq.flow.equation import TransportEquation
from torchfem_bq.flow.form import Form
from torchfem_bq.kernels.choice import Kernels
from torchfem_bq.linalg.adjoint import implicit, variation_of
from torchfem_bq.linalg.choice import is_stiff_for_jacobi
from torchfem_bq.linalg.conjugate_gradients import Relaxed, SymmetricSystem, conjugate_gradients
from torchfem_bq.linalg.deflation import conserving_shift
from torchfem_bq.linalg.krylov import Map
from torchfem_bq.solvers.transient.nodal import NodalGrid
from torchfem_bq.solvers.transient.separable import SeparableDiffusion
from torchfem_bq.solvers.transient.splitting.operators import LinearSystem
from torchfem_bq.solvers.transient.splitting.transport import Solve

_LEAST_GAIN = 0.03  # of the residual. Less would leave stiff modes to the extrapolation, which is unstable for them.


class DiffusionSolver:
    """Conjugate gradients, with the lumped mass of the `grid`.

    If `conserving`, what is left of the residual adds up to zero, so that it makes none of the scalar.
    """

    def __init__(
        self,
        equation: TransportEquation,
        kernels: Kernels,
        extrusion: Extrusion | None,
        tolerance: float,
        conserving: bool,
    ) -> None:
        self.equation = equation
        self.grid = NodalGrid(equation, kernels.basis_at)
        self._kernels = kernels
        self._extrusion = extrusion
        self.tolerance = tolerance
        self._conserving = conserving
        self._constant_diffusivity: float | None = None

    @cached_property
    def separable(self) -> SeparableDiffusion | None:
        """The preconditioner for stiff diffusion on an extrusion."""
        if self._extrusion is None:
            return None
        return SeparableDiffusion.of(self.equation, self.grid.mass, self._extrusion, self._kernels.fast)

    def step(
        self,
        linear: LinearSystem,
        stage: Stage,
        fixed: Tensor,
        loads: Sequence[Tensor | Mapped] = (),
        stream: Tensor | None = None,
        known: Tensor | None = None,
    ) -> Solve:
        """`linear` and the `loads` have all terms but the time derivative. `fixed` has the constrained values.

        A velocity's `stream` is not convected: see `_forces`. Autograd can follow a step whose solution is `known`.
        """
        guess = self.equation.constraints.imposed(stage.extrapolated, fixed)
        forces, drifting = self._forces(linear, guess, stream)
        excess = _excess(forces, (linear.load, *loads), self.grid.mass, stage.weight, guess, stage.past)
        system = self._system(*self._implicit_terms(linear), stage)
        if known is None:
            relaxed = self._relaxed(system, drifting, excess)
            solution = relaxed.solution if stream is None else guess + (relaxed.solution - drifting)
            reaction = relaxed.residual
            iterations = relaxed.iterations
        else:
            change = known - guess.detach()
            residual = excess + system(change)
            change = implicit(change, residual, partial(self._solved, system))
            solution = guess + change
            reaction = residual + variation_of(system, change)
            iterations = 0
        return Solve(solution, linear.reaction(reaction, self._kernels, solution, guess), iterations)

    def residual(self, linear: LinearSystem, stage: Stage, fixed: Tensor, values: Tensor) -> Tensor:
        """What these `values` of a scalar leave of the equations that `step` solves."""
        constraints = self.equation.constraints
        guess = constraints.imposed(stage.extrapolated, fixed)
        forces, _ = self._forces(linear, guess, None)
        _, action = self._implicit_terms(linear)
        excess = _excess(forces, (linear.load,), self.grid.mass, stage.weight, values, stage.past)
        implicit_part = self.equation.space.index_map.halo_sum(as_dense(action(values - guess)))
        return constraints.project(excess + implicit_part)

    def acceleration(self, linear: LinearSystem, values: Tensor, stream: Tensor | None) -> Tensor:
        """The time derivative that the terms give to a field."""
        force = linear.load - as_dense(self._forces(linear, values, stream)[0])
        return self.equation.constraints.project(force) * self.grid.inverse_mass

    def _forces(self, linear: LinearSystem, values: Tensor, stream: Tensor | None) -> tuple[Tensor | Mapped, Tensor]:
        """The left-hand side for a field, and that field less its `stream`.

        The discrete velocity has some divergence, by which the skew form would draw on a uniform stream's energy and
        feed wiggles. So it acts on the rest alone. The other parts act on the stream too.
        """
        cells, *others = linear.operators.in_matrix
        if stream is None:
            return self._kernels.action([cells, *others])(values), values
        drifting = values - stream
        shares = [self._kernels.action([cells])(drifting)]
        if others:
            shares.append(self._kernels.action(others)(values))
        if felt := cells.without(forms.convection).at(stream[..., None]):
            shares.append(self._kernels.basis_at(self.equation.space, cells.points).integrate_form(felt))
        return weighted_sum((1.0,) * len(shares), tuple(shares)) if shares[1:] else shares[0], drifting

    def _implicit_terms(self, linear: LinearSystem) -> tuple[Form, Action]:
        """The implicit form on the cells, and this rank's share of the action of all implicit forms."""
        implicit_forms = linear.operators.symmetric().in_matrix
        return implicit_forms[0], self._kernels.share(implicit_forms)

    def _solved(self, system: SymmetricSystem, load: Tensor) -> Tensor:
        return self._relaxed(system, torch.zeros_like(load), -load).solution

    @torch.no_grad()
    def _relaxed(self, system: SymmetricSystem, guess: Tensor, excess: Tensor) -> Relaxed:
        equation = self.equation
        if equation.constraints.oblique is None:
            relaxed = conjugate_gradients(system, guess, excess, self.tolerance, least_gain=_LEAST_GAIN)
        else:
            relaxed = self._relaxed_along_walls(system, guess, excess)
        if not relaxed.converged:
            finite = is_finite(equation.space.index_map.dots((relaxed.residual, relaxed.residual)).item())
            raise SolveError(f"the {equation.name} {'solve has stalled' if finite else 'is no longer finite'}")
        if not self._conserving:
            return relaxed
        dots = equation.space.index_map.dots
        free = equation.constraints.free
        solution, residual = conserving_shift(dots, free, system(free), relaxed.solution, relaxed.residual)
        return replace(relaxed, solution=solution, residual=residual)

    def _relaxed_along_walls(self, system: SymmetricSystem, guess: Tensor, excess: Tensor) -> Relaxed:
        """At a slanted wall each component holds some of the wall's reaction, whose rounding would swamp the residual.

        So the iteration sees only the tangential part, and the reaction is found afterwards.
        """
        constraints = self.equation.constraints
        tangential = replace(system, operator=lambda x: constraints.turn_(as_dense(system.operator(x))))
        relaxed = conjugate_gradients(
            tangential, guess, constraints.tangential(excess), self.tolerance, least_gain=_LEAST_GAIN
        )
        return replace(relaxed, residual=excess + system(relaxed.solution - guess))

    @torch.no_grad()
    def _system(self, form: Form, action: Action, stage: Stage) -> SymmetricSystem:
        constraints = self.equation.constraints
        grid = self.grid
        jacobi = grid.jacobi(form, stage.weight)
        precondition: Map | None = None
        drag, diffusivity = form.sizes
        uniform = drag.numel() == diffusivity.numel() == 1
        if constraints.oblique is not None:
            precondition = partial(_turned, constraints, jacobi)
        elif self._extrusion and uniform and self._is_stiff(diffusivity, stage.rate) and self.separable:
            precondition = partial(self.separable, stage.weight + drag.abs(), diffusivity)
        return SymmetricSystem(action, self.equation.space.index_map, precondition, jacobi, stage.weight, grid.mass)

    def _is_stiff(self, diffusivity: Tensor, rate: float) -> bool:
        """The uniform diffusivity is read from the device only once, unless it can change."""
        law = self.equation.law
        if law.variables or law.foreign:
            return is_stiff_for_jacobi(diffusivity.item() * self.grid.stiffest, rate)
        if self._constant_diffusivity is None:
            self._constant_diffusivity = float(diffusivity)
        return is_stiff_for_jacobi(self._constant_diffusivity * self.grid.stiffest, rate)


@pointwise
def _excess(forces: Any, loads: Any, mass: Any, rate: Any, guess: Any, past: Any) -> Any:
    return forces - sum(loads) + mass * (rate * guess + past)


def _turned(constraints: Constraints, jacobi: Tensor, residual: Tensor) -> Tensor:
    return constraints.turn_(jacobi * residual)
