"""Splitting quadrilaterals and polyhedra into simplices that match across faces (Dompierre et al. 1999)."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from torchfem_bq.mesh.reference import Array, ReferenceCell, reference_cell
from torchfem_bq.mesh.triangulation import Triangulation

Indices = NDArray[np.int64]

# The faces of each shape, with Basix's vertex numbers, each in order around the face.
_FACES = {
    "triangle": [[1, 2], [0, 2], [0, 1]],
    "quadrilateral": [[0, 1], [0, 2], [1, 3], [2, 3]],
    "tetrahedron": [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]],
    "pyramid": [[0, 1, 3, 2], [0, 1, 4], [0, 2, 4], [1, 3, 4], [2, 3, 4]],
    "prism": [[0, 1, 2], [0, 1, 4, 3], [0, 2, 5, 3], [1, 2, 5, 4], [3, 4, 5]],
    "hexahedron": [[0, 1, 3, 2], [0, 1, 5, 4], [0, 2, 6, 4], [1, 3, 7, 5], [2, 3, 7, 6], [4, 5, 7, 6]],
}


def vertex_ranks(points: Array) -> Indices:
    """An order of the points that a translation keeps, so that periodic sides are split alike."""
    return (points @ np.array([1, 1 / np.e, 1 / np.pi])[: points.shape[1]]).argsort(kind="stable").argsort()


def face_triangles(ranks: Indices) -> Indices:
    """Cut faces, given by their vertices' ranks in order around them, from the lowest: (faces, parts, vertices)."""
    size = ranks.shape[1]
    if size < 4:
        return np.broadcast_to(np.arange(size), (len(ranks), 1, size))
    return (ranks.argmin(1)[:, None, None] + np.array([[0, 1, 2], [0, 2, 3]])) % 4


def split_cells(shape: str, ranks: Indices) -> tuple[Indices, Indices]:
    """Join each cell's lowest vertex to the faces that it is not on. Returns each simplex's cell and vertices."""
    apex = ranks.argmin(1)
    parents = []
    simplices = []
    for face in map(np.array, _FACES[shape]):
        cells = np.flatnonzero(~np.isin(apex, face))
        for part in face[face_triangles(ranks[cells][:, face])].swapaxes(0, 1):
            parents.append(cells)
            simplices.append(np.column_stack([apex[cells], part]))
    order = np.concatenate(parents).argsort(kind="stable")
    return np.concatenate(parents)[order], np.concatenate(simplices)[order]


def split_curved(cell: ReferenceCell, order: int, local: Indices) -> Array:
    """The weights of a cell's nodes in those of its simplices, (simplices, their nodes, its nodes)."""
    simplex = reference_cell("triangle" if cell.dim == 2 else "tetrahedron")
    kinds, kind = np.unique(local, axis=0, return_inverse=True)
    nodes = simplex.shape_functions(1, simplex.nodes(order)) @ cell.vertices[kinds]
    return cell.shape_functions(order, nodes.reshape(-1, cell.dim)).reshape(*nodes.shape[:2], -1)[kind]


def simplices(mesh: Triangulation) -> Triangulation:
    """Quadrilaterals as triangles, or hexahedra as tetrahedra, curved as they were."""
    cell = mesh.reference
    simplex = reference_cell("triangle" if mesh.dim == 2 else "tetrahedron")
    parents, local = split_cells(cell.name, vertex_ranks(mesh.points.cpu().numpy())[mesh.vertices.cpu().numpy()])
    mirrored = np.linalg.det(cell.vertices[local[:, 1:]] - cell.vertices[local[:, :1]]) < 0
    local[mirrored, :2] = local[mirrored, 1::-1]
    corners = cell.vertices[local]
    parent = mesh.indices(parents)

    positions = mesh.tensor(split_curved(cell, mesh.order, local)) @ mesh.points[mesh.cells[parent]]
    vertices = mesh.vertices[parent].gather(1, mesh.indices(local))

    normals, offsets = cell.half_spaces
    lies_on = np.isclose(corners[:, simplex.facets] @ normals.T, offsets).all(-2)
    origin = mesh.indices(np.where(lies_on.any(-1), parents[:, None] * len(cell.facets) + lies_on.argmax(-1), -1))
    split = replace(mesh, cells=vertices, cell_type=simplex.name, nested=False)
    return split.with_nodes(vertices, positions, mesh.order).descended(origin, parent)
