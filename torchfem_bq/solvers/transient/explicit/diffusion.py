"""One equation's step with explicit convection: a correction of the extrapolated field, by its symmetric terms."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from timestepping import Stage
from torchfem_bq.exceptions import SolveError
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.extrusion import Extrusion
from torchfem_bq.fem.low_order import low_order_laplacian
from torchfem_bq.fem.operator import FormOperator, Operator
from torchfem_bq.flow.equation import TransportEquation
from torchfem_bq.flow.forms import Transport
from torchfem_bq.kernels.choice import Kernels
from torchfem_bq.linalg.adjoint import implicit
from torchfem_bq.linalg.krylov import NOTHING, Map, System, conjugate_gradients
from torchfem_bq.linalg.separable import FastDiagonalisation
from torchfem_bq.solvers.transient.explicit.exactness import inverts
from torchfem_bq.solvers.transient.splitting.operators import LinearSystem
from torchfem_bq.solvers.transient.splitting.transport import Solve

_LEAST_GAIN = 0.03  # of the residual. Less would leave stiff modes to the extrapolation, which is unstable for them.
_STIFF = 3  # diffusion over inertia at a node, from which Jacobi's preconditioner is the slower one


class DiffusionSolver:
    """Conjugate gradients. `mass` is lumped, which on Gauss-Lobatto nodes loses no order.

    Attributes:
        separable: On an extrusion, the preconditioner for all components or for each, which works in `dtype`. It
            inverts the diffusion whose mass across each derivative is lumped too.
        stiffness: About the diagonal of the Laplacian, over the mass.
    """

    def __init__(
        self,
        equation: TransportEquation,
        mass: Tensor,
        kernels: Kernels,
        extrusion: Extrusion | None,
        tolerance: float,
        dtype: torch.dtype,
    ) -> None:
        space = equation.space
        self.equation = equation
        self._mass = mass
        self._inverse_mass = torch.where(mass > 0, 1 / mass, 0)
        self._kernels = kernels
        self._tolerance = tolerance
        self._still = torch.zeros_like(equation.basis.points.x[:, :1, :1])
        diagonal = space.mesh.tensor(low_order_laplacian(equation.basis).diagonal())
        self.stiffness = space.index_map.halo_sum(diagonal) * self._inverse_mass
        self._stiffest = float(self.stiffness.max())
        self.separable = _separable(equation, mass, extrusion, dtype) if extrusion else None

    def step(self, linear: LinearSystem, stage: Stage, fixed: Tensor) -> Solve:
        """`linear` has all terms but the time derivative, and `fixed` the values at the constrained nodes."""
        operators = linear.operators
        project = self.equation.constraints.project
        guess = project(stage.extrapolated) + fixed
        excess = self._mass * stage.past.add(guess, alpha=stage.rate) - linear.load
        excess = excess + self._action(operators.transport, operators.in_matrix)(guess)

        form = replace(operators.transport, wind=self._still)
        others = [each for term, each in operators.others if term.symmetric and not term.conserving]
        action = self._action(form, others)

        def apply(x: Tensor) -> Tensor:
            return torch.addcmul(action(x), self._mass, x, value=stage.rate)

        solve = partial(self._iterate, apply, form, stage.rate)
        change, applications = solve(-project(excess), stage.rate * self._mass * guess)
        if torch.is_grad_enabled():
            change = implicit(change, excess + apply(change), lambda load: solve(project(load))[0])

        solution = guess + change
        reaction = excess + apply(change) + linear.reaction_shift
        for operator in operators.with_role("wall"):
            reaction = reaction - operator(solution)
        for operator in operators.with_role("reaction"):
            reaction = reaction + operator(guess)
        return Solve(solution, reaction, applications)

    def acceleration(self, linear: LinearSystem, values: Tensor) -> Tensor:
        """The time derivative that the terms give to a field."""
        force = linear.load - self._action(linear.operators.transport, linear.operators.in_matrix)(values)
        return self.equation.constraints.project(force) * self._inverse_mass

    @torch.no_grad()
    def _iterate(
        self, apply: Map, form: Transport, rate: float, load: Tensor, scale: Tensor | None = None
    ) -> tuple[Tensor, int]:
        """The solution, to the tolerance relative to a `scale` or to the load, and the number of iterations."""
        equation = self.equation
        project = equation.constraints.project
        dots = equation.space.index_map.dots
        scale = load if scale is None else scale
        size, reference = dots((load, load), (scale, scale)).sqrt().tolist()
        if not math.isfinite(size):
            raise SolveError(f"the {equation.name} is no longer finite")
        if size < NOTHING:
            return torch.zeros_like(load), 0
        precondition = self._preconditioner(form, rate)
        system = System(lambda x: equation.constraints.project_(apply(x)), precondition, dots, not self._kernels.fused)
        goal = max(min(self._tolerance * reference / size, _LEAST_GAIN), 100 * torch.finfo(load.dtype).eps)
        change, applications, converged = conjugate_gradients(system, load / size, goal)
        if not converged:
            raise SolveError(f"the {equation.name} solve stalled after {applications} iterations")
        change = equation.space.index_map.ghost_update(change * size)
        if equation.components == 1:
            # What is left of the residual must add up to zero, or it would make some of the scalar.
            constant = project(equation.space.one)
            image = apply(constant)
            asked, given, response = dots((constant, load), (image, change), (constant, image))
            change = change + ((asked - given) / response).nan_to_num(0) * constant
        return change, applications

    def _preconditioner(self, form: Transport, rate: float) -> Map:
        basis = self.equation.basis
        reaction = form.reaction.abs()
        diffusivity = form.diffusivity
        if reaction.numel() > 1 or diffusivity.numel() > 1:
            at_points = torch.stack(torch.broadcast_tensors(reaction, diffusivity, basis.points.weights)[:2])
            reaction, diffusivity = (basis.integrate(Integrand(at_points)) * self._inverse_mass).abs()
        elif self.separable and float(diffusivity) * self._stiffest > _STIFF * rate:
            return partial(_diagonalised, self.separable, rate + reaction, diffusivity)
        inverse = self._inverse_mass / (rate + reaction + diffusivity * self.stiffness)
        return lambda load: self.equation.constraints.turn_(inverse * load)

    def _action(self, form: Transport, others: list[FormOperator]) -> Map:
        """Autograd can look only into the operators of torch."""
        equation = self.equation
        cells: Operator
        if torch.is_grad_enabled():
            cells = FormOperator(form, equation.basis, equation.components)
        else:
            cells = self._kernels.operator(form, self._kernels.full)
        return lambda x: equation.space.index_map.halo_sum(sum((each.share(x) for each in others), cells.share(x)))


def _diagonalised(
    solvers: list[FastDiagonalisation], mass_factor: Tensor | float, diffusivity: Tensor | float, load: Tensor
) -> Tensor:
    return torch.cat([solve(rows, mass_factor, diffusivity) for solve, rows in zip(solvers, load.chunk(len(solvers)))])


@torch.no_grad()
def _separable(
    equation: TransportEquation, mass: Tensor, extrusion: Extrusion, dtype: torch.dtype
) -> list[FastDiagonalisation] | None:
    """None if the boundary conditions do not separate."""
    free = equation.constraints.free
    if equation.constraints.oblique is not None or not free.any(1).all():
        return None
    stiffnesses = [factor.stiffness for factor in extrusion.factors]
    masses = [np.diag(factor.lumped_mass) for factor in extrusion.factors]
    masks = free[:1] if (free == free[:1]).all() else free
    solvers = [
        FastDiagonalisation(stiffnesses, masses, extrusion.free(mask), extrusion.places, dtype) for mask in masks
    ]
    return solvers if inverts(partial(_diagonalised, solvers, 1.0, 0.0), (mass * free).mul, free) else None
