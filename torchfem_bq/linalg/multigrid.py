"""Algebraic multigrid's cycle, which runs on tensors, on any device."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import eigsh
from torch import Tensor

from torchfem_bq.codegen.pointwise import as_dense, pointwise
from torchfem_bq.codegen.products import product
from torchfem_bq.codegen.sparse import Mapped, SparseMap
from torchfem_bq.linalg.coarsening import hierarchy
from torchfem_bq.linalg.krylov import Map
from torchfem_bq.linalg.sparse import sparse_map
from torchfem_bq.parallel.index_map import IndexMap

_COARSEST = 400  # unknowns, which a dense inverse solves
LARGEST_REPEATED = 5_000  # unknowns of a level that every rank works on whole, which saves its messages
_SMOOTHED = 0.15  # the smoother damps eigenvalues from this fraction of the largest upward


@dataclass(frozen=True)
class _Level:
    """`matrix` is this rank's share. `gather` makes a vector of the next level from the ranks' restricted shares."""

    index_map: IndexMap
    matrix: SparseMap
    steps: tuple[Tensor, ...]
    restriction: SparseMap
    prolongation: SparseMap
    gather: Map

    def product(self, x: Tensor) -> Tensor | Mapped:
        """With the whole matrix."""
        if self.index_map.communicator.size == 1:
            return self.matrix(x)
        return self.index_map.halo_sum(as_dense(self.matrix(x)))


class Multigrid:
    """One V-cycle in `dtype` for a SciPy matrix with a positive definite symmetric part, which chooses the levels.

    Each level is partly upwinded, which suits the convection of a time step. With the unknowns' `positions`, (dim,
    unknowns), it also suits elements of a higher degree on thin cells. The `coarsest` level has at most that many
    unknowns. It is inverted, unless `factor` makes a solver for it. The others get some `sweeps` before and after it.

    With `index_map`, the matrix is this rank's share. All ranks find the same levels from the whole matrix, and each
    keeps what its own unknowns reach of the large ones.
    """

    def __init__(
        self,
        matrix: Any,
        like: Tensor,
        coarsest: int = _COARSEST,
        factor: Callable[[Any], Map] | None = None,
        index_map: IndexMap | None = None,
        positions: Tensor | None = None,
        sweeps: int = 2,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        index_map = index_map or IndexMap.serial(matrix.shape[0], like.device)
        communicator = index_map.communicator
        whole = index_map.assembled(matrix)
        self._unit = float(whole.diagonal().mean())
        places = None if positions is None else index_map.gathered(positions, everywhere=True).cpu().numpy()
        matrices, prolongations = hierarchy(whole / self._unit, places, coarsest)
        like = like.new_empty(0, dtype=dtype)
        self._dtype = dtype
        self._levels = []
        for whole, prolongation in zip(matrices, prolongations):
            steps = tuple(step[index_map.ids] for step in _steps(whole, sweeps, like))
            reach = prolongation[index_map.ids.cpu().numpy()]
            size = reach.shape[1]
            below = IndexMap.serial(size, like.device)
            gather: Map = index_map.communicator.sum
            if index_map.communicator.size > 1 and size > LARGEST_REPEATED and prolongation is not prolongations[-1]:
                ids = np.unique(reach.indices)
                below = IndexMap(communicator, torch.tensor(ids, dtype=torch.int64, device=like.device), size)
                reach = reach[:, ids]
                gather = below.halo_sum
            transfers = sparse_map(reach.T, like), sparse_map(reach, like)
            self._levels.append(_Level(index_map, sparse_map(index_map.share(whole), like), steps, *transfers, gather))
            index_map = below
        whole = matrices[-1]
        whole.sort_indices()
        inverse = factor(whole) if factor else _dense_inverse(whole, like)
        self._coarse = index_map.repeated(inverse)

    def __call__(self, rhs: Tensor) -> Tensor:
        return self._cycle(rhs.reshape(1, -1).to(self._dtype), 0).view_as(rhs).to(rhs.dtype) / self._unit

    def _cycle(self, rhs: Tensor, depth: int) -> Tensor:
        if depth == len(self._levels):
            return self._coarse(rhs[0])[None]
        level = self._levels[depth]
        x = level.steps[0] * rhs
        for step in level.steps[1:]:
            x = _smoothed(x, step, rhs, level.product(x))
        left = _difference(level.index_map.owned(rhs), level.matrix(x))
        below = self._cycle(level.gather(as_dense(level.restriction(left))), depth + 1)
        x = _corrected(x, level.prolongation(below))
        for step in level.steps:
            x = _smoothed(x, step, rhs, level.product(x))
        return x


def _dense_inverse(matrix: Any, like: Tensor) -> Map:
    transposed = like.new_tensor(np.linalg.inv(matrix.T.toarray())).contiguous()
    return lambda rhs: product(rhs[None], transposed)[0]


@pointwise
def _smoothed(x: Any, step: Any, rhs: Any, image: Any) -> Any:
    return x + step * (rhs - image)


@pointwise
def _difference(rhs: Any, image: Any) -> Any:
    return rhs - image


@pointwise
def _corrected(x: Any, correction: Any) -> Any:
    return x + correction


def _steps(whole: Any, sweeps: int, like: Tensor) -> tuple[Tensor, ...]:
    """Chebyshev's smoother, as so many Jacobi steps damped by the polynomial's roots.

    These are for the symmetric part. The row sums of the skew part damp the steps further, or convection would make
    them diverge.
    """
    matrix = (whole + whole.T) / 2
    skew = abs(whole - matrix).sum(1)
    diagonal = matrix.diagonal()
    scale = scipy.sparse.diags_array(diagonal**-0.5)
    start = np.random.default_rng(0).normal(size=matrix.shape[0])
    largest = 1.1 * eigsh(scale @ matrix @ scale, 1, which="LA", v0=start, tol=0.02, return_eigenvectors=False)[0]
    unit_roots = np.cos(np.pi * (np.arange(sweeps) + 0.5) / sweeps)
    roots = largest * ((1 + _SMOOTHED) / 2 + (1 - _SMOOTHED) / 2 * unit_roots)
    return tuple(like.new_tensor(1 / (root * diagonal + skew)) for root in roots)
