"""The order of the nodes in VTK's Lagrange cells, which its linear and quadratic cells have too.

The vertices come first, then the nodes inside each edge and each face, and last those inside the cell.
"""

from itertools import product

import numpy as np

from torchfem_bq.mesh.reference import Indices

LAGRANGE_TYPES = {"triangle": 69, "quadrilateral": 70, "tetrahedron": 71, "hexahedron": 72}

# Each part of a cube has a letter for each axis: 0 or 1 at an end, and * for all that lies between.
_CUBES = {
    "quadrilateral": "00 10 11 01 *0 1* *1 0* **",
    "hexahedron": "000 100 110 010 001 101 111 011 *00 1*0 *10 0*0 *01 1*1 *11 0*1 00* 10* 11* 01* "
    "0** 1** *0* *1* **0 **1 ***",
}
_EDGES = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]  # of a tetrahedron. A triangle has the first three.
_FACES = [(0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1)]


def lagrange_nodes(name: str, degree: int) -> Indices:
    """Their reference coordinates times the degree, (nodes, dim)."""
    if name not in _CUBES:
        return _simplex(3 if name == "triangle" else 4, degree)[:, 1:]
    places = {"0": [0], "1": [degree], "*": range(1, degree)}
    parts = (product(*(places[letter] for letter in reversed(part))) for part in _CUBES[name].split())
    return np.array([node for part in parts for node in part])[:, ::-1]


def _simplex(vertices: int, degree: int) -> Indices:
    """Barycentric coordinates times the degree. The nodes inside a face or a cell form a smaller simplex."""
    if degree <= 0:
        return np.zeros((int(degree == 0), vertices), np.int64)
    corners = np.eye(vertices, dtype=np.int64)
    steps = np.arange(1, degree)[:, None]
    edges = [(degree - steps) * corners[a] + steps * corners[b] for a, b in _EDGES if max(a, b) < vertices]
    faces = [(1 + _simplex(3, degree - 3)) @ corners[list(face)] for face in _FACES if vertices == 4]
    return np.vstack([degree * corners, *edges, *faces, 1 + _simplex(vertices, degree - vertices)])
