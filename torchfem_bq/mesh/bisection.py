"""Local refinement of simplices by cutting their longest edges (Rivara 1984).

A cell with a cut edge is halved along its own longest edge, and so on until no edge has a vertex in its middle. All
cells agree on which edge of a face is the longest, so the halves match across faces.
"""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.mesh.gradients import variation
from torchfem_bq.mesh.reference import Array, Indices
from torchfem_bq.mesh.simplices import split_curved
from torchfem_bq.mesh.triangulation import Triangulation, keeps_graph

# Lengths are measured in slightly skewed axes. That breaks ties, and does so alike on periodic sides.
_SKEW = np.eye(3) + 1e-3 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])
_BASE = 2**31  # an edge's key is its lower vertex times this, plus its higher one


@keeps_graph
def bisected(mesh: Triangulation, marked: Tensor) -> Triangulation:
    """Halve the `marked` triangles or tetrahedra, (cells,), and as many others as keep the mesh conforming."""
    return bisection(mesh, marked)[0]


def bisection(mesh: Triangulation, marked: Tensor) -> tuple[Triangulation, Tensor]:
    """The `bisected` mesh, and the parent of each of its cells."""
    marked = torch.as_tensor(marked)
    if not mesh.reference.simplex:
        raise InputError(f"only triangles and tetrahedra can be bisected, not {mesh.cell_type} cells")
    if marked.dtype != torch.bool or marked.shape != (len(mesh.cells),):
        raise InputError(f"marked must be True or False for each of the {len(mesh.cells)} cells")
    cells = _Cells(mesh)
    wanted = cells.edges()[1][marked.cpu().numpy()]
    while len(wanted):
        cells.cut(wanted)
        edges, longest, _ = cells.edges()
        wanted = longest[(np.isin(edges, cells.keys) | cells.cut_opposite(edges)).any(1)]
    positions = mesh.tensor(cells.nodes)
    if mesh.points.requires_grad:
        weights = mesh.tensor(split_curved(mesh.reference, mesh.order, cells.corners))
        positions = positions + variation(weights @ mesh.points[mesh.cells[mesh.indices(cells.parents)]])
    refined = mesh.with_nodes(mesh.indices(cells.vertices), positions, mesh.order)
    parents = mesh.indices(cells.parents)
    return replace(refined, nested=False).descended(mesh.indices(cells.origin), parents), parents


class _Cells:
    """Simplices with their `nodes`' positions, their `parents` in the mesh, and each facet's `origin` there, or -1.

    `corners` has their vertices in their parents' reference cells.
    """

    @torch.no_grad()
    def __init__(self, mesh: Triangulation) -> None:
        cell = mesh.reference
        host = mesh.to("cpu", torch.float64)
        self.vertices = host.vertices.numpy().copy()
        self.nodes = host.points[host.cells].numpy()
        self.origin = np.arange(self.vertices.size).reshape(self.vertices.shape)
        self.parents = np.arange(len(self.vertices))
        self.corners = np.tile(cell.vertices, (len(self.vertices), 1, 1))
        self.keys: Indices = np.empty(0, np.int64)  # of the edges that have been cut, in the order of their midpoints
        self._first = len(mesh.points)
        self._ends = np.array(cell.entities[1])
        self._skew = _SKEW[: cell.dim, : cell.dim]
        self._near = 1e-4 * float(host.diameters.min())
        self._periodic = [torch.cat(pair).numpy() for pair in host.periodic]
        self._shifts = [
            np.subtract(*(host.points[host.facet_vertices(side)].mean((0, 1)).numpy() for side in pair))
            for pair in host.periodic
        ]
        # For each edge and each of its ends: the half that has the midpoint in the place of that end.
        corners = np.tile(cell.vertices, (len(self._ends), 2, 1, 1))
        for end in range(2):
            corners[np.arange(len(self._ends)), end, self._ends[:, end]] = cell.vertices[self._ends].mean(1)
        nodes = cell.shape_functions(1, cell.nodes(mesh.order)) @ corners
        self._halves = cell.shape_functions(mesh.order, nodes.reshape(-1, cell.dim)).reshape(*nodes.shape[:3], -1)

    def edges(self) -> tuple[Indices, Indices, Indices]:
        """The keys of each cell's edges, the key of its longest one, and the local number of that."""
        ends = np.sort(self.vertices[:, self._ends])
        keys = ends[..., 0] * _BASE + ends[..., 1]
        vectors = np.diff(self.nodes[:, self._ends], axis=2)[:, :, 0]
        local = np.square(vectors @ self._skew).sum(-1).argmax(1)
        return keys, keys[np.arange(len(keys)), local], local

    def cut(self, wanted: Indices) -> None:
        """Halve the cells whose longest edge is among the `wanted`."""
        self.keys = np.concatenate([self.keys, np.setdiff1d(wanted, self.keys)])
        _, longest, local = self.edges()
        chosen = np.isin(longest, wanted)
        order = self.keys.argsort()
        middle = self._first + order[np.searchsorted(self.keys, longest[chosen], sorter=order)]
        edge = local[chosen]
        first = np.flatnonzero(chosen) + np.arange(chosen.sum())
        parents = self.nodes[chosen]
        midpoints = self.corners[np.flatnonzero(chosen)[:, None], self._ends[edge]].mean(1)
        arrays = self.vertices, self.nodes, self.origin, self.parents, self.corners
        self.vertices, self.nodes, self.origin, self.parents, self.corners = (
            np.repeat(array, 1 + chosen, 0) for array in arrays
        )
        for end in range(2):
            self.corners[first + end, self._ends[edge, end]] = midpoints
            self.vertices[first + end, self._ends[edge, end]] = middle
            self.origin[first + end, self._ends[edge, 1 - end]] = -1  # Facet j is opposite to vertex j.
            self.nodes[first + end] = self._halves[edge, end] @ parents

    def cut_opposite(self, edges: Indices) -> NDArray[np.bool_]:
        """Which edges have a periodic copy that has been cut."""
        found = np.zeros(edges.shape, bool)
        for facets, shift in zip(self._periodic, self._shifts):
            cells = np.flatnonzero(np.isin(self.origin, facets).any(1))
            nodes: Array = self.nodes[cells]
            middles = self._halves[np.arange(len(self._ends)), 0, self._ends[:, 0]] @ nodes
            tree = KDTree(nodes[:, : self.vertices.shape[1]].reshape(-1, len(shift)))
            near = np.minimum(self._near, 1e-2 * np.ptp(nodes, axis=1).max(1))[:, None]
            found[cells] |= np.minimum(tree.query(middles + shift)[0], tree.query(middles - shift)[0]) < near
        return found
