"""Finite element spaces."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.fem.cuts import node_copies, with_copies
from torchfem_bq.fem.element import Element
from torchfem_bq.linalg.scatter import Scatter
from torchfem_bq.mesh.gradients import without_graphs
from torchfem_bq.mesh.topology import at_nodes, number_nodes
from torchfem_bq.mesh.triangulation import Triangulation
from torchfem_bq.parallel.index_map import IndexMap


class Space:
    """A scalar space. A vector field has one row of coefficients in it for each component.

    `dofs`, (functions, cells), numbers each cell's basis functions. The first `nodal` of all `size` coefficients
    are values at `points`; the rest belong to bubbles. Periodic copies of a node share one coefficient.
    In a `broken` space the cells share nothing, so its functions are discontinuous. A space with `copies`, as from
    `fem.cuts` on the global mesh, may jump across a plate. On a part of a mesh, `index_map` ties the coefficients to
    those of the whole space, and has the inner products.
    """

    dofs: Tensor
    points: Tensor
    nodal: int

    def __init__(
        self,
        mesh: Triangulation,
        degree: int,
        enriched: bool = False,
        *,
        broken: bool = False,
        copies: Tensor | None = None,
    ) -> None:
        self.mesh = mesh
        self.element = element = Element(mesh.reference, degree, enriched)
        self.broken = broken
        self.copies = copies
        self._on_facet = mesh.indices(element.lagrange.entity_closure_dofs[-2])
        if mesh.part:
            whole = Space(mesh.global_mesh, degree, enriched, broken=broken, copies=copies)
            ids, dofs = whole.dofs[:, mesh.part.cells.ids.cpu()].unique(return_inverse=True)
            self.points = whole.points[:, ids[ids < whole.nodal]].to(mesh.points)
            self.dofs = dofs.to(mesh.cells)
            self.nodal = self.points.shape[1]
            self.size = len(ids)
            self.global_nodal = whole.nodal
            self.index_map = IndexMap(mesh.communicator, ids.to(mesh.cells), whole.size)
        else:
            self._number()
            self.global_nodal = self.nodal
            self.index_map = IndexMap.serial(self.size, mesh.cells.device)

    def __getstate__(self) -> dict[str, Any]:
        return without_graphs(vars(self))

    @cached_property
    def global_space(self) -> "Space":
        """The space on the whole mesh."""
        if not self.mesh.part:
            return self
        element = self.element
        return Space(self.mesh.global_mesh, element.degree, element.enriched, broken=self.broken, copies=self.copies)

    def cut(self, facets: Tensor, support: Tensor) -> "Space":
        """This space cut open along some `facets`, and wherever two cells of the `support` only touch.

        Both are given on the global mesh. If that parts no node, the result is this space itself.
        """
        if self.broken or (support.all() and not len(facets)):
            return self
        whole = self.global_space
        element = self.element
        copies = node_copies(whole.mesh, whole.dofs[: len(element.nodes)], facets, support)
        return self if copies is None else Space(self.mesh, element.degree, element.enriched, copies=copies)

    @cached_property
    def one(self) -> Tensor:
        """The coefficients of the constant 1."""
        return self.from_nodes(self.points.new_ones(1, 1))

    @cached_property
    def continuous(self) -> "Space":
        """The continuous space on the same elements."""
        return Space(self.mesh, self.element.degree, self.element.enriched) if self.broken else self

    @property
    def sided_points(self) -> Tensor:
        """The `points`. Those on a cut are moved a little into a cell on their own side, where a field can be read."""
        if self.copies is None:
            return self.points
        if self.mesh.part:
            return self.global_space.sided_points[:, self.index_map.ids[: self.nodal].cpu()].to(self.points)
        nodes = self.element.nodes
        numbers = self.dofs[: len(nodes)].T
        inward = torch.finfo(self.points.dtype).eps ** 0.3 * (nodes.mean(0) - nodes)
        moved = at_nodes(numbers, self.mesh.positions(nodes + inward)).T
        originals = at_nodes(numbers, Space(self.mesh, self.element.degree).dofs.T)
        return torch.where(originals.bincount()[originals] > 1, moved, self.points)

    def join(self, integrals: Tensor) -> Tensor:
        """Integrals against this space's basis functions, as integrals against those of `continuous`."""
        return self.continuous.scatter(self.continuous.dofs)(integrals[:, self.dofs]) if self.broken else integrals

    def from_nodes(self, values: Tensor) -> Tensor:
        """The coefficients of the interpolant of values at `points`."""
        return torch.nn.functional.pad(values.expand(-1, self.nodal), (0, self.size - self.nodal))

    def facet_dofs(self, facets: Tensor) -> Tensor:
        """The coefficients that lie on each facet, (nodes on a facet, facets)."""
        cell, local = self.mesh.split(facets)
        return self.dofs[self._on_facet[local].T, cell]

    def scatter(self, dofs: Tensor) -> Scatter:
        """The sum of local contributions, shaped like `dofs`, into coefficients."""
        return Scatter(dofs, self.size, self.index_map.halo_sum)

    def nodes_on(self, facets: Tensor) -> Tensor:
        """The coefficients on these facets, or on those that other ranks pass."""
        dofs = self.facet_dofs(facets)
        return self.scatter(dofs)(self.points.new_ones(dofs.shape)).nonzero()[:, 0]

    def touched_by(self, cells: Tensor) -> Tensor:
        """Which coefficients belong to the `cells` that are marked True, here or on other ranks."""
        return self.scatter(self.dofs)(cells.to(self.points.dtype).expand(self.dofs.shape)) > 0

    def _number(self) -> None:
        mesh = self.mesh
        element = self.element
        broken = self.broken
        if broken:
            numbers = torch.arange(len(mesh.cells) * len(element.nodes), device=mesh.cells.device).view(
                len(mesh.cells), -1
            )
        else:
            numbers = number_nodes(mesh.vertices, mesh.reference, element.lagrange)
        points = at_nodes(numbers, mesh.positions(element.nodes))
        self.dofs = numbers.T
        if mesh.periodic and not broken:
            merged, kept = self._merge_periodic(points)
            numbers = merged[numbers]
            points = points[kept]
        if self.copies is not None:
            numbers, originals = with_copies(numbers, self.copies.T.to(numbers))
            points = points[originals]
        self.points = points.T.contiguous()
        self.nodal = len(points)
        self.size = self.nodal + element.bubbles * len(numbers)
        bubbles = torch.arange(self.nodal, self.size, device=numbers.device).view(len(numbers), element.bubbles)
        self.dofs = torch.cat([numbers, bubbles], 1).T.contiguous()

    @torch.no_grad()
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
