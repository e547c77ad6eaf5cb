"""Slices of a volume that follow its curved cells, and the polynomials of its fields."""

import numpy as np
import pyvista

from torchfem_bq.mesh.files.vtk_lagrange import LAGRANGE_TYPES, lagrange_nodes

_MOST_NODES = 300_000  # of the cells that are cut, once they have more than their own
_FINEST = 3  # times as many nodes along an edge
_BULGE = 0.25  # of its width, by which a curved cell may reach beyond its nodes


def cut(grid: pyvista.DataSet, normal: int, origin: list[float]) -> pyvista.PolyData:
    """Triangles that share their points, on the plane through `origin` that is `normal` to an axis."""
    heights = grid.points[:, normal][_nodes(grid)] - origin[normal]
    near = np.abs(heights.max(1) + heights.min(1)) <= (1 + 2 * _BULGE) * np.ptp(heights, axis=1)
    if not near.any():
        return pyvista.PolyData()
    triangles = _with_more_nodes(grid, near).slice("xyz"[normal], origin=origin, generate_triangles=True)
    triangles.points[:, normal] = origin[normal]  # VTK takes minutes to merge points that are all but flat.
    # Where the plane meets a node, some triangles collapse. They must go, and not stay as lines or points.
    return triangles.clean(tolerance=1e-10, absolute=False, polys_to_lines=False, lines_to_points=False)


def _nodes(grid: pyvista.DataSet) -> np.ndarray:
    return grid.cell_connectivity.reshape(grid.n_cells, -1)


def _with_more_nodes(grid: pyvista.DataSet, chosen: np.ndarray) -> pyvista.UnstructuredGrid:
    """Some of its cells at a higher degree, since VTK takes all to be linear between nodes."""
    nodes = _nodes(grid)[chosen]
    cell = grid.GetCell(0)
    name = "tetrahedron" if cell.GetNumberOfFaces() == 4 else "hexahedron"
    degree = cell.GetEdge(0).GetNumberOfPoints() - 1
    degree *= int(np.clip((_MOST_NODES / nodes.size) ** (1 / 3), 1, _FINEST))
    places = lagrange_nodes(name, degree) / degree
    weights = np.empty((len(places), nodes.shape[1]))
    for place, row in zip(places, weights):
        cell.InterpolateFunctions(place, row)

    def sampled(values: np.ndarray) -> np.ndarray:
        return np.einsum("pn,cn...->cp...", weights, values[nodes], optimize=True).reshape(-1, *values.shape[1:])

    numbers = np.arange(len(nodes) * len(places)).reshape(len(nodes), -1)
    cells = np.column_stack([np.full(len(nodes), len(places)), numbers]).ravel()
    finer = pyvista.UnstructuredGrid(cells, np.full(len(nodes), LAGRANGE_TYPES[name]), sampled(grid.points))
    for key, values in grid.point_data.items():
        finer.point_data[key] = sampled(np.asarray(values))
    for key, values in grid.cell_data.items():
        finer.cell_data[key] = values[chosen]
    return finer
