"""Lagrange elements and their enrichment by bubbles (Dallmann 2015, section 2.2.2)."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from basix.finite_element import FiniteElement

from torchfem_bq.fem.tables import LEAST_FACTORISED, tensor_product
from torchfem_bq.mesh.reference import Array, ReferenceCell

HIGHEST_DEGREE = 10
HIGHEST_DENSE_DEGREE = 4  # Above it there are only quadrilaterals and hexahedra, without bubbles.


@dataclass(frozen=True)
class Element:
    """P_k or Q_k on Gauss-Lobatto nodes; if `enriched`, P_k+ or Q_k+.

    The bubbles come after the Lagrange functions and vanish at all nodes, so the other coefficients remain
    the values at the nodes.
    """

    cell: ReferenceCell
    degree: int
    enriched: bool = False

    @property
    def lagrange(self) -> FiniteElement:
        return self.cell.lagrange(self.degree, equispaced=False)

    @property
    def nodes(self) -> Array:
        return np.asarray(self.lagrange.points)

    @property
    def bubbles(self) -> int:
        return self._bubble_coefficients.shape[1] if self.enriched else 0

    @property
    def size(self) -> int:
        return self.lagrange.dim + self.bubbles

    @property
    def full_degree(self) -> int:
        """The degree of the smallest Lagrange element that contains this one."""
        if not self.enriched:
            return self.degree
        return max(self.degree, 2) + self.cell.dim - 1 if self.cell.simplex else self.degree + 1

    @property
    def quadrature_degree(self) -> int:
        """Exact for the mass matrix on affine cells; k + 1 Gauss points on each axis for Q_k."""
        return max(2 * self.degree + 1, 2 * self.full_degree)

    @property
    def facet_degree(self) -> int:
        """Makes the boundary term of skew convection as exact as the cells' rule makes its volume term."""
        return max(self.quadrature_degree, 3 * self.degree) if self.cell.simplex else self.quadrature_degree

    def tabulate(self, points: Array) -> Array:
        """Values and reference derivatives at (points, dim): (1 + dim, points, functions)."""
        points = np.ascontiguousarray(points)
        if self.cell.simplex or self.lagrange.dim < LEAST_FACTORISED:
            table = np.asarray(self.lagrange.tabulate(1, points))[..., 0]
        else:
            table = tensor_product(self.lagrange, points)
        if not self.enriched:
            return table
        return np.concatenate(
            [table, np.asarray(self._host.tabulate(1, points))[..., 0] @ self._bubble_coefficients], 2
        )

    @property
    def _host(self) -> FiniteElement:
        return self.cell.lagrange(self.full_degree, equispaced=False)

    @cached_property
    def _bubble_coefficients(self) -> Array:
        """The bubbles less their interpolants, in the basis of the host element."""
        points = np.asarray(self._host.points)
        interpolant = np.asarray(self.lagrange.tabulate(0, points))[0, :, :, 0] @ self._raw_bubbles(self.nodes)
        surplus = self._raw_bubbles(points) - interpolant
        return surplus / np.abs(surplus).max(0)

    def _raw_bubbles(self, points: Array) -> Array:
        dim = self.cell.dim
        k = self.degree
        normals, offsets = self.cell.half_spaces
        bubble = (offsets - points @ normals.T).prod(1, keepdims=True)
        if self.cell.simplex:
            # The bubble times P_(k-2), without the products that P_k already holds. P_1+ is the MINI element.
            powers = [p for p in product(range(k), repeat=dim) if k - dim <= sum(p) <= max(k - 2, 0)]
        else:
            powers = sorted({tuple(row) for row in (k - 1) * np.eye(dim, dtype=int)})
        centred = points - self.cell.vertices.mean(0)
        return bubble * (centred[:, None] ** np.array(powers)).prod(-1)
