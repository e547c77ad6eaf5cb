"""The cell types of meshio and VTK, and how their nodes map onto ours."""

import re
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.mesh.files.vtk_lagrange import lagrange_nodes
from torchfem_bq.mesh.reference import Array, Indices, reference_cell


@dataclass(frozen=True)
class Shape:
    """`corners` are VTK's numbers of the vertices in Basix's order."""

    name: str
    dim: int
    corners: tuple[int, ...]


SHAPES = {
    "vertex": Shape("vertex", 0, (0,)),
    "line": Shape("line", 1, (0, 1)),
    "triangle": Shape("triangle", 2, (0, 1, 2)),
    "quad": Shape("quadrilateral", 2, (0, 1, 3, 2)),
    "tetra": Shape("tetrahedron", 3, (0, 1, 2, 3)),
    "hexahedron": Shape("hexahedron", 3, (0, 1, 3, 2, 4, 5, 7, 6)),
    "wedge": Shape("prism", 3, (0, 1, 2, 3, 4, 5)),
    "pyramid": Shape("pyramid", 3, (0, 1, 3, 2, 4)),
}
# meshio's name and VTK's number for each type of order 1 or 2.
VTK_TYPES = {
    **{"vertex": 1, "line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12, "wedge": 13, "pyramid": 14},
    **{"line3": 21, "triangle6": 22, "quad8": 23, "tetra10": 24, "hexahedron20": 25, "wedge15": 26, "pyramid13": 27},
    **{"quad9": 28, "hexahedron27": 29, "wedge18": 32},
}
VTK_NAMES = {number: name for name, number in VTK_TYPES.items()}
# The places of VTK's nodes in the cells of order 1, on which the formats agree.
LINEAR_PLACES = {kind: [*range(len(shape.corners))] for kind, shape in SHAPES.items()}
FACET_TYPES = {2: "line", 3: "triangle", 4: "quad"}  # by their number of vertices


def shape_of(cell_type: str) -> Shape:
    if cell_type not in VTK_TYPES and cell_type != "pyramid14":
        raise InputError(
            f"cells of type {cell_type} are not supported: make the mesh of order 1 or 2, without polyhedra"
        )
    return SHAPES[re.sub(r"\d+$", "", cell_type)]


def node_count(cell_type: str) -> int:
    return int(re.sub(r"\D", "", cell_type) or len(shape_of(cell_type).corners))


def type_with(dim: int, count: int) -> str:
    """meshio's name for the cells of this dimension with `count` nodes, or "" if none of order 1 or 2 has."""
    return next((kind for kind in VTK_TYPES if (shape_of(kind).dim, node_count(kind)) == (dim, count)), "")


def type_name(name: str, order: int) -> str:
    """meshio's name for our cell type."""
    cell = reference_cell(name)
    return type_with(cell.dim, len(cell.nodes(order)))


@cache
def to_ours(shape: Shape, count: int, order: int) -> Array:
    """The matrix from the positions of `count` of VTK's nodes to those of our nodes of `order`."""
    cell = reference_cell(shape.name)
    degree = 1 if count == len(shape.corners) else 2
    powers = [p for p in product(range(degree + 1), repeat=cell.dim) if not cell.simplex or sum(p) <= degree]
    if count < len(powers):
        powers = [p for p in powers if p.count(2) <= 1]  # serendipity cells, which lack face and centre nodes
    theirs = lagrange_nodes(shape.name, degree)[:count] / degree
    given, wanted = ((x[:, None] ** np.array(powers)).prod(-1) for x in (theirs, cell.nodes(order)))
    return (wanted @ np.linalg.inv(given)).round(12)


@cache
def vtk_order(name: str, order: int) -> Indices:
    """Our number for each of VTK's nodes."""
    return KDTree(reference_cell(name).nodes(order)).query(lagrange_nodes(name, order) / order)[1]
