"""A block-triangular preconditioner for flows too large to factorise whole."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.fem.unknowns import Unknowns
from torchfem_bq.linalg.direct import Factor
from torchfem_bq.linalg.krylov import Map
from torchfem_bq.linalg.multigrid import Multigrid

# Coarser levels than this would be dominated by convection, which the smoother cannot handle, so they are factorised.
_COARSEST = 15_000


class BlockPreconditioner:
    """Pressure, scalars, any other field, then each velocity component, each with the others' results so far.

    Scalar blocks get a multigrid cycle. The Schur complement is the least-squares commutator of Elman et al. 2006,
    which needs only the matrix, and so suits variable viscosity and porous drag as well.
    """

    def __init__(self, matrix: Any, spans: Mapping[str, slice], velocity: Unknowns, scalars: Collection[str]) -> None:
        self._spans = spans
        self._stages: list[tuple[slice, Any, Map]] = []
        for name in sorted(spans.keys() - {"velocity", "pressure"}, key=lambda name: (name not in scalars, name)):
            rows = matrix[spans[name]]
            own = rows[:, spans[name]]
            self._stages.append((spans[name], rows, _cycle(own) if name in scalars else Factor(own)))
        self._components: list[tuple[slice, Any, Map]] = []
        if "velocity" not in spans or not velocity.count:
            return
        u = spans["velocity"]
        p = spans["pressure"]
        ends = np.cumsum([0, *(velocity.index >= 0).sum(1).tolist()])
        for span in map(slice, ends, ends[1:]):
            rows = matrix[span]
            self._components.append((span, rows, _cycle(rows[:, span])))
        weights = scipy.sparse.diags_array(1 / np.abs(matrix.diagonal()[u]))
        self._divergence = matrix[p, u] @ weights
        self._gradient = weights @ matrix[u, p]
        laplacian = (matrix[p, u] @ self._gradient).tocsr()
        laplacian.sort_indices()
        self._poisson = Factor(laplacian)

    def __call__(self, rhs: Tensor) -> Tensor:
        b = rhs[0].numpy()
        x = np.zeros(rhs.shape[1])
        spans = self._spans

        def solve(inverse: Map, vector: np.ndarray) -> np.ndarray:
            return inverse(torch.from_numpy(vector)).numpy()

        if self._components:
            x[spans["velocity"]] = self._gradient @ solve(self._poisson, b[spans["pressure"]])
            commuted = np.concatenate([rows @ x for _, rows, _ in self._components])
            x[spans["velocity"]] = 0
            x[spans["pressure"]] = -solve(self._poisson, self._divergence @ commuted)
        for span, rows, inverse in (*self._stages, *self._components):
            x[span] = solve(inverse, b[span] - rows @ x)
        return torch.from_numpy(x)[None]


def _cycle(matrix: Any) -> Map:
    return Multigrid(matrix, torch.empty(0, device="cpu"), _COARSEST, Factor)
