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
from basix import CellType, PolynomialType, tabulate_polynomials
from basix.finite_element import FiniteElement
from numpy.polynomial import legendre
from torch import Tensor

from torchfem_bq.mesh.reference import Array
from torchfem_bq.mesh.triangulation import Triangulation

LEAST_FACTORISED = 100  # functions on a cell. With fewer, one product with a plain matrix is faster.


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
class Scattered:
    """From a grid of nodes to points that differ from cell to cell, or back if it is `transposed`.

    Each function is one of the `first` axis, (cells, nodes, points), times one of the `others`, which is shaped alike.
    """

    first: Tensor
    others: Tensor
    transposed: bool = False

    def __matmul__(self, local: Tensor) -> Tensor:
        cells, nodes, points = self.first.shape
        if self.transposed:
            spread = local.permute(2, 0, 1)[:, :, None] * self.first[:, None]
            return (spread.flatten(1, 2) @ self.others.mT).view(cells, len(local), -1).permute(1, 2, 0)
        lines = local.permute(2, 0, 1).reshape(cells, len(local) * nodes, -1) @ self.others
        return (lines.view(cells, len(local), nodes, points) * self.first[:, None]).sum(2).permute(1, 2, 0)

    @property
    def T(self) -> Table:
        return Scattered(self.first, self.others, not self.transposed)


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


def economical(
    element: FiniteElement, mesh: Triangulation, reference: Array, once: bool = False
) -> tuple[Table, Table] | None:
    """The tables of a large Lagrange element's values and reference slopes. None where `dense` ones serve better.

    Dense ones are slow to make for points that differ from cell to cell, so there they do not serve to be used `once`.
    """
    if mesh.reference.simplex or not len(reference):
        return None
    if reference.ndim == 3 and (element.dim >= LEAST_FACTORISED or once):
        at_points, *slopes = scattered_factors(element, mesh, reference)
        order = on_grid(element, mesh)
        return Product(at_points, order), Product(Blocks(slopes), order)
    if element.dim < LEAST_FACTORISED:
        return None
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
    series = legendre.legder(np.eye(count), derivative, scl=2)
    return np.asarray(legendre.legvander(2 * points - 1, len(series) - 1) @ series, float)


def orthonormal(kind: CellType, degree: int, points: Array) -> Array:
    """Legendre's polynomials of a reference cell up to a `degree`, (polynomials, points)."""
    return np.asarray(tabulate_polynomials(PolynomialType.legendre, kind, degree, points))


def interpolation(source: FiniteElement, target: FiniteElement, mesh: Triangulation) -> Table:
    """From one element's coefficients to those of its interpolant in another, on quadrilaterals or hexahedra."""
    line = mesh.tensor(lagrange(line_nodes(source), line_nodes(target)))
    return Product(on_grid(target, mesh).T, Kronecker([line] * mesh.dim), on_grid(source, mesh))


def lagrange(nodes: Array, points: Array, derivative: int = 0) -> Array:
    """The Lagrange polynomials on `nodes` in the unit interval, or their derivatives, (points, nodes)."""
    return np.asarray(
        legendre_at(points, len(nodes), derivative) @ np.linalg.inv(legendre_at(nodes, len(nodes))), float
    )


def tensor_product(element: FiniteElement, points: Array) -> Array:
    """A quadrilateral's or a hexahedron's values and slopes, (1 + dim, points, functions), from those on lines."""
    nodes = line_nodes(element)
    dim = points.shape[1]
    places = np.unravel_index(np.argsort(grid_order(element)), (len(nodes),) * dim)
    table = np.ones((1 + dim, len(points), element.dim))
    for axis, place in enumerate(places):
        values, slopes = (lagrange(nodes, points[:, axis], derivative)[:, place] for derivative in (0, 1))
        for kind, rows in enumerate(table):
            rows *= slopes if kind == 1 + axis else values
    return table


def scattered_factors(element: FiniteElement, mesh: Triangulation, reference: Array) -> list[Scattered]:
    """From the grid of nodes to the values at each cell's `reference` points, and to the slopes along each axis."""
    cells, points, dim = reference.shape

    def along_axes(derivative: int) -> Tensor:
        table = lagrange(line_nodes(element), reference.ravel(), derivative)
        return mesh.tensor(table.reshape(cells, points, dim, -1).transpose(2, 0, 3, 1)).contiguous()

    def across(factors: Sequence[Tensor]) -> Tensor:
        return factors[0] if len(factors) == 1 else (factors[0][:, :, None] * factors[1][:, None]).flatten(1, 2)

    first, *others = along_axes(0)
    first_slope, *other_slopes = along_axes(1)
    values = Scattered(first, across(others))
    slopes = [Scattered(first_slope, values.others)]
    for axis, slope in enumerate(other_slopes):
        slopes.append(Scattered(first, across([*others[:axis], slope, *others[axis + 1 :]])))
    return [values, *slopes]
