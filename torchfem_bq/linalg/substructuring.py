"""A direct solver for several ranks: each eliminates its own unknowns, and all solve for the common ones."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.linalg.direct import SymmetricFactor
from torchfem_bq.linalg.krylov import Map
from torchfem_bq.parallel.index_map import IndexMap


def factored(matrix: Any, index_map: IndexMap) -> Map:
    """The inverse of a symmetric positive definite SciPy matrix, of which `matrix` is this rank's share."""
    return SymmetricFactor(matrix) if index_map.communicator.size == 1 else _Substructures(matrix, index_map)


class _Substructures:
    """Every rank repeats the solve with the Schur complement, which is the one global problem. On the CPU."""

    def __init__(self, matrix: Any, index_map: IndexMap) -> None:
        matrix = scipy.sparse.csr_array(matrix, dtype=np.float64)
        common = index_map.common.numpy()
        self._inner, self._rim = inner, rim = np.flatnonzero(~common), np.flatnonzero(common)
        self._owns = index_map.owns.numpy()[rim]
        self._interior = SymmetricFactor(matrix[inner][:, inner])
        self._coupling = matrix[rim][:, inner]
        self._extension = self._interior.solve(self._coupling.T.toarray())
        complement = scipy.sparse.coo_array(matrix[rim][:, rim].toarray() - self._coupling @ self._extension)

        self._interface = index_map.among(torch.from_numpy(rim))
        self._complement = SymmetricFactor(self._interface.assembled(complement))

    def __call__(self, rhs: Tensor) -> Tensor:
        load = rhs.flatten().double().numpy()
        interface = self._interface
        inside = self._interior.solve(load[self._inner])
        share = np.zeros(interface.total)
        places = interface.ids.numpy()
        share[places] = self._owns * load[self._rim] - self._coupling @ inside
        rim = self._complement.solve(interface.communicator.sum(torch.from_numpy(share)).numpy())[places]
        solution = np.empty_like(load)
        solution[self._rim] = rim
        solution[self._inner] = inside - self._extension @ rim
        return torch.from_numpy(solution).to(rhs.dtype).view_as(rhs)
