"""Exact solves with Kronecker sums, by fast diagonalisation (Lynch, Rice and Thomas 1964)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfem_bq.codegen.pointwise import largest_magnitudes
from torchfem_bq.codegen.products import product

Array = NDArray[np.float64]

_SINGULAR = 1e-14  # of a factor's largest eigenvalue
_ASYMMETRY = 1e-3  # of a matrix's largest entry. Rounding leaves less, and other boundary conditions make more.
_MOST_MODES = 6000  # of one eigenproblem, which takes a minute at this size


class FastDiagonalisation:
    """Solves (a M + b K) x = f on a grid of unknowns, for any numbers a and b.

    M is the Kronecker product of the sparse `masses` of the grid's factors. K is the sum of the products in which one
    factor has its stiffness instead. `places` has each grid point's place in a vector. Unknowns that are not `free`
    stay 0. If K is known to be `singular`, each factor's lowest eigenvalue is 0, whatever rounding has made of it.

    `mirrors` are reflections of the first factor, as permutations of its nodes. Each that leaves the problem as it is
    splits that factor's modes into even and odd ones, which halves the work and the memory. Loads need no symmetry.
    """

    def __init__(
        self,
        stiffnesses: Sequence[Any],
        masses: Sequence[Any],
        free: Sequence[np.ndarray],
        places: Tensor,
        mirrors: Sequence[np.ndarray],
        dtype: torch.dtype,
        singular: bool = False,
    ) -> None:
        def tensor(array: np.ndarray) -> Tensor:
            return torch.tensor(array, dtype=dtype, device=places.device)

        first, *others = zip(map(scipy.sparse.csr_array, stiffnesses), map(scipy.sparse.csr_array, masses), free)
        orbits = _orbits([each for each in mirrors if _is_symmetry(each, *first)], len(free[0]))
        if max(orbits.shape[1], *map(len, free[1:])) > _MOST_MODES:
            raise np.linalg.LinAlgError("a factor is too large to diagonalise")
        # A node on a mirror occurs several times in its orbit.
        shares = 1 / (orbits == orbits[0]).sum(0)
        parities = scipy.linalg.hadamard(len(orbits))
        classes = [_modes_of_parity(*first, orbits, signs[:, None] * shares) for signs in parities]
        eigenvalues = _without_noise(np.stack([values for values, _ in classes]), singular)[:, :, None]
        self._parities = tensor(parities)
        self._first_modes = torch.stack([tensor(modes) for _, modes in classes])
        self._other_modes = []
        for factor in others:
            values, modes = _modes(*factor)
            self._other_modes.append(tensor(modes))
            eigenvalues = np.add.outer(eigenvalues, _without_noise(values, singular))
        self._transposed_modes = [modes.T.contiguous() for modes in self._other_modes]
        self._eigenvalues = tensor(eigenvalues)
        self._inverse_eigenvalues = torch.where(self._eigenvalues > 0, 1 / self._eigenvalues, 0)
        self._shares = tensor(shares)[:, None]
        self._places = places[torch.from_numpy(orbits).to(places.device)].flatten()
        slots = torch.arange(len(self._places), device=places.device)
        self._order = slots.new_zeros(places.numel()).scatter_reduce_(0, self._places, slots, "amax")

    def __call__(self, load: Tensor, factors: tuple[Tensor | float, Tensor | float] | None = None) -> Tensor:
        """For each row of `load`, with the `factors` a > 0 and b. Without them it inverts K but for its null space."""
        dtype = self._eigenvalues.dtype
        if load.dtype != dtype:
            scale = largest_magnitudes((load,))[0] + torch.finfo(load.dtype).tiny  # so that nothing underflows
            return self((load / scale).to(dtype), factors).to(load.dtype) * scale
        rows = len(load)
        classes, size, _ = self._first_modes.shape
        grid = load.index_select(1, self._places).view(rows, classes * size, -1).transpose(0, 1)
        grid = self._by_parity(grid.reshape(classes, size, -1))
        grid = product(self._first_modes.mT, grid * self._shares if classes > 1 else grid)
        amplitudes = _along_last_axes(grid, self._other_modes).view(classes, size, rows, *self._eigenvalues.shape[3:])
        if factors is None:
            amplitudes *= self._inverse_eigenvalues
        else:
            amplitudes /= factors[0] + factors[1] * self._eigenvalues
        grid = _along_last_axes(amplitudes, self._transposed_modes)
        grid = self._by_parity(product(self._first_modes, grid.view(classes, size, -1)))
        return grid.view(classes * size, rows, -1).transpose(0, 1).reshape(rows, -1).index_select(1, self._order)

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


def _is_symmetry(mirror: np.ndarray, stiffness: Any, mass: Any, free: np.ndarray) -> bool:
    gaps = (abs(matrix[mirror][:, mirror] - matrix).max() / (abs(matrix).max() or 1) for matrix in (stiffness, mass))
    return bool((free[mirror] == free).all() and max(gaps) < _ASYMMETRY)
