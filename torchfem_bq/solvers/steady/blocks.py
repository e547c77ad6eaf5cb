"""A block-triangular preconditioner for flows too large to factorise whole."""

from collections.abc import Mapping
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
    """Temperature, then pressure, then each velocity component, each with the others' results so far.

    Scalar blocks get a multigrid cycle. The Schur complement is the least-squares commutator of Elman et al. 2006,
    which needs only the matrix, and so suits variable viscosity and porous drag as well.
    """

    def __init__(self, matrix: Any, spans: Mapping[str, slice], velocity: Unknowns) -> None:
        self._spans = spans
        self._scalars: list[tuple[slice, Any, Map]] = []
        if "T" in spans:
            self._heat = _cycle(matrix[spans["T"], spans["T"]])
        if "head" in spans:
            self._head_rows = matrix[spans["head"]]
            self._head = Factor(self._head_rows[:, spans["head"]])
        if "u" not in spans:
            return
        u, p = spans["u"], spans["p"]
        ends = np.cumsum([0, *(velocity.index >= 0).sum(1).tolist()])
        for span in map(slice, ends, ends[1:]):
            rows = matrix[span]
            self._scalars.append((span, rows, _cycle(rows[:, span])))
        weights = scipy.sparse.diags_array(1 / np.abs(matrix.diagonal()[u]))
        self._divergence, self._gradient = matrix[p, u] @ weights, weights @ matrix[u, p]
        laplacian = (matrix[p, u] @ self._gradient).tocsr()
        laplacian.sort_indices()
        self._poisson = Factor(laplacian)

    def __call__(self, rhs: Tensor) -> Tensor:
        b, x, spans = rhs[0].numpy(), np.zeros(rhs.shape[1]), self._spans

        def solve(inverse: Map, vector: np.ndarray) -> np.ndarray:
            return inverse(torch.from_numpy(vector)).numpy()

        if self._scalars:
            x[spans["u"]] = self._gradient @ solve(self._poisson, b[spans["p"]])
            commuted = np.concatenate([rows @ x for _, rows, _ in self._scalars])
            x[spans["u"]], x[spans["p"]] = 0, -solve(self._poisson, self._divergence @ commuted)
        if "T" in spans:
            x[spans["T"]] = solve(self._heat, b[spans["T"]])
        if "head" in spans:
            x[spans["head"]] = solve(self._head, b[spans["head"]] - self._head_rows @ x)
        for span, rows, cycle in self._scalars:
            x[span] = solve(cycle, b[span] - rows @ x)
        return torch.from_numpy(x)[None]


def _cycle(matrix: Any) -> Map:
    return Multigrid(matrix, torch.empty(0, device="cpu"), _COARSEST, Factor)
