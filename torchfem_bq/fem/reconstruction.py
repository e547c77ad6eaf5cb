"""Vector fields with a given weak divergence, cell by cell, and the transpose of that: potentials of vector fields."""

from dataclasses import dataclass

import basix
import numpy as np
from scipy.linalg import orth
from torch import Tensor

from torchfem_bq.fem.basis import Basis, sum_of_products
from torchfem_bq.fem.element import HIGHEST_DENSE_DEGREE, Element
from torchfem_bq.fem.quadrature import Quadrature, invert, reference_rule
from torchfem_bq.fem.tables import Blocks, Kronecker, Product, Table, lagrange, legendre_at, line_nodes, on_grid
from torchfem_bq.mesh.reference import Array

_RANK = 1e-10  # a smaller singular value, relative to the largest, counts as zero


class Reconstruction:
    """Works in the space of `basis`, whose functions S have an interpolant I S in the `coarse` element.

    Local coefficients and local integrals are (1, functions, cells). A reference field is (dim, points, cells), in the
    axes of the reference cell. Piola's maps keep the integrals, so one matrix serves all cells, curved ones too.
    """

    def __init__(self, basis: Basis[Quadrature], coarse: Element) -> None:
        rule = basis.points
        element = basis.space.element
        tensor = basis.space.mesh.tensor
        self._basis = basis
        self._weights = tensor(rule.reference_weights)[:, None]
        self._jacobian = invert(rule.inverse_jacobian)[0]
        self._inverse: Table
        self.to_coarse: Table
        self.from_coarse: Table
        if element.degree > HIGHEST_DENSE_DEGREE:
            self._inverse = _factorised_right_inverse(basis)
            self.to_coarse = _interpolation(element, coarse, basis)
            self.from_coarse = _interpolation(coarse, element, basis)
        else:
            self._inverse = tensor(_right_inverse(element, rule.reference, rule.reference_weights))
            self.to_coarse = tensor(element.tabulate(coarse.nodes)[0])
            self.from_coarse = tensor(np.pad(coarse.tabulate(element.nodes)[0], ((0, element.bubbles), (0, 0))))
        self.detail = _Complement(Product(self.from_coarse, self.to_coarse))  # S - I S

    def reference_field(self, integrals: Tensor) -> Tensor:
        """The field w with (w, grad S) = `integrals` on each cell. They must vanish for a constant S."""
        return (self._inverse @ integrals)[0].unflatten(0, (len(self._jacobian), -1))

    def field(self, integrals: Tensor) -> Tensor:
        """The same in the axes of space."""
        scaled = self.reference_field(integrals) / self._basis.points.determinant
        return sum_of_products(self._jacobian.unbind(1), scaled.unbind(0))

    def potential(self, slopes: Tensor) -> Tensor:
        """The local coefficients of a function with these derivatives along the reference axes, if there is one."""
        return self._inverse.T @ (slopes * self._weights).flatten(0, 1)[None]

    def slopes(self, gradient: Tensor, cells: Tensor | None = None) -> Tensor:
        """The derivatives along the reference axes that belong to a gradient on some `cells`, or on all."""
        jacobian = self._jacobian if cells is None else self._jacobian[..., cells]
        return sum_of_products(jacobian.unbind(0), gradient.unbind(0))

    def skew_convection(self, integrals: Tensor, local: Tensor) -> Tensor:
        """1/2 (w . grad T, S) - 1/2 (w . grad S, T) for the field w of `integrals`, and T's `local` coefficients."""
        basis = self._basis
        wind = self.reference_field(integrals) * self._weights / 2
        carried = (wind * basis.local_slopes(local)).sum(1)
        flux = (wind * basis.local_values(local))[None]
        return basis.to_values.T @ carried - basis.to_slopes.T @ flux.flatten(1, 2)


@dataclass(frozen=True, eq=False)
class _Complement:
    """The identity less a table."""

    table: Table

    def __matmul__(self, local: Tensor) -> Tensor:
        return local - self.table @ local

    @property
    def T(self) -> Table:
        return _Complement(self.table.T)


@dataclass(frozen=True, eq=False)
class _Diagonal:
    entries: Tensor

    def __matmul__(self, local: Tensor) -> Tensor:
        return self.entries[:, None] * local

    @property
    def T(self) -> Table:
        return self


def _interpolation(source: Element, target: Element, basis: Basis[Quadrature]) -> Table:
    mesh = basis.space.mesh
    line = mesh.tensor(lagrange(line_nodes(source.lagrange), line_nodes(target.lagrange)))
    return Product(on_grid(target.lagrange, mesh).T, Kronecker([line] * mesh.dim), on_grid(source.lagrange, mesh))


def _factorised_right_inverse(basis: Basis[Quadrature]) -> Table:
    """A right inverse with the same orthogonality, on quadrilaterals and hexahedra, by one product for each axis.

    Its transpose integrates each component along its own axis, in Legendre's basis. Each axis along which a mode varies
    gives that mode in full, so the mean of these is taken.
    """
    mesh = basis.space.mesh
    element = basis.space.element
    count = element.degree + 1
    points, weights = reference_rule(basix.CellType.interval, element.quadrature_degree)
    modes = np.linalg.inv(legendre_at(points[:, 0], count)) / weights
    antiderivative = np.linalg.pinv(legendre_at(points[:, 0], count, derivative=1)) / weights
    axes = range(mesh.dim)
    integrals = [Kronecker([mesh.tensor(antiderivative if i == axis else modes) for i in axes]) for axis in axes]
    varying = (np.indices([count] * mesh.dim) > 0).sum(0).ravel()
    to_nodes = Kronecker([mesh.tensor(legendre_at(line_nodes(element.lagrange), count))] * mesh.dim)
    shares = _Diagonal(mesh.tensor(1 / varying.clip(min=1)))
    return Product(on_grid(element.lagrange, mesh).T, to_nodes, shares, Blocks(integrals, beside=True)).T


def _right_inverse(element: Element, points: Array, weights: Array) -> Array:
    """From integrals against the gradients of the basis to the smallest field that has them, at the points.

    The field is also orthogonal to the rotational polynomials of low degree, or the transpose would lose an order of
    accuracy (Lederer, Linke, Merdon and Schoeberl 2017).
    """
    roots = np.tile(np.sqrt(weights), element.cell.dim)[:, None]
    gradients = roots * element.tabulate(points)[1:].reshape(-1, element.size)
    conditions = gradients
    if element.degree > 1:
        variant = basix.LagrangeVariant.legendre
        nedelec = basix.create_element(basix.ElementFamily.N1E, element.cell.kind, element.degree - 1, variant)
        fields = roots * np.asarray(nedelec.tabulate(0, points))[0].transpose(2, 0, 1).reshape(len(roots), -1)
        lower = Element(element.cell, element.degree - 1)
        irrotational = orth(roots * lower.tabulate(points)[1:].reshape(-1, lower.size), _RANK)
        rotational = orth(fields - irrotational @ (irrotational.T @ fields), _RANK)
        conditions = np.hstack([gradients, rotational])
    return np.linalg.pinv(conditions.T, _RANK)[:, : element.size] / roots
