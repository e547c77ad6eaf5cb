"""Algebraic multigrid. PyAMG chooses the levels; the cycle runs on tensors, on any device."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyamg
import scipy.sparse
import torch
from scipy.sparse.linalg import eigsh
from torch import Tensor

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
    """One V-cycle in float32 for a symmetric positive definite SciPy matrix: a preconditioner for conjugate gradients."""

    def __init__(self, matrix: Any, like: Tensor) -> None:
        self._unit = float(matrix.diagonal().mean())
        matrix = scipy.sparse.csr_array(matrix / self._unit)
        matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        # Stretched hexahedra have large positive couplings, which must not count as strong.
        strength = ("classical", {"theta": 0.3, "norm": "min"})
        *levels, coarsest = pyamg.ruge_stuben_solver(matrix, strength=strength, max_coarse=_COARSEST).levels
        like = like.new_empty(0, dtype=torch.float32)
        self._levels = [
            _Level(
                from_scipy(level.A, like), _steps(level.A, like), from_scipy(level.R, like), from_scipy(level.P, like)
            )
            for level in levels
        ]
        self._inverse = torch.as_tensor(np.linalg.inv(coarsest.A.toarray()), dtype=like.dtype, device=like.device)

    def __call__(self, rhs: Tensor) -> Tensor:
        return self._cycle(rhs.flatten().to(self._inverse.dtype), 0).view_as(rhs).to(rhs.dtype) / self._unit

    def _cycle(self, rhs: Tensor, depth: int) -> Tensor:
        if depth == len(self._levels):
            return self._inverse @ rhs
        level = self._levels[depth]
        x = level.steps[0] * rhs
        for step in level.steps[1:]:
            x.addcmul_(step, rhs - level.matrix @ x)
        x += level.prolongation @ self._cycle(level.restriction @ (rhs - level.matrix @ x), depth + 1)
        for step in level.steps:
            x.addcmul_(step, rhs - level.matrix @ x)
        return x


def _steps(matrix: Any, like: Tensor) -> tuple[Tensor, ...]:
    """Chebyshev's smoother of degree 2, as two Jacobi steps damped by the polynomial's roots."""
    scale = scipy.sparse.diags_array(matrix.diagonal() ** -0.5)
    start = np.random.default_rng(0).normal(size=matrix.shape[0])
    largest = 1.1 * eigsh(scale @ matrix @ scale, 1, which="LA", v0=start, tol=0.02, return_eigenvectors=False)[0]
    roots = largest * ((1 + _SMOOTHED) / 2 + (1 - _SMOOTHED) / 2 * np.array([0.5**0.5, -(0.5**0.5)]))
    return tuple(
        torch.as_tensor(1 / (root * matrix.diagonal()), dtype=like.dtype, device=like.device) for root in roots
    )
