"""Sparse matrices in CSR form with int32 indices, which torch multiplies several times faster than int64."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.codegen.pointwise import is_tracked
from torchfem_bq.codegen.products import sparse_product
from torchfem_bq.codegen.sparse import SparseMap
from torchfem_bq.linalg.scatter import Scatter


class Pattern:
    """The entries that cell matrices touch, found once. `rows` is (m, cells) and `columns` is (n, cells).

    `positions`, (m, n, cells), is the place of each entry of each cell matrix among the stored values.
    """

    def __init__(self, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> None:
        self.shape = shape
        keys, self.positions = torch.unique(rows[:, None] * shape[1] + columns[None], return_inverse=True)
        _check_size(len(keys))
        self.columns = (keys % shape[1]).int()
        self.starts = torch.searchsorted(keys, torch.arange(shape[0] + 1, device=keys.device) * shape[1]).int()
        self.sum = Scatter(self.positions, len(keys))

    def rows(self) -> Tensor:
        """The row of each stored value."""
        places = torch.arange(len(self.columns), dtype=self.starts.dtype, device=self.starts.device)
        return torch.searchsorted(self.starts, places, right=True) - 1

    def matrix(self, cell_matrices: Tensor) -> Tensor:
        """The sum of the cell matrices, (m, n, cells)."""
        return csr(self.starts, self.columns, self.sum(cell_matrices), self.shape)


class BlockPattern:
    """The same for a square matrix that sums several blocks of cell matrices, each with its rows and columns.

    Rows and columns numbered -1 are left out. The diagonal is always present, and the pattern is symmetric.
    """

    def __init__(self, blocks: Sequence[tuple[Tensor, Tensor]], size: int) -> None:
        # A product of incidence matrices needs memory for the result only, where sorting needs it for every entry.
        rows, columns = (scipy.sparse.vstack([_incidence(pair[side], size) for pair in blocks]) for side in (0, 1))
        pattern = rows.T.tocsr() @ columns.tocsr()
        pattern = (pattern + pattern.T + scipy.sparse.eye_array(size, dtype=bool)).tocsr()
        _check_size(pattern.nnz)
        pattern.sort_indices()
        self.starts = pattern.indptr.astype(np.int32)
        self.columns = pattern.indices.astype(np.int32)
        places = scipy.sparse.csr_array((np.arange(pattern.nnz, dtype=np.int32), self.columns, self.starts))
        self._positions = []
        for row, column in blocks:
            positions = _positions(places, row.int().cpu().numpy(), column.int().cpu().numpy())
            self._positions.append(torch.from_numpy(positions).to(row.device).flatten())

    def sum(self, blocks: Iterable[Tensor]) -> Tensor:
        """The stored values."""
        total = None
        for positions, matrices in zip(self._positions, blocks, strict=True):
            total = matrices.new_zeros(len(self.columns) + 1) if total is None else total
            total.index_add_(0, positions, matrices.flatten())
        assert total is not None
        return total[:-1]


def _incidence(index: Tensor, size: int) -> Any:
    numbers = index.T.cpu().numpy()
    starts = np.concatenate([[0], (numbers >= 0).sum(1).cumsum()])
    return scipy.sparse.csr_array((np.ones(starts[-1], bool), numbers[numbers >= 0], starts), (len(numbers), size))


def _positions(places: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Where each entry of each cell matrix is stored. Those left out go one place past the end."""
    positions = np.empty((len(rows), *columns.shape), np.int32)
    # SciPy bisects the rows only if it is asked for a tenth of all entries at once.
    height = places.nnz // (8 * max(columns.size, 1)) + 1
    for first in range(0, len(rows) if positions.size else 0, height):
        i, j = np.broadcast_arrays(rows[first : first + height, None], columns)
        found = places[i.flatten(), j.flatten()].reshape(i.shape)
        positions[first : first + height] = np.where((i < 0) | (j < 0), places.nnz, found)
    return positions


def _check_size(entries: int) -> None:
    if entries >= 2**31 - 1:
        raise InputError(f"a matrix of {entries:,} entries is too large for 32-bit indices: use a coarser mesh")


def csr(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(starts, columns, values, shape, device=values.device, check_invariants=False)


def to_scipy(matrix: Tensor) -> Any:
    parts = (matrix.values(), matrix.col_indices(), matrix.crow_indices())
    return scipy.sparse.csr_array(tuple(part.cpu().numpy() for part in parts), shape=tuple(matrix.shape), dtype=float)


def sparse_map(matrix: Any, like: Tensor) -> SparseMap:
    """A SciPy matrix as a map of tensors with one row, on the device and in the dtype of `like`."""
    matrix = scipy.sparse.csr_array(matrix)
    matrix.sort_indices()
    starts, columns = (torch.tensor(a.astype(np.int32), device=like.device) for a in (matrix.indptr, matrix.indices))
    values = like.new_tensor(matrix.data)
    stored = csr(starts, columns, values, matrix.shape)

    def apply(x: Tensor) -> Tensor:
        if x.is_cpu and not is_tracked((x,)):
            return sparse_product(starts, columns, values, x[0])[None]
        return (stored @ x[0])[None]

    return SparseMap(starts, columns, values, apply)
