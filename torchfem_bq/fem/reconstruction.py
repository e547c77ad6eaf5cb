"""Vector fields with a given weak divergence, cell by cell, and the transpose of that: potentials of vector fields."""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
import torch
from scipy.linalg import orth
from torch import Tensor

from torchfem_bq.fem.basis import Basis, Integrand, basis_at, sum_of_products
from torchfem_bq.fem.element import HIGHEST_DENSE_DEGREE, Element
from torchfem_bq.fem.operator import Trial
from torchfem_bq.fem.quadrature import Quadrature, invert, reference_rule
from torchfem_bq.fem.tables import (
    Blocks,
    Kronecker,
    Product,
    Table,
    interpolation,
    legendre_at,
    line_nodes,
    on_grid,
)
from torchfem_bq.mesh.reference import Array

_RANK = 1e-10  # a smaller singular value, relative to the largest, counts as zero


class Reconstruction:
    """Works in the space of `basis`, whose functions S have an interpolant I S in the `coarse` space.

    Local coefficients and local integrals are (1, functions, cells). A reference field is (dim, points, cells), in the
    axes of the reference cell. Piola's maps keep the integrals, so one matrix serves all cells, curved ones too.
    """

    def __init__(self, basis: Basis[Quadrature], coarse: Basis[Quadrature]) -> None:
        rule = basis.points
        element = basis.space.element
        tensor = basis.space.mesh.tensor
        self.basis = basis
        self.coarse = coarse
        self.jacobian = invert(rule.inverse_jacobian[:, : rule.mesh.dim])[0]
        self._weights = tensor(rule.reference_weights)[:, None]
        self._inverse: Table
        self._to_coarse: Table
        if element.degree > HIGHEST_DENSE_DEGREE:
            self._inverse = _factorised_right_inverse(basis)
            self._to_coarse = interpolation(element.lagrange, coarse.space.element.lagrange, rule.mesh)
        else:
            self._inverse = tensor(right_inverse(element, rule.degree))
            self._to_coarse = tensor(element.tabulate(coarse.space.element.nodes)[0])

    def defect(self, points: Quadrature, divergence: Tensor, gradient: Tensor | None = None) -> Tensor:
        """(divergence, S - I S) - (gradient, grad I S), on cells or on facets."""
        fine = basis_at(self.basis.space, points).local_integrals(Integrand(divergence))
        coarse = basis_at(self.coarse.space, points).local_integrals(Integrand(divergence, gradient))
        return fine - self._to_coarse.T @ coarse

    def cell_defect(self, velocity: Trial, potential: Tensor | None) -> Tensor:
        """That of a velocity less the gradient of a coarse function, which has the coefficients `potential`."""
        gradient = None if potential is None else self.coarse.gradients(potential)
        return self.defect(self.basis.points, velocity.grad.diagonal().sum(-1)[None], gradient)

    def wind(self, velocity: Trial, potential: Tensor | None) -> Tensor:
        """The field that cancels that defect."""
        return self.field(self.cell_defect(velocity, potential))

    def buoyant_pressure(self, potential: Tensor, scalar: Trial, shift: Tensor) -> Tensor:
        """The `fine_pressure` on all cells of the force (scalar + shift) grad potential. `shift` is not local."""
        local = scalar.local + self.basis.gather(shift)
        return self.fine_pressure(self.basis.points, potential, local, self.remainder(potential, local))

    def forced_pressure(self, force: Tensor) -> Tensor:
        """The same for any force at the points."""
        rest = 2 * self.potential(self.slopes(force).expand_as(self.basis.points.x))
        return self.fine_pressure(self.basis.points, 0 * rest, 0 * rest, rest)

    def fine_pressure(self, points: Quadrature, potential: Tensor, scalar: Tensor, rest: Tensor) -> Tensor:
        """2 (P - I P) at some points, where 2 P = potential * scalar + rest, from their local coefficients."""
        values = basis_at(self.basis.space, points).local_values
        nodal = (self._to_coarse @ potential) * (self._to_coarse @ scalar) + self._to_coarse @ rest
        interpolant = basis_at(self.coarse.space, points).local_values(nodal)
        return values(potential) * values(scalar) + values(rest) - interpolant

    def remainder(self, potential: Tensor, scalar: Tensor) -> Tensor:
        """The `rest` of the hydrostatic pressure P whose gradient is scalar * grad potential."""
        values = self.basis.local_values
        slopes = self.basis.local_slopes
        return self.potential(values(scalar) * slopes(potential)[0] - values(potential) * slopes(scalar)[0])

    def reference_field(self, integrals: Tensor) -> Tensor:
        """The field w with (w, grad S) = `integrals` on each cell. They must vanish for a constant S."""
        return (self._inverse @ integrals)[0].unflatten(0, (len(self.jacobian), -1))

    def field(self, integrals: Tensor) -> Tensor:
        """The same in the axes of space."""
        scaled = self.reference_field(integrals) / self.basis.points.determinant
        field = sum_of_products(self.jacobian.unbind(1), scaled.unbind(0))
        missing = self.basis.space.mesh.directions - len(field)
        return torch.nn.functional.pad(field, (0, 0, 0, 0, 0, missing)) if missing else field

    def potential(self, slopes: Tensor) -> Tensor:
        """The local coefficients of a function with these derivatives along the reference axes, if there is one."""
        return self._inverse.T @ (slopes * self._weights).flatten(0, 1)[None]

    def slopes(self, gradient: Tensor, cells: Tensor | None = None) -> Tensor:
        """The derivatives along the reference axes that belong to a gradient on some `cells`, or on all."""
        jacobian = self.jacobian if cells is None else self.jacobian[..., cells]
        return sum_of_products(jacobian.unbind(0), gradient.unbind(0))

    def skew_convection(self, integrals: Tensor, local: Tensor) -> Tensor:
        """1/2 (w . grad T, S) - 1/2 (w . grad S, T) for the field w of `integrals`, and T's `local` coefficients."""
        basis = self.basis
        wind = self.reference_field(integrals) * self._weights / 2
        carried = (wind * basis.local_slopes(local)).sum(1)
        flux = (wind * basis.local_values(local))[None]
        return basis.to_values.T @ carried - basis.to_slopes.T @ flux.flatten(1, 2)


@dataclass(frozen=True, eq=False)
class _Diagonal:
    entries: Tensor

    def __matmul__(self, local: Tensor) -> Tensor:
        return self.entries[:, None] * local

    @property
    def T(self) -> Table:
        return self


def _factorised_right_inverse(basis: Basis[Quadrature]) -> Table:
    mesh = basis.space.mesh
    element = basis.space.element
    to_nodes, shares, along_axes = right_inverse_factors(element)
    integrals = Blocks([Kronecker([mesh.tensor(matrix) for matrix in each]) for each in along_axes], beside=True)
    nodal = Kronecker([mesh.tensor(to_nodes)] * mesh.dim)
    return Product(on_grid(element.lagrange, mesh).T, nodal, _Diagonal(mesh.tensor(shares)), integrals).T


def right_inverse_factors(element: Element) -> tuple[Array, Array, list[list[Array]]]:
    """A right inverse with the same orthogonality, on quadrilaterals and hexahedra, by one product for each axis.

    Its transpose integrates each component along its own axis, in Legendre's basis. Each axis along which a mode varies
    gives that mode in full, so the mean of these is taken. Returns the matrix from modes to nodes on a line, each
    mode's share in the mean, and for each component the matrices along the axes.
    """
    dim = element.cell.dim
    count = element.degree + 1
    points, weights = reference_rule(basix.CellType.interval, element.quadrature_degree)
    modes = np.linalg.inv(legendre_at(points[:, 0], count)) / weights
    antiderivative = np.linalg.pinv(legendre_at(points[:, 0], count, derivative=1)) / weights
    along_axes = [[antiderivative if i == axis else modes for i in range(dim)] for axis in range(dim)]
    varying = (np.indices([count] * dim) > 0).sum(0).ravel()
    return legendre_at(line_nodes(element.lagrange), count), 1 / varying.clip(min=1), along_axes


@cache
def right_inverse(element: Element, degree: int) -> Array:
    """From integrals against the gradients of the basis to the smallest field that has them, at a rule's points.

    The field is also orthogonal to the rotational polynomials of low degree, or the transpose would lose an order of
    accuracy (Lederer, Linke, Merdon and Schoeberl 2017).
    """
    points, weights = reference_rule(element.cell.kind, degree)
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
