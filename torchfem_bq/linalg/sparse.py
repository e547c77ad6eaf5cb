"""Sparse matrices in CSR form with int32 indices, which torch multiplies several times faster than int64."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError
from torchfem_bq.linalg.scatter import Scatter


class Pattern:
    """The entries that cell matrices touch, found once. `rows` is (m, cells) and `columns` is (n, cells).

    `positions`, (m, n, cells), is the place of each entry of each cell matrix among the stored values.
    """

    def __init__(self, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> None:
        self.shape = shape
        keys, self.positions = torch.unique(rows[:, None] * shape[1] + columns[None], return_inverse=True)
        if len(keys) >= 2**31:
            raise InputError(f"a matrix of {len(keys):,} entries is too large for 32-bit indices: use a coarser mesh")
        self.columns = (keys % shape[1]).int()
        self.starts = torch.searchsorted(keys, torch.arange(shape[0] + 1, device=keys.device) * shape[1]).int()
        self.sum = Scatter(self.positions, len(keys))

    def matrix(self, cell_matrices: Tensor) -> Tensor:
        """The sum of the cell matrices, (m, n, cells)."""
        return csr(self.starts, self.columns, self.sum(cell_matrices), self.shape)


def csr(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(starts, columns, values, shape, device=values.device, check_invariants=False)


def to_scipy(matrix: Tensor) -> Any:
    parts = (matrix.values(), matrix.col_indices(), matrix.crow_indices())
    return scipy.sparse.csr_array(tuple(part.cpu().numpy() for part in parts), shape=tuple(matrix.shape), dtype=float)


def from_scipy(matrix: Any, like: Tensor) -> Tensor:
    """A SciPy matrix on the device and in the dtype of `like`."""
    matrix = scipy.sparse.csr_array(matrix)
    matrix.sort_indices()
    starts, columns = (torch.tensor(a.astype(np.int32), device=like.device) for a in (matrix.indptr, matrix.indices))
    return csr(starts, columns, torch.tensor(matrix.data, dtype=like.dtype, device=like.device), matrix.shape)
