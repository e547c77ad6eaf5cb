"""Cells from their faces, as finite volume codes store them."""

from collections.abc import Iterator

import numpy as np

from torchfem_bq.exceptions import InputError
from torchfem_bq.mesh.files.raw import Block
from torchfem_bq.mesh.simplices import Indices

POLYHEDRA = "the mesh has polyhedra or hanging nodes: make it of tetrahedra, hexahedra, prisms and pyramids alone"
# By a cell's numbers of edges, triangles and quadrilaterals: its type, the size of its base, and its further vertices.
_SHAPES = {
    (3, 0, 0): ("triangle", 2, [0]),
    (4, 0, 0): ("quad", 2, [1, 0]),
    (0, 4, 0): ("tetra", 3, [0]),
    (0, 4, 1): ("pyramid", 4, [0]),
    (0, 2, 3): ("wedge", 3, [0, 1, 2]),
    (0, 0, 6): ("hexahedron", 4, [0, 1, 2, 3]),
}


def cells_of(faces: list[tuple[Indices, Indices]]) -> Iterator[tuple[Block, Indices]]:
    """Blocks of cells, with their labels. `faces` are rows of vertices, with the labels of the cells on both sides.

    Each further vertex of a cell is at the other end of an edge from one of its base. The label 0 is no cell.
    """
    sizes = np.concatenate([np.full(sides.size, rows.shape[1]) for rows, sides in faces])
    owners = np.concatenate([sides.ravel() for _, sides in faces])
    loops = np.concatenate([rows[:, np.arange(5) % rows.shape[1]].repeat(2, 0) for rows, _ in faces])
    order = np.argsort(owners, kind="stable")[(owners <= 0).sum() :]
    labels, starts, cell = np.unique(owners[order], return_index=True, return_inverse=True)
    counts = np.column_stack([np.bincount(cell, sizes[order] == size) for size in (2, 3, 4)])
    known = np.zeros(len(labels), bool)
    for key, (kind, size, lifted) in _SHAPES.items():
        known |= (chosen := (counts == key).all(1))
        own = order[starts[chosen, None] + np.arange(sum(key))]
        cells = np.arange(len(own))
        base = loops[own[cells, (sizes[own] == size).argmax(1)], :size]
        here, there = (ends.reshape(len(own), 4 * sum(key)) for ends in (loops[own, :-1], loops[own, 1:]))
        here, there = np.hstack([here, there]), np.hstack([there, here])
        leaving = (there[:, :, None] != base[:, None]).all(2)
        further = [there[cells, (leaving & (here == base[:, [place]])).argmax(1)] for place in lifted]
        yield (kind, np.column_stack([base, *further])), labels[chosen]
    if not known.all():
        raise InputError(f"{POLYHEDRA}. If it is of those, some faces are missing")
