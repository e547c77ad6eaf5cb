"""The four reference cells, as Basix defines them."""

import atexit
from dataclasses import dataclass
from functools import cache, cached_property

import basix
import numpy as np
from basix.finite_element import FiniteElement
from numpy.typing import NDArray

from torchfem_bq.base.exceptions import unknown

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
CELL_TYPES = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")


@dataclass(frozen=True)
class ReferenceCell:
    name: str

    @property
    def kind(self) -> basix.CellType:
        return basix.CellType[self.name]

    @cached_property
    def vertices(self) -> Array:
        return np.asarray(basix.geometry(self.kind))

    @cached_property
    def entities(self) -> list[list[list[int]]]:
        """The vertices of each vertex, edge, face and of the cell, by dimension."""
        return basix.topology(self.kind)

    @property
    def dim(self) -> int:
        return self.vertices.shape[1]

    @property
    def simplex(self) -> bool:
        return len(self.vertices) == self.dim + 1

    @property
    def facets(self) -> list[list[int]]:
        return self.entities[-2]

    @cached_property
    def half_spaces(self) -> tuple[Array, Array]:
        """`normals` and `offsets`: `offsets - normals @ point` is 0 on each facet and 1 opposite to it."""
        normals = np.sign(np.round(basix.cell.facet_outward_normals(self.kind), 12))
        return normals, (normals * self.vertices[[facet[0] for facet in self.facets]]).sum(1)

    def facet_under(self, points: Array) -> Indices:
        """The facet on which each set of points, (..., points, dim), lies, or -1 where there is none."""
        normals, offsets = self.half_spaces
        lies_on = np.isclose(points @ normals.T, offsets).all(-2)
        return np.where(lies_on.any(-1), lies_on.argmax(-1), -1)

    def lagrange(self, degree: int, *, equispaced: bool = True) -> FiniteElement:
        """The Lagrange element: on equally spaced nodes as for geometry, or else on Gauss-Lobatto nodes."""
        return _lagrange(self.kind, degree, equispaced)

    def shape_functions(self, degree: int, points: Array) -> Array:
        """Values of the equally spaced Lagrange basis, (points, nodes)."""
        return np.asarray(self.lagrange(degree).tabulate(0, np.ascontiguousarray(points)))[0, :, :, 0]

    def nodes(self, degree: int) -> Array:
        """The equally spaced nodes, (nodes, dim), vertices first."""
        return np.asarray(self.lagrange(degree).points)


@cache
def reference_cell(name: str) -> ReferenceCell:
    if name not in CELL_TYPES:
        raise unknown("cell type", name, CELL_TYPES)
    return ReferenceCell(name)


@cache
def _lagrange(kind: basix.CellType, degree: int, equispaced: bool) -> FiniteElement:
    variant = basix.LagrangeVariant.equispaced if equispaced else basix.LagrangeVariant.gll_warped
    return basix.create_element(basix.ElementFamily.P, kind, degree, variant, discontinuous=degree == 0)


# An autograd graph keeps this module alive at exit, and Basix would then print its elements as leaks.
atexit.register(_lagrange.cache_clear)
