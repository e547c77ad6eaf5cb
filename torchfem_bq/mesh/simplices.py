"""Splitting quadrilaterals and polyhedra into simplices that match across faces (Dompierre et al. 1999)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.mesh.reference import Array, Indices, ReferenceCell, reference_cell
from torchfem_bq.mesh.topology import number_entities
from torchfem_bq.mesh.triangulation import Triangulation, keeps_graph

_FAN = np.array([[0, 1], [1, 2], [2, 3], [3, 0]])  # the edges of a quadrilateral face
_FLAT = 1e-12  # of a cell's volume: a simplex with less has none but for rounding


class Splitting:
    """The simplices of `blocks`, each the name of a shape and the vertices of its cells.

    Each face is cut by the diagonal from its lowest vertex, and each cell's lowest vertex is joined to the other
    faces. In a warped cell that can turn a simplex inside out. A quadrilateral then takes its other diagonal. A
    polyhedron gets new `points` at its centre and at those of its faces, and its neighbours get one at their centres.
    """

    def __init__(self, blocks: Sequence[tuple[str, Indices]], points: Array) -> None:
        self.points = points
        self._ranks = _vertex_ranks(points)
        self._blocks = [_Cells(shape, vertices, self._ranks[vertices], points) for shape, vertices in blocks]
        self._fanned = np.empty((0, 4), np.int64)  # The centres of these faces are the first new points.
        self._first_new = len(points)
        if points.shape[1] == 2:
            for block in self._blocks:
                block.flip_diagonals()
        elif any(block.inverted.any() for block in self._blocks):
            self._add_centres()

    def pieces(self, block: int) -> tuple[Indices, Indices, Array]:
        """For each simplex of a block: its cell, its vertices, and where they lie in the reference cell."""
        cells = self._blocks[block]
        parents, local = cells.cones(np.arange(len(cells.nodes)))
        return parents, cells.nodes[parents[:, None], local], cells.reference[local]

    def require_sound(self) -> None:
        """Refuse cells that still have an inverted simplex, taking their edges as straight."""
        if inverted := [block.vertices[block.inverted] for block in self._blocks if block.inverted.any()]:
            near = [round(x, 6) for x in self.points[inverted[0][0]].mean(0).tolist()]
            raise InputError(
                f"{sum(map(len, inverted))} cells are tangled, flat, or too warped to be split into simplices, the "
                f"first near {near}"
            )

    def triangles(self, faces: Indices) -> Indices:
        """Those of quadrilateral faces, whose vertices are in order around them."""
        found = np.full(len(faces), -1)
        if known := len(self._fanned):
            numbers, count = _numbered(np.vstack([self._fanned, faces]))
            places = np.full(count, -1)
            places[numbers[:known]] = np.arange(known)
            found = places[numbers[known:]]
        plain = faces[found < 0]
        halves = np.take_along_axis(plain[:, None], _face_triangles(self._ranks[plain]), 2).reshape(-1, 3)
        edges = faces[found >= 0][:, _FAN].reshape(-1, 2)
        return np.vstack([halves, np.column_stack([edges, self._first_new + found[found >= 0].repeat(4)])])

    def with_centres(self, nodes: Indices) -> Indices:
        """A set of points, and the new ones on the faces among them."""
        return np.append(nodes, self._first_new + np.flatnonzero(np.isin(self._fanned, nodes).all(1)))

    def _add_centres(self) -> None:
        """A neighbour with an inverted simplex gets the centres of all its faces too, until none is left."""
        blocks = [block for block in self._blocks if block.quadrilaterals]
        if not blocks:
            return
        faces = np.concatenate([block.vertices[:, block.quadrilaterals].reshape(-1, 4) for block in blocks])
        numbers, count = _numbered(faces)
        # A file may repeat a cell, and its copies must get the same points.
        padded = [block.vertices[:, np.arange(8).clip(max=block.size - 1)] for block in blocks]
        cells, _ = _numbered(np.concatenate(padded))
        cells_by_block = np.split(cells, np.cumsum([len(block.vertices) for block in blocks])[:-1])
        owners = [own.repeat(len(block.quadrilaterals)) for own, block in zip(cells_by_block, blocks)]
        parts = np.split(numbers, np.cumsum(list(map(len, owners)))[:-1])
        faces_by_block = [own.reshape(len(block.vertices), -1) for own, block in zip(parts, blocks)]
        is_outer = np.bincount(np.unique(np.column_stack([numbers, np.concatenate(owners)]), axis=0)[:, 0]) == 1

        fanned = np.zeros(count, bool)
        while True:
            before = fanned.sum()
            for block, own in zip(blocks, faces_by_block):
                fanned[own[block.inverted]] = True
            # Any outer face may be a periodic copy of any other, so all are cut alike.
            fanned |= is_outer & fanned[is_outer].any()
            if fanned.sum() == before:
                break
            for block, own in zip(blocks, faces_by_block):
                block.fan(fanned[own])

        self._fanned = faces[np.unique(numbers, return_index=True)[1]][fanned]
        face_points = self._first_new + fanned.cumsum() - 1
        centres = np.empty((cells.max() + 1, 3))
        for block, own_faces, own_cells in zip(blocks, faces_by_block, cells_by_block):
            centres[own_cells] = self.points[block.vertices].mean(1)
            cell_points = self._first_new + len(self._fanned) + own_cells
            block.nodes = np.column_stack([block.vertices, face_points[own_faces], cell_points])
        self.points = np.vstack([self.points, self.points[self._fanned].mean(1), centres])


class _Cells:
    """Cells of one shape. Their `nodes` are the vertices, the centres of the quadrilateral faces, and the centre."""

    def __init__(self, shape: str, vertices: Indices, ranks: Indices, points: Array) -> None:
        self.vertices = self.nodes = vertices
        self.size = vertices.shape[1]
        cell = ReferenceCell(shape)
        # Basix lists a quadrilateral's vertices row by row. Here they go round it.
        self._faces = [face[:2] + face[2:][::-1] for face in cell.facets]
        self.quadrilaterals = [face for face in self._faces if len(face) == 4]
        self._shape = shape
        self._ranks = ranks
        self._points = points
        means = [np.eye(self.size)[group].mean(0) for group in (*self.quadrilaterals, list(range(self.size)))]
        self._weights = np.vstack([np.eye(self.size), *means])
        self.reference = self._weights @ cell.vertices
        self._apex = ranks.argmin(1)
        self._fanned = np.zeros((len(vertices), len(self.quadrilaterals)), bool)
        self.inverted = self._has_inverted(np.arange(len(vertices)))

    def flip_diagonals(self) -> None:
        """A quadrilateral that is not convex has only one diagonal inside."""
        if self._shape == "quadrilateral":
            cells = np.flatnonzero(self.inverted)
            self._apex[cells] ^= 1
            self.inverted[cells] = self._has_inverted(cells)

    def fan(self, fanned: NDArray[np.bool_]) -> None:
        """Cut these faces into four around their centres. Their cells are then cut from their own centres."""
        cells = np.flatnonzero((fanned != self._fanned).any(1))
        self._fanned = fanned
        self._apex[cells] = len(self._weights) - 1
        self.inverted[cells] = self._has_inverted(cells)

    def cones(self, cells: Indices) -> tuple[Indices, Indices]:
        """Join each apex to the faces that it is not on. Returns each simplex's place in `cells`, and its nodes."""
        apex = self._apex[cells]
        parents = []
        bases = []
        for face in self._faces:
            plain = ~np.isin(apex, face)
            if len(face) == 4:
                number = self.quadrilaterals.index(face)
                fanned = np.flatnonzero(self._fanned[cells, number])
                plain[fanned] = False
                for edge in np.array(face)[_FAN]:
                    parents.append(fanned)
                    bases.append(np.tile([*edge, self.size + number], (len(fanned), 1)))
            for part in np.array(face)[_face_triangles(self._ranks[cells[plain]][:, face])].swapaxes(0, 1):
                parents.append(np.flatnonzero(plain))
                bases.append(part)
        order = np.concatenate(parents).argsort(kind="stable")
        parent = np.concatenate(parents)[order]
        return parent, np.column_stack([apex[parent], np.concatenate(bases)[order]])

    def _has_inverted(self, cells: Indices) -> NDArray[np.bool_]:
        """Whether any simplex is flat, or is turned the other way than its cell."""
        parents, local = self.cones(cells)
        corners = self._points[self.vertices[cells]].astype(float)
        positions = self._weights @ (corners - corners[:, :1])
        volumes = _volumes(positions[parents[:, None], local]) * np.sign(_volumes(self.reference[local]))
        whole = np.bincount(parents, volumes, len(cells))[parents]
        return np.bincount(parents, volumes * np.sign(whole) <= _FLAT * np.abs(whole), len(cells)) > 0


def _vertex_ranks(points: Array) -> Indices:
    """An order of the points that a translation keeps, so that periodic sides are split alike."""
    return (points @ np.array([1, 1 / np.e, 1 / np.pi])[: points.shape[1]]).argsort(kind="stable").argsort()


def _face_triangles(ranks: Indices) -> Indices:
    """Cut faces, given by their vertices' ranks in order around them, from the lowest: (faces, parts, vertices)."""
    size = ranks.shape[1]
    if size < 4:
        return np.broadcast_to(np.arange(size), (len(ranks), 1, size))
    return (ranks.argmin(1)[:, None, None] + np.array([[0, 1, 2], [0, 2, 3]])) % 4


def _volumes(corners: Array) -> Array:
    """The signed volumes of simplices, but for a constant factor."""
    return np.linalg.det(corners[:, 1:] - corners[:, :1])


def _numbered(rows: Indices) -> tuple[Indices, int]:
    numbers, count = number_entities(torch.from_numpy(rows))
    return numbers.numpy(), count


def split_curved(cell: ReferenceCell, order: int, corners: Array) -> Array:
    """The weights of a cell's nodes in those of its simplices, (simplices, their nodes, its nodes)."""
    simplex = reference_cell("triangle" if cell.dim == 2 else "tetrahedron")
    kinds, kind = np.unique(corners, axis=0, return_inverse=True)
    nodes = simplex.shape_functions(1, simplex.nodes(order)) @ kinds
    return cell.shape_functions(order, nodes.reshape(-1, cell.dim)).reshape(*nodes.shape[:2], -1)[kind.ravel()]


@keeps_graph
def simplices(mesh: Triangulation) -> Triangulation:
    """Quadrilaterals as triangles, or hexahedra as tetrahedra, curved as they were."""
    cell = mesh.reference
    simplex = reference_cell("triangle" if mesh.dim == 2 else "tetrahedron")
    splitting = Splitting([(cell.name, mesh.vertices.cpu().numpy())], mesh.points.detach().cpu().numpy())
    if mesh.order == 1:
        splitting.require_sound()
    parents, numbers, corners = splitting.pieces(0)
    mirrored = _volumes(corners) < 0
    numbers[mirrored, :2] = numbers[mirrored, 1::-1]
    corners[mirrored, :2] = corners[mirrored, 1::-1]
    parent = mesh.indices(parents)

    positions = mesh.tensor(split_curved(cell, mesh.order, corners)) @ mesh.points[mesh.cells[parent]]
    vertices = mesh.indices(numbers)

    local = cell.facet_under(corners[:, simplex.facets])
    origin = mesh.indices(np.where(local < 0, -1, parents[:, None] * len(cell.facets) + local))
    split = replace(mesh, points=mesh.tensor(splitting.points), cells=vertices, cell_type=simplex.name, nested=False)
    return split.with_nodes(vertices, positions, mesh.order).descended(origin, parent)
