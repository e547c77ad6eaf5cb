"""The exact projection: B M^-1 B^T potential = -B u, for the divergence B and the lumped mass M.

With the Laplacian in the place of that matrix, some divergence would remain, and explicit convection would blow up.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.exceptions import SolveError
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.extrusion import Extrusion, Factor
from torchfem_bq.fem.low_order import low_order_laplacian
from torchfem_bq.flow.model import Model
from torchfem_bq.linalg.adjoint import symmetric
from torchfem_bq.linalg.krylov import NOTHING, System, conjugate_gradients
from torchfem_bq.linalg.multigrid import Multigrid
from torchfem_bq.linalg.separable import FastDiagonalisation
from torchfem_bq.mesh.reference import Array
from torchfem_bq.solvers.levels import volumes
from torchfem_bq.solvers.transient.explicit.exactness import inverts

_LEAST_GAIN = 0.01  # of the divergence, in every projection


class Projected(NamedTuple):
    """A `velocity` without divergence, the `potential` whose gradient it has lost, and the `divergence` that it had."""

    velocity: Tensor
    potential: Tensor
    divergence: Tensor


class Projection:
    """`exact` solves by fast diagonalisation, where that can be. Otherwise the last solve took so many `iterations`."""

    def __init__(self, model: Model, velocities: Extrusion | None, tolerance: float, dtype: torch.dtype) -> None:
        self._model = model
        self._tolerance = tolerance
        mass = model.cached(volumes, "velocity")
        self._inverse_mass = torch.where(mass > 0, 1 / mass, 0)
        weights = model.cached(volumes, "pressure")
        self._inverse_volumes = torch.where(weights > 0, 1 / weights, 0)
        self._levels = model.pressure_levels()
        self.iterations = 0
        self.exact = self._separable(velocities, dtype) if velocities else None
        if not self.exact:
            index_map = model.continuity.space.index_map
            multigrid = Multigrid(self._laplacian(), mass, index_map=index_map)
            self._system = System(self._apply, multigrid, index_map.dots, not mass.is_cpu)

    def __call__(self, velocity: Tensor) -> Projected:
        load = -self._levels.balanced(self._divergence(velocity))
        if self.exact:
            potential = symmetric(self._diagonalised)(load)
        elif torch.is_grad_enabled():
            potential = symmetric(self._iterate)(load)
        else:
            potential = self._iterate(load, self._negligible(velocity))
        potential = potential - self._levels.mean(potential)
        return Projected(velocity + self._minus_gradient(potential), potential, -load * self._inverse_volumes)

    def gradient_load(self, pressure: Tensor) -> Tensor:
        """(p, div v) for every v."""
        basis = self._model.momentum.basis
        return basis.scatter(basis.local_pressure_load(self._model.continuity.basis.values(pressure)))

    def _divergence(self, velocity: Tensor) -> Tensor:
        basis = self._model.momentum.basis
        return self._model.continuity.basis.integrate(Integrand(basis.local_divergence(basis.gather(velocity))))

    def _minus_gradient(self, potential: Tensor) -> Tensor:
        return self._model.momentum.constraints.project(self._inverse_mass * self.gradient_load(potential))

    def _apply(self, potential: Tensor) -> Tensor:
        return self._levels.balanced(self._divergence(self._minus_gradient(potential)))

    def _diagonalised(self, load: Tensor) -> Tensor:
        assert self.exact is not None
        return self.exact(load, 0.0, 1.0)

    def _negligible(self, velocity: Tensor) -> float:
        """The norm of a load that stands for a divergence of the tolerance times the speed over the domain's width."""
        model = self._model
        speed = model.mesh.communicator.max(velocity.abs().max())
        size = self._system.norm(model.cached(volumes, "pressure"))
        return float(self._tolerance * speed / model.mesh.extent.min() * size)

    @torch.no_grad()
    def _iterate(self, load: Tensor, goal: float | None = None) -> Tensor:
        size = float(self._system.norm(load))
        if not math.isfinite(size):
            raise SolveError("the velocity is no longer finite")
        if size < NOTHING:
            return torch.zeros_like(load)
        aim = self._tolerance if goal is None else min(goal / size, _LEAST_GAIN)
        rhs = self._levels.balanced(load / size) * self._model.continuity.one
        potential, self.iterations, converged = conjugate_gradients(
            self._system, rhs, max(aim, 1e3 * torch.finfo(load.dtype).eps)
        )
        if not converged:
            raise SolveError(f"the pressure solve stalled after {self.iterations} iterations")
        return self._model.continuity.space.index_map.ghost_update(potential * size)

    def _laplacian(self) -> Any:
        """The preconditioner's matrix. The pressure is held on an outflow, and at one node of each closed part."""
        model = self._model
        matrix = low_order_laplacian(model.continuity.basis)
        held = self._levels.first_nodes.index_fill(
            0, model.continuity.space.nodes_on(model.momentum.outflow_facets), True
        )
        diagonal = matrix.diagonal()
        return matrix + scipy.sparse.diags_array(np.where(diagonal > 0, diagonal * held.cpu().numpy(), diagonal.mean()))

    @torch.no_grad()
    def _separable(self, velocities: Extrusion, dtype: torch.dtype) -> FastDiagonalisation | None:
        model = self._model
        pressures = Extrusion.of(model.continuity.basis)
        if pressures is None or [each.axes for each in pressures.factors] != [each.axes for each in velocities.factors]:
            return None
        free = [velocities.free(mask) for mask in model.momentum.constraints.free]
        stiffnesses = []
        masses = []
        for place, (pressure, velocity) in enumerate(zip(pressures.factors, velocities.factors)):
            along = zip(velocity.axes, velocity.gradients)
            stiffnesses.append(
                np.sum([_square(pressure, velocity, each, free[axis][place]) for axis, each in along], 0)
            )
            across = next(axis for axis in range(model.mesh.dim) if axis not in velocity.axes)
            masses.append(_square(pressure, velocity, velocity.values, free[across][place]))
        everywhere = [np.ones(len(mass), bool) for mass in masses]
        try:
            solver = FastDiagonalisation(stiffnesses, masses, everywhere, pressures.places, dtype)
        except np.linalg.LinAlgError:  # A single cell between two walls has more pressures than velocities.
            return None
        return solver if inverts(lambda load: solver(load, 0.0, 1.0), self._apply, model.continuity.one) else None


def _square(pressure: Factor, velocity: Factor, functions: Array, free: np.ndarray) -> Array:
    """C M^-1 C^T on one factor, where C tests some `functions` of the velocity by the pressure's."""
    tested = pressure.products(pressure.values, velocity, functions)
    return (tested * (free / velocity.lumped_mass)) @ tested.T
