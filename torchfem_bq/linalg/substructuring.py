"""A direct solver for a team: each rank eliminates its own unknowns, and all solve for the common ones."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.linalg.direct import SymmetricFactor
from torchfem_bq.linalg.krylov import Map
from torchfem_bq.linalg.sharing import Sharing


def factored(matrix: Any, sharing: Sharing) -> Map:
    """The inverse of a symmetric positive definite SciPy matrix, of which `matrix` is this rank's share."""
    return SymmetricFactor(matrix) if sharing.team.size == 1 else _Substructures(matrix, sharing)


class _Substructures:
    """Every rank repeats the solve with the Schur complement, which is the one global problem. On the CPU."""

    def __init__(self, matrix: Any, sharing: Sharing) -> None:
        matrix, common = scipy.sparse.csr_array(matrix, dtype=np.float64), sharing.common.numpy()
        self._inner, self._rim = inner, rim = np.flatnonzero(~common), np.flatnonzero(common)
        self._owns = sharing.owns.numpy()[rim]
        self._interior, self._coupling = SymmetricFactor(matrix[inner][:, inner]), matrix[rim][:, inner]
        self._extension = self._interior.solve(self._coupling.T.toarray())
        complement = scipy.sparse.coo_array(matrix[rim][:, rim].toarray() - self._coupling @ self._extension)

        ids = sharing.ids[rim]
        everywhere = torch.cat(sharing.team.collect(ids)).unique()
        self._interface = Sharing(sharing.team, torch.searchsorted(everywhere, ids), len(everywhere))
        self._complement = SymmetricFactor(self._interface.assembled(complement))

    def __call__(self, rhs: Tensor) -> Tensor:
        load, interface = rhs.flatten().double().numpy(), self._interface
        inside, share, places = (
            self._interior.solve(load[self._inner]),
            np.zeros(interface.total),
            interface.ids.numpy(),
        )
        share[places] = self._owns * load[self._rim] - self._coupling @ inside
        rim = self._complement.solve(interface.team.sum(torch.from_numpy(share)).numpy())[places]
        solution = np.empty_like(load)
        solution[self._rim], solution[self._inner] = rim, inside - self._extension @ rim
        return torch.from_numpy(solution).to(rhs.dtype).view_as(rhs)
