"""How a reference cell is cut into 2^dim children."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from torchfem_bq.mesh.reference import ReferenceCell

# A tetrahedron's inner octahedron can be cut along any of its three diagonals, which join these quadratic nodes.
DIAGONALS = ((4, 9), (5, 8), (6, 7))


@dataclass(frozen=True)
class Subdivision:
    """For each way to cut: the children's `vertices` among the parent's quadratic nodes, (ways, children, vertices),
    and the `parent_facets` that the children's facets lie on, (ways, children, facets), -1 for none."""

    vertices: NDArray[np.int64]
    parent_facets: NDArray[np.int64]


@cache
def subdivision(cell: ReferenceCell) -> Subdivision:
    nodes = cell.nodes(2)
    corners = (cell.vertices[:, None] + cell.vertices[None]) / 2
    at_corners = np.abs(corners[:, :, None] - nodes).sum(-1).argmin(-1).tolist()
    if not cell.simplex:
        ways = [at_corners]
    elif cell.dim == 2:
        ways = [[*at_corners, [3, 4, 5]]]
    else:
        ways = [at_corners + _around(diagonal) for diagonal in DIAGONALS]
    vertices = np.array(ways)
    if cell.simplex:
        mirrored = np.linalg.det(nodes[vertices[..., 1:]] - nodes[vertices[..., :1]]) < 0
        vertices[mirrored, :2] = vertices[mirrored, 1::-1]
    normals, offsets = cell.half_spaces
    lies_on = np.isclose(nodes[vertices[..., cell.facets]] @ normals.T, offsets).all(-2)
    return Subdivision(vertices, np.where(lies_on.any(-1), lies_on.argmax(-1), -1))


def _around(diagonal: tuple[int, int]) -> list[list[int]]:
    ring = [node for node in range(4, 10) if node not in diagonal]
    return [[*diagonal, *edge] for edge in combinations(ring, 2) if edge not in DIAGONALS]
