"""Exact solves with Kronecker sums, by fast diagonalisation (Lynch, Rice and Thomas 1964)."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfem_bq.codegen.pointwise import largest_magnitudes
from torchfem_bq.codegen.products import product
from torchfem_bq.parallel.index_map import IndexMap
from torchfem_bq.parallel.transposes import Transposes

Array = NDArray[np.float64]

_SINGULAR = 1e-14  # of a factor's largest eigenvalue
_ASYMMETRY = 1e-3  # of a matrix's largest entry. Rounding leaves less, and other boundary conditions make more.
_MOST_MODES = 6000  # of one eigenproblem, which takes a minute at this size


class Modes(NamedTuple):
    """The eigenvectors of a grid's factors, as columns.

    The `first` factor's are in classes, by their parities on the `orbits` of its nodes. `eigenvalues` has those of the
    whole grid, with one axis for all classes of the first factor, and one for each of the `others`.
    """

    orbits: np.ndarray
    first: Array
    others: list[Array]
    eigenvalues: Array

    @classmethod
    def of(
        cls,
        stiffnesses: Sequence[Any],
        masses: Sequence[Any],
        free: Sequence[np.ndarray],
        mirrors: Sequence[np.ndarray],
        singular: bool = False,
    ) -> "Modes | None":
        """None if a factor is too large, or its mass is singular, as where one cell has too many pressures.

        The matrices are sparse, and nodes that are not `free` stay 0. If the stiffness is known to be `singular`, each
        factor's lowest eigenvalue is 0, whatever rounding has made of it.

        `mirrors` are reflections of the first factor, as permutations of its nodes. Each that leaves the problem as it
        is splits that factor's modes into even and odd ones, which halves the work and the memory. Loads need no
        symmetry.
        """
        first, *others = zip(map(scipy.sparse.csr_array, stiffnesses), map(scipy.sparse.csr_array, masses), free)
        orbits = _orbits([each for each in mirrors if _is_symmetry(each, *first)], len(free[0]))
        if max(orbits.shape[1], *map(len, free[1:])) > _MOST_MODES:
            return None
        signs = scipy.linalg.hadamard(len(orbits))[:, :, None]
        try:
            classes = [_modes_of_parity(*first, orbits, each * _shares(orbits)) for each in signs]
            lines = [_modes(*factor) for factor in others]
        except np.linalg.LinAlgError:
            return None
        eigenvalues = _without_noise(np.concatenate([values for values, _ in classes]), singular)
        for values, _ in lines:
            eigenvalues = np.add.outer(eigenvalues, _without_noise(values, singular))
        return cls(orbits, np.stack([each for _, each in classes]), [each for _, each in lines], eigenvalues)


class FastDiagonalisation:
    """Solves (a M + b K) x = f on a grid of unknowns with these `modes`, for any numbers a and b.

    M is the Kronecker product of the factors' masses. K is the sum of the products in which one factor has its
    stiffness instead. `places` has each grid point's entry in the whole vector of an `index_map`.

    On several ranks, each transforms some copies of the first factor, and then some of its modes along the others.
    """

    def __init__(self, modes: Modes, places: Tensor, index_map: IndexMap, dtype: torch.dtype) -> None:
        def tensor(array: np.ndarray) -> Tensor:
            return torch.tensor(array, dtype=dtype, device=index_map.ids.device)

        self._communicator = index_map.communicator
        self._transposes = Transposes(index_map, places[torch.from_numpy(modes.orbits).flatten()].flatten(1))
        self._parities = tensor(scipy.linalg.hadamard(len(modes.orbits)))
        self._shares = tensor(_shares(modes.orbits))[:, None]
        self._first_modes = tensor(modes.first).contiguous()
        self._other_modes = list(map(tensor, modes.others))
        self._transposed_modes = [each.T.contiguous() for each in self._other_modes]
        self._eigenvalues = tensor(modes.eigenvalues[self._transposes.rows, None])
        self._inverse_eigenvalues = torch.where(self._eigenvalues > 0, 1 / self._eigenvalues, 0)

    def __call__(self, load: Tensor, factors: tuple[Tensor | float, Tensor | float] | None = None) -> Tensor:
        """For each row of `load`, with the `factors` a > 0 and b. Without them it inverts K but for its null space."""
        dtype = self._eigenvalues.dtype
        if load.dtype != dtype:
            largest = self._communicator.max(largest_magnitudes((load,)))[0]
            scale = largest + torch.finfo(load.dtype).tiny  # so that nothing underflows
            return self((load / scale).to(dtype), factors).to(load.dtype) * scale
        rows = len(load)
        transposes = self._transposes
        classes, size, _ = self._first_modes.shape
        own, _, *others = self._eigenvalues.shape
        grid = self._by_parity(transposes.columns_of(load).reshape(classes, size, -1))
        grid = product(self._first_modes.mT, grid * self._shares if classes > 1 else grid)
        grid = transposes.to_rows(grid.view(classes * size, rows, -1))
        amplitudes = _along_last_axes(grid, self._other_modes).view(own, rows, *others)
        if factors is None:
            amplitudes *= self._inverse_eigenvalues
        else:
            amplitudes /= factors[0] + factors[1] * self._eigenvalues
        grid = transposes.to_columns(_along_last_axes(amplitudes, self._transposed_modes).view(own, rows, -1))
        grid = self._by_parity(product(self._first_modes, grid.view(classes, size, -1)))
        return transposes.vector_of(grid.view(classes * size, rows, -1))

    def _by_parity(self, grid: Tensor) -> Tensor:
        """Between the values on the mirror images and their even and odd parts, either way."""
        return product(self._parities, grid.flatten(1)).view_as(grid) if len(grid) > 1 else grid


def _along_last_axes(values: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    for axis, matrix in enumerate(matrices):
        inner = math.prod(map(len, matrices[axis + 1 :]))
        if inner > 1:
            values = product(matrix.T, values.view(-1, len(matrix), inner))
        else:
            values = product(values.view(-1, len(matrix)), matrix)
    return values


def _without_noise(eigenvalues: Array, singular: bool) -> Array:
    """Those of one factor. A long thin domain has true ones that are tiny beside those of another factor."""
    lowest = np.nanmin(eigenvalues) if singular else -np.inf
    return np.where(eigenvalues > max(lowest, _SINGULAR * np.nanmax(eigenvalues, initial=0)), eigenvalues, 0)


def _modes(stiffness: Any, mass: Any, free: np.ndarray) -> tuple[Array, Array]:
    """The eigenvalues, and the eigenvectors as columns. For each node that is not free, they are NaN and 0."""
    values = np.full(len(free), np.nan)
    modes = np.zeros((len(free), len(free)))
    if free.any():
        pencil = (matrix[free][:, free].toarray() for matrix in (stiffness, mass))
        values[free], modes[np.ix_(free, free)] = scipy.linalg.eigh(*pencil)
    return values, modes


def _modes_of_parity(
    stiffness: Any, mass: Any, free: np.ndarray, orbits: np.ndarray, entries: Array
) -> tuple[Array, Array]:
    """Those among the vectors that have some `entries` on each of the `orbits`."""
    count = orbits.shape[1]
    columns = np.broadcast_to(np.arange(count), orbits.shape)
    span = scipy.sparse.csr_array((entries.ravel(), (orbits.ravel(), columns.ravel())), (len(free), count))
    present = free[orbits[0]] & (abs(span).sum(0) > 0.5)
    return _modes(span.T.tocsr() @ stiffness @ span, span.T.tocsr() @ mass @ span, present)


def _orbits(mirrors: Sequence[np.ndarray], size: int) -> np.ndarray:
    """The images of one node of each orbit under all products of the mirrors, (products, orbits)."""
    images = np.arange(size)[None]
    for mirror in mirrors:
        images = np.vstack([images, mirror[images]])
    return images[:, images[0] == images.min(0)]


def _shares(orbits: np.ndarray) -> Array:
    """A node on a mirror occurs several times in its orbit."""
    return 1 / (orbits == orbits[0]).sum(0)


def _is_symmetry(mirror: np.ndarray, stiffness: Any, mass: Any, free: np.ndarray) -> bool:
    gaps = (abs(matrix[mirror][:, mirror] - matrix).max() / (abs(matrix).max() or 1) for matrix in (stiffness, mass))
    return bool((free[mirror] == free).all() and max(gaps) < _ASYMMETRY)
