"""Finite element spaces."""

from functools import cached_property

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from torch import Tensor

from torchfem_bq.exceptions import InputError
from torchfem_bq.fem.element import Element
from torchfem_bq.linalg.krylov import euclidean
from torchfem_bq.linalg.scatter import Scatter
from torchfem_bq.mesh.mesh import Mesh
from torchfem_bq.mesh.topology import number_nodes


class Space:
    """A scalar space. A vector field has one row of coefficients in it for each component.

    `dofs`, (functions, cells), numbers each cell's basis functions. The first `nodal` of all `size` coefficients
    are values at `points`; the rest belong to bubbles. Periodic copies of a node share one coefficient.
    In a `broken` space the cells share nothing, so its functions are discontinuous.
    """

    def __init__(self, mesh: Mesh, degree: int, enriched: bool = False, *, broken: bool = False) -> None:
        self.mesh = mesh
        self.element = element = Element(mesh.reference, degree, enriched)
        self.broken = broken
        if broken:
            numbers = torch.arange(len(mesh.cells) * len(element.nodes), device=mesh.cells.device).view(
                len(mesh.cells), -1
            )
        else:
            numbers = number_nodes(mesh.vertices, mesh.reference, element.lagrange)
        self._on_facet = mesh.indices(element.lagrange.entity_closure_dofs[-2])
        points = mesh.points.new_empty(int(numbers.max()) + 1, mesh.dim)
        points[numbers] = mesh.positions(element.nodes)
        self.dofs = numbers.T
        if mesh.periodic and not broken:
            merged, kept = self._merge_periodic(points)
            numbers, points = merged[numbers], points[kept]
        self.points = points.T.contiguous()
        self.nodal = len(points)
        self.size = self.nodal + element.bubbles * len(numbers)
        bubbles = torch.arange(self.nodal, self.size, device=numbers.device).view(len(numbers), element.bubbles)
        self.dofs = torch.cat([numbers, bubbles], 1).T.contiguous()

    @cached_property
    def one(self) -> Tensor:
        """The coefficients of the constant 1."""
        return self.from_nodes(self.points.new_ones(1, 1))

    @cached_property
    def joined(self) -> "Space":
        """The continuous space on the same elements."""
        return Space(self.mesh, self.element.degree, self.element.enriched) if self.broken else self

    def join(self, integrals: Tensor) -> Tensor:
        """Integrals against this space's basis functions, as integrals against those of `joined`."""
        return self.joined.scatter(self.joined.dofs)(integrals[:, self.dofs]) if self.broken else integrals

    def from_nodes(self, values: Tensor) -> Tensor:
        """The coefficients of the interpolant of values at `points`."""
        return torch.nn.functional.pad(values.expand(-1, self.nodal), (0, self.size - self.nodal))

    def facet_dofs(self, facets: Tensor) -> Tensor:
        """The coefficients that lie on each facet, (nodes on a facet, facets)."""
        cell, local = self.mesh.split(facets)
        return self.dofs[self._on_facet[local].T, cell]

    def scatter(self, dofs: Tensor) -> Scatter:
        """The sum of local contributions, shaped like `dofs`, into coefficients."""
        return Scatter(dofs, self.size)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """The inner product of two fields' coefficients, or all products of two stacks of them."""
        return euclidean(a, b)

    def _merge_periodic(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The new number of each node, and one old node for each new one.

        Nodes are matched by position, which also works where a period is only one or two cells long.
        """
        x = points.cpu().double().numpy()
        tolerance = 1e-4 * float(self.mesh.diameters.min()) + 16 * torch.finfo(points.dtype).eps * np.abs(x).max()
        links = []
        for pair in self.mesh.periodic:
            first, second = (self.facet_dofs(facets).unique().cpu().numpy() for facets in pair)
            distance, nearest = KDTree(x[first] - x[first].mean(0)).query(x[second] - x[second].mean(0))
            if len(first) != len(second) or distance.max() > tolerance:
                raise InputError("periodic sides do not match: one must be a translated copy of the other")
            links.append(np.stack([first[nearest], second]))
        ends = np.concatenate(links, 1)
        _, merged = connected_components(coo_array((np.ones(ends.shape[1]), ends), (len(x), len(x))), directed=False)
        return self.mesh.indices(merged), self.mesh.indices(np.unique(merged, return_index=True)[1])
