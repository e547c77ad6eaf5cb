"""Algebraic multigrid. PyAMG chooses the levels; the cycle runs on tensors, on any device."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyamg
import scipy.sparse
import torch
from scipy.sparse.linalg import eigsh
from torch import Tensor

from torchfem_bq.linalg.krylov import Map
from torchfem_bq.linalg.sparse import from_scipy

_COARSEST = 400  # unknowns, which a dense inverse solves
_SMOOTHED = 0.15  # the smoother damps eigenvalues from this fraction of the largest upward


@dataclass(frozen=True)
class _Level:
    matrix: Tensor
    steps: tuple[Tensor, ...]
    restriction: Tensor
    prolongation: Tensor


class Multigrid:
    """One V-cycle in float32 for a SciPy matrix with a positive definite symmetric part, which chooses the levels.

    The `coarsest` level has at most that many unknowns. It is inverted, unless `factor` makes a solver for it.
    """

    def __init__(
        self, matrix: Any, like: Tensor, coarsest: int = _COARSEST, factor: Callable[[Any], Map] | None = None
    ) -> None:
        self._unit = float(matrix.diagonal().mean())
        matrix = scipy.sparse.csr_array(matrix / self._unit)
        symmetric = scipy.sparse.csr_array((matrix + matrix.T) / 2)
        symmetric.indices, symmetric.indptr = symmetric.indices.astype(np.int32), symmetric.indptr.astype(np.int32)
        # Stretched hexahedra have large positive couplings, which must not count as strong.
        strength = ("classical", {"theta": 0.3, "norm": "min"})
        like, self._levels = like.new_empty(0, dtype=torch.float32), []
        for level in pyamg.ruge_stuben_solver(symmetric, strength=strength, max_coarse=coarsest).levels[:-1]:
            transfers = from_scipy(level.R, like), from_scipy(level.P, like)
            self._levels.append(
                _Level(from_scipy(matrix, like), _steps(level.A, abs(matrix - level.A).sum(1), like), *transfers)
            )
            matrix = scipy.sparse.csr_array(level.R @ matrix @ level.P)
        matrix.sort_indices()
        self._coarse: Map = factor(matrix) if factor else like.new_tensor(np.linalg.inv(matrix.toarray())).mv

    def __call__(self, rhs: Tensor) -> Tensor:
        return self._cycle(rhs.flatten().float(), 0).view_as(rhs).to(rhs.dtype) / self._unit

    def _cycle(self, rhs: Tensor, depth: int) -> Tensor:
        if depth == len(self._levels):
            return self._coarse(rhs)
        level = self._levels[depth]
        x = level.steps[0] * rhs
        for step in level.steps[1:]:
            x.addcmul_(step, rhs - level.matrix @ x)
        x += level.prolongation @ self._cycle(level.restriction @ (rhs - level.matrix @ x), depth + 1)
        for step in level.steps:
            x.addcmul_(step, rhs - level.matrix @ x)
        return x


def _steps(matrix: Any, skew: np.ndarray, like: Tensor) -> tuple[Tensor, ...]:
    """Chebyshev's smoother of degree 2, as two Jacobi steps damped by the polynomial's roots.

    `matrix` is the symmetric part. The row sums of the `skew` part damp the steps further, or convection would
    make them diverge.
    """
    scale = scipy.sparse.diags_array(matrix.diagonal() ** -0.5)
    start = np.random.default_rng(0).normal(size=matrix.shape[0])
    largest = 1.1 * eigsh(scale @ matrix @ scale, 1, which="LA", v0=start, tol=0.02, return_eigenvectors=False)[0]
    roots = largest * ((1 + _SMOOTHED) / 2 + (1 - _SMOOTHED) / 2 * np.array([0.5**0.5, -(0.5**0.5)]))
    return tuple(
        torch.as_tensor(1 / (root * matrix.diagonal() + skew), dtype=like.dtype, device=like.device) for root in roots
    )
