"""The exact projection: B M^-1 B^T potential = -B u, for the divergence B and the lumped mass M.

With the Laplacian in the place of that matrix, some divergence would remain, and explicit convection would blow up.
"""

from functools import partial
from typing import Any, NamedTuple

import scipy.sparse
import torch
from torch import Tensor

from timestepping.arithmetic import is_finite, larger, smaller
from torchfem_bq.base.exceptions import SolveError
from torchfem_bq.codegen.pointwise import largest_magnitudes, multiply_subtract, pointwise, times
from torchfem_bq.fem.extrusion import Extrusion
from torchfem_bq.fem.low_order import low_order_laplacian
from torchfem_bq.flow.model import Model
from torchfem_bq.kernels.choice import Kernels
from torchfem_bq.linalg.adjoint import linear
from torchfem_bq.linalg.conjugate_gradients import SymmetricSystem
from torchfem_bq.linalg.krylov import NOTHING
from torchfem_bq.linalg.multigrid import Multigrid
from torchfem_bq.replay.numbers import value_of
from torchfem_bq.solvers.levels import volumes
from torchfem_bq.solvers.transient.divergence import Divergence
from torchfem_bq.solvers.transient.separable import separable_projection

_ROUNDING = 30  # times eps: what rounding leaves of the divergence of a velocity that has none
_LEAST_GAIN = 0.01  # of the divergence, in every projection


class Projected(NamedTuple):
    """A `velocity` without divergence, the change in the `pressure` that goes with it, and the solve's solution."""

    velocity: Tensor
    pressure: Tensor
    minus_potential: Tensor


class Projection:
    """`exact` solves by fast diagonalisation, where that can be.

    Otherwise the last solve that was not replayed took so many `iterations`.
    """

    def __init__(self, model: Model, kernels: Kernels, velocities: Extrusion | None, tolerance: float) -> None:
        self._model = model
        self._tolerance = tolerance
        self.divergence = Divergence(model, kernels)
        mass = model.cached(volumes, "velocity")
        self._inverse_mass = torch.where(mass > 0, model.momentum.constraints.free / mass, 0)
        weights = model.cached(volumes, "pressure")
        self._inverse_volumes = torch.where(weights > 0, 1 / weights, 0)
        self._levels = model.pressure_levels()
        self.iterations = 0
        # The solves are for small corrections, so they need few digits, unless the cells are very long and thin.
        dtypes = dict.fromkeys([kernels.fast if tolerance >= 1e-8 else kernels.full, kernels.full])
        solvers = (separable_projection(model, velocities, self._apply, dtype) for dtype in dtypes if velocities)
        self.exact = next(filter(None, solvers), None)
        if not self.exact:
            index_map = model.continuity.space.index_map
            multigrid = Multigrid(self._laplacian(), mass, index_map=index_map)
            self._system = SymmetricSystem(
                lambda p: index_map.owned(self._apply(p)), index_map, multigrid, asynchronous=kernels.asynchronous
            )
            self._unit_load = self._norm(weights) / float(model.mesh.extent.min())

    def __call__(
        self,
        velocity: Tensor,
        rate: Tensor | float = 1.0,
        drag: Tensor | float = 0.0,
        viscosity: Tensor | float = 0.0,
        known: Tensor | None = None,
    ) -> Projected:
        """The pressure gains `(rate + drag) * potential - viscosity * div`, if the velocity loses grad potential.

        The solution of the solve may be `known`.
        """
        divergence = self.divergence(velocity)
        if self.exact:
            minus_potential = linear(self.exact if known is None else lambda _: known, self.exact, divergence)
        elif known is not None:
            minus_potential = linear(lambda _: known, self._iterate, self._levels.balanced(divergence))
        else:
            drifting = self._model.momentum.without_stream(velocity.detach())
            scale, whole = self._scales(drifting, velocity.detach())
            forward = partial(self._iterate, scale=scale, whole=whole)
            minus_potential = linear(forward, self._iterate, self._levels.balanced(divergence))
        communicator = self._model.mesh.communicator
        with communicator.postponed():
            force = self.divergence.transposed_operand(minus_potential)
        pressure = _increment(rate, drag, minus_potential, viscosity, divergence, self._inverse_volumes)
        pressure = self._levels.centred(pressure)
        communicator.complete()
        return Projected(
            self._turned(multiply_subtract(self._inverse_mass, force, velocity), velocity), pressure, minus_potential
        )

    def _turned(self, corrected: Tensor, velocity: Tensor) -> Tensor:
        constraints = self._model.momentum.constraints
        return corrected if constraints.oblique is None else velocity + constraints.turn_(corrected - velocity)

    def _apply(self, potential: Tensor) -> Tensor:
        velocity = self._model.momentum.constraints.turn_(
            times(self._inverse_mass, self.divergence.transposed_operand(potential))
        )
        return self._levels.balanced(self.divergence(velocity))

    def _norm(self, load: Tensor) -> float:
        return self._system.index_map.dots((load, load)).item() ** 0.5

    def _scales(self, *velocities: Tensor) -> list[float]:
        """For each velocity, the norm of a load that stands for a divergence of its speed over the domain's width."""
        speeds = self._model.mesh.communicator.max(largest_magnitudes(velocities))
        return [speed * self._unit_load for speed in speeds.tolist()]

    @torch.no_grad()
    def _iterate(self, load: Tensor, scale: float = 0.0, whole: float = 0.0) -> Tensor:
        """To the tolerance times a `scale`, or else times the load. What rounding leaves of the `whole` is no load."""
        size = self._norm(load)
        eps = torch.finfo(load.dtype).eps
        rounding = _ROUNDING * eps * whole
        if not is_finite(size):
            raise SolveError("the velocity is no longer finite")
        if size < NOTHING + rounding:
            return torch.zeros_like(load)
        aim = smaller(self._tolerance * scale / size, _LEAST_GAIN) if scale else self._tolerance
        rhs = self._levels.balanced(load / size) * self._model.continuity.one
        result = self._system.solve(rhs, larger(aim, rounding / size, 1e3 * eps))
        self.iterations = value_of(result.iterations)
        if not result.converged:
            raise SolveError(f"the pressure solve stalled after {self.iterations} iterations")
        return result.solution * size

    def _laplacian(self) -> Any:
        """The preconditioner's matrix. The pressure is held on an outflow, and at one node of each closed part."""
        model = self._model
        matrix = low_order_laplacian(model.continuity.basis)
        held = self._levels.first_nodes.index_fill(
            0, model.continuity.space.nodes_on(model.momentum.outflow_facets), True
        )
        index_map = model.continuity.space.index_map
        diagonal = index_map.halo_sum(model.mesh.tensor(matrix.diagonal()))
        in_solids = model.mesh.communicator.max(diagonal.mean())
        added = index_map.owned(torch.where(diagonal > 0, diagonal * held, in_solids))
        return matrix + scipy.sparse.diags_array(added.cpu().double().numpy())


@pointwise
def _increment(
    rate: Any, drag: Any, minus_potential: Any, viscosity: Any, divergence: Any, inverse_volumes: Any
) -> Any:
    return -((rate + drag) * minus_potential + viscosity * divergence * inverse_volumes)
