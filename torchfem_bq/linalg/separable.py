"""Exact solves with Kronecker sums, by fast diagonalisation (Lynch, Rice and Thomas 1964)."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]

_SINGULAR = 1e-11  # of the largest eigenvalue


class FastDiagonalisation:
    """Solves (a M + b K) x = f on a grid of unknowns, for any numbers a and b.

    M is the Kronecker product of the `masses` of the grid's factors. K is the sum of the products in which one factor
    has its stiffness instead. `places` has each grid point's place in a vector. Unknowns that are not `free` stay 0.
    """

    def __init__(
        self,
        stiffnesses: Sequence[Array],
        masses: Sequence[Array],
        free: Sequence[np.ndarray],
        places: Tensor,
        dtype: torch.dtype,
    ) -> None:
        self._places = places.flatten()
        self._order = self._places.argsort()
        self._modes = []
        eigenvalues = np.zeros(())
        for stiffness, mass, kept in zip(stiffnesses, masses, free):
            values, vectors = scipy.linalg.eigh(stiffness[np.ix_(kept, kept)], mass[np.ix_(kept, kept)])
            modes = np.zeros((len(kept), len(values)))
            modes[kept] = vectors
            self._modes.append(torch.tensor(modes, dtype=dtype, device=places.device))
            eigenvalues = np.add.outer(eigenvalues, values)
        eigenvalues[eigenvalues < _SINGULAR * eigenvalues.max(initial=0)] = 0
        self._eigenvalues = torch.tensor(eigenvalues, dtype=dtype, device=places.device).flatten()

    def __call__(self, load: Tensor, mass_factor: Tensor | float, stiffness_factor: Tensor | float) -> Tensor:
        """For each row of `load`. Where the matrix is singular, the solution has none of its null space."""
        diagonal = (mass_factor + stiffness_factor * self._eigenvalues).to(self._eigenvalues).flatten()
        scale = load.abs().max() + torch.finfo(load.dtype).tiny  # so that nothing underflows in float32
        grid = (load / scale).to(diagonal).index_select(1, self._places)
        amplitudes = _along_each_axis(grid, self._modes) / torch.where(diagonal > 0, diagonal, torch.inf)
        solution = _along_each_axis(amplitudes, [modes.T for modes in self._modes])
        return solution.index_select(1, self._order).to(load) * scale


def _along_each_axis(values: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Each product takes the last axis to the front, so it is one of two plain matrices."""
    rows = len(values)
    for matrix in reversed(matrices):
        values = matrix.T @ values.reshape(-1, len(matrix)).T
    return values.reshape(-1, rows).T
