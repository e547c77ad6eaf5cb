"""The solves in the pressure space: the Poisson problem of the projection, and the L2 projection."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.exceptions import SolveError
from torchfem_bq.fem.operator import FormOperator
from torchfem_bq.flow.forms import laplacian, mass, pressure_load
from torchfem_bq.flow.model import Model
from torchfem_bq.linalg.adjoint import linear, symmetric
from torchfem_bq.linalg.krylov import Map, System, conjugate_gradients
from torchfem_bq.linalg.multigrid import Multigrid
from torchfem_bq.linalg.sparse import from_scipy, to_scipy
from torchfem_bq.linalg.substructuring import factored
from torchfem_bq.parallel.index_map import IndexMap

# Unknowns up to which a kept factor is faster than multigrid, its set-up included, by dimension.
_LARGEST_FACTORED = {2: 300_000, 3: 12_000}


class PressureSolver:
    """The matrices of the pressure space, which never change. In a closed part the pressure has mean zero."""

    def __init__(self, model: Model, tolerance: float, on_cpu: bool) -> None:
        basis = model.continuity.basis
        dim = model.mesh.dim
        self._dim = dim
        self._velocities = model.momentum.space.index_map
        self._index_map = index_map = basis.space.index_map
        self._gradient = FormOperator(partial(pressure_load, dim=dim), basis, test=model.momentum.basis).matrix()
        self._divergence = from_scipy(to_scipy(self._gradient).T, model.mesh.points)
        masses = FormOperator(mass, basis).matrix()
        like = model.continuity.one
        self._levels = model.pressure_levels()
        # A rank keeps a dense column for each unknown that it shares, so factors pay for fewer unknowns there.
        largest = _LARGEST_FACTORED[dim] if index_map.communicator.size == 1 else _LARGEST_FACTORED[3]
        direct = on_cpu and index_map.total <= largest

        def solver(name: str, matrix: Any, preconditioner: Callable[..., Map]) -> Map:
            if direct:
                return symmetric(factored(matrix, index_map))
            stored = from_scipy(matrix, like)
            precondition = preconditioner(matrix, like, index_map=index_map)
            system = System(lambda p: index_map.halo_sum(stored @ p[0])[None], precondition, index_map.dots, not on_cpu)
            accuracy = max(tolerance, 100 * torch.finfo(like.dtype).eps)
            return symmetric(partial(self._iterate, name, system, accuracy))

        self.iterations: dict[str, int] = {}
        self._mass = solver("projection", _restricted(to_scipy(masses), like), _jacobi)

        # A closed part leaves the constant open. Holding one node fixes it, and changes nothing else, because the
        # right-hand side is made to sum to zero.
        self._unknown = like.index_fill(1, basis.space.nodes_on(model.momentum.outflow_facets), 0)
        self._free = self._unknown * ~self._levels.first_nodes
        stiffness = to_scipy(FormOperator(laplacian, basis).matrix())
        self._poisson = solver("pressure", _restricted(stiffness, self._free), Multigrid)

    def divergence(self, velocity: Tensor) -> Tensor:
        """(div u, q) for every q."""
        return self._index_map.halo_sum(linear(self._divergence.mv, self._gradient.mv, velocity.flatten()))[None]

    def gradient_load(self, pressure: Tensor) -> Tensor:
        """(p, div v) for every v."""
        return self._velocities.halo_sum(
            linear(self._gradient.mv, self._divergence.mv, pressure[0]).view(self._dim, -1)
        )

    def solvable(self, load: Tensor) -> Tensor:
        """The part of a load that the Poisson problem can answer."""
        return self._levels.balanced(load) * self._unknown

    def poisson(self, load: Tensor) -> Tensor:
        """Solve (grad p, grad q) = load, with p = 0 on outflow boundaries."""
        return self.normalised(self._poisson(self.solvable(load) * self._free))

    def projection(self, load: Tensor) -> Tensor:
        """Solve (p, q) = load."""
        return self.normalised(self._mass(load))

    def normalised(self, pressure: Tensor) -> Tensor:
        return pressure - self._levels.mean(pressure)

    def _iterate(self, name: str, system: System, tolerance: float, load: Tensor) -> Tensor:
        size = system.norm(load).clamp(min=torch.finfo(load.dtype).tiny)
        solution, self.iterations[name], converged = conjugate_gradients(system, load / size, tolerance)
        if not converged:
            raise SolveError(f"the {name} solve stalled after {self.iterations[name]} iterations")
        return self._index_map.ghost_update(solution * size)


def _restricted(matrix: Any, free: Tensor) -> Any:
    """A SciPy matrix with only a positive diagonal in the rows and columns where `free` is 0."""
    keep = scipy.sparse.diags_array(free[0].cpu().double().numpy())
    diagonal = matrix.diagonal()
    held = scipy.sparse.diags_array((1 - keep.diagonal()) * np.where(diagonal > 0, diagonal, 1))
    return keep @ matrix @ keep + held


def _jacobi(matrix: Any, like: Tensor, index_map: IndexMap) -> Map:
    return (1 / index_map.halo_sum(torch.tensor(matrix.diagonal(), dtype=like.dtype, device=like.device))).mul
