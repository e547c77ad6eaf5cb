"""Linear maps that act alike on every cell, from (components, columns, cells) to (components, rows, cells).

A plain matrix is one. On quadrilaterals and hexahedra of high degree, its products would cost degree^(2 dim) for
each cell, and one for each axis costs degree^(dim + 1). That is sum factorisation (Orszag 1980).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from basix.finite_element import FiniteElement
from numpy.polynomial import legendre
from torch import Tensor

from torchfem_bq.mesh.reference import Array
from torchfem_bq.mesh.triangulation import Triangulation

LEAST_FACTORISED = 100  # functions on a cell. With fewer, one product with a plain matrix is faster.
_MOST_GROUPS = 48  # the sides of a hexahedron, each in every orientation


class Table(Protocol):
    def __matmul__(self, local: Tensor, /) -> Tensor: ...

    @property
    def T(self) -> "Table": ...


@dataclass(frozen=True, eq=False)
class PerCell:
    """A matrix for each cell, (rows, columns, cells)."""

    matrices: Tensor

    def __matmul__(self, local: Tensor) -> Tensor:
        return (self.matrices * local[:, None]).sum(2)

    @property
    def T(self) -> Table:
        return PerCell(self.matrices.transpose(0, 1))


@dataclass(frozen=True, eq=False)
class Grouped:
    """A matrix for each of a few groups of `cells`. `order` puts the groups' cells back in their places."""

    matrices: Sequence[Tensor]
    cells: Sequence[Tensor]
    order: Tensor

    def __matmul__(self, local: Tensor) -> Tensor:
        parts = [matrix @ local.index_select(2, cells) for matrix, cells in zip(self.matrices, self.cells)]
        return torch.cat(parts, 2).index_select(2, self.order)

    @property
    def T(self) -> Table:
        return Grouped([matrix.T for matrix in self.matrices], self.cells, self.order)


@dataclass(frozen=True, eq=False)
class Kronecker:
    """A matrix along each axis of a grid whose last axis is the fastest. A number stands for that size's identity."""

    factors: Sequence[Tensor | int]

    def __matmul__(self, local: Tensor) -> Tensor:
        components, _, cells = local.shape
        sizes = [factor if isinstance(factor, int) else factor.shape[1] for factor in self.factors]
        for axis, factor in enumerate(self.factors):
            if isinstance(factor, Tensor):
                lines = local.reshape(
                    components * math.prod(sizes[:axis]), sizes[axis], math.prod(sizes[axis + 1 :]) * cells
                )
                local = torch.bmm(factor.expand(len(lines), -1, -1), lines)
                sizes[axis] = len(factor)
        return local.reshape(components, math.prod(sizes), cells)

    @cached_property
    def T(self) -> Table:
        return Kronecker([factor if isinstance(factor, int) else factor.T.contiguous() for factor in self.factors])


@dataclass(frozen=True, eq=False)
class Permutation:
    """Row i is the column `order[i]`."""

    order: Tensor

    def __matmul__(self, local: Tensor) -> Tensor:
        return local.index_select(1, self.order)

    @cached_property
    def T(self) -> Table:
        return Permutation(self.order.argsort())


class Product:
    """Tables one after the other, the last one first."""

    def __init__(self, *tables: Table) -> None:
        self._tables = tables

    def __matmul__(self, local: Tensor) -> Tensor:
        for table in reversed(self._tables):
            local = table @ local
        return local

    @cached_property
    def T(self) -> Table:
        return Product(*(table.T for table in reversed(self._tables)))


@dataclass(frozen=True, eq=False)
class Blocks:
    """Tables of one shape above each other, or else `beside` each other."""

    tables: Sequence[Table]
    beside: bool = False

    def __matmul__(self, local: Tensor) -> Tensor:
        if not self.beside:
            return torch.cat([table @ local for table in self.tables], 1)
        first, *others = (table @ part for table, part in zip(self.tables, local.chunk(len(self.tables), 1)))
        return sum(others, first)

    @cached_property
    def T(self) -> Table:
        return Blocks([table.T for table in self.tables], not self.beside)


def dense(matrices: Tensor) -> Table:
    """From one matrix, or from one for each cell."""
    return matrices if matrices.ndim == 2 else PerCell(matrices)


def economical(element: FiniteElement, mesh: Triangulation, reference: Array) -> tuple[Table, Table] | None:
    """The tables of a large Lagrange element's values and reference slopes. None where `dense` ones serve better."""
    if element.dim < LEAST_FACTORISED or mesh.reference.simplex or not len(reference):
        return None
    if reference.ndim == 3:
        return _grouped(element, mesh, reference)
    line = np.unique(reference[:, 0])
    if len(line) ** mesh.dim != len(reference) or len(line) <= element.degree:
        return None
    if not np.allclose(np.stack(np.meshgrid(*[line] * mesh.dim, indexing="ij"), -1).reshape(-1, mesh.dim), reference):
        return None
    values = Product(Kronecker([mesh.tensor(lagrange(line_nodes(element), line))] * mesh.dim), on_grid(element, mesh))
    # There are enough points on a line to find a function's slopes from its values at them.
    derivative = mesh.tensor(lagrange(line, line, derivative=1))
    along = [Kronecker([derivative if i == axis else len(line) for i in range(mesh.dim)]) for axis in range(mesh.dim)]
    return values, Product(Blocks(along), values)


def line_nodes(element: FiniteElement) -> Array:
    """Those of a quadrilateral or a hexahedron along one axis, rising."""
    return np.sort(np.asarray(element.points)[:, 0])[:: element.dim // (element.degree + 1)]


def grid_order(element: FiniteElement) -> np.ndarray:
    """The functions of a quadrilateral or a hexahedron by their nodes' places, with the last axis fastest."""
    return np.lexsort(np.asarray(element.points).round(9).T[::-1])


def on_grid(element: FiniteElement, mesh: Triangulation) -> Table:
    return Permutation(mesh.indices(grid_order(element)))


def legendre_at(points: Array, count: int, derivative: int = 0) -> Array:
    """The first Legendre polynomials of the unit interval, or their derivatives, (points, count)."""
    return np.asarray(legendre.legval(2 * points - 1, legendre.legder(np.eye(count), derivative, scl=2)), float).T


def lagrange(nodes: Array, points: Array, derivative: int = 0) -> Array:
    """The Lagrange polynomials on `nodes` in the unit interval, or their derivatives, (points, nodes)."""
    return np.asarray(
        legendre_at(points, len(nodes), derivative) @ np.linalg.inv(legendre_at(nodes, len(nodes))), float
    )


def _grouped(element: FiniteElement, mesh: Triangulation, reference: Array) -> tuple[Table, Table] | None:
    """Facets have only a few different sets of points."""
    _, first, groups = np.unique(reference.reshape(len(reference), -1), return_index=True, return_inverse=True, axis=0)
    if len(first) > _MOST_GROUPS:
        return None
    tables = [np.asarray(element.tabulate(1, np.ascontiguousarray(points)))[..., 0] for points in reference[first]]
    cells = [mesh.indices(np.flatnonzero(groups == group)) for group in range(len(first))]
    order = torch.cat(cells).argsort()
    values = [mesh.tensor(table[0]) for table in tables]
    slopes = [mesh.tensor(table[1:]).flatten(0, 1) for table in tables]
    return (values[0], slopes[0]) if len(first) == 1 else (Grouped(values, cells, order), Grouped(slopes, cells, order))
