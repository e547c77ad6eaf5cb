"""Finding the cells that hold given points."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchfem_bq.exceptions import InputError
from torchfem_bq.fem.quadrature import Points, invert, mapping, points_in
from torchfem_bq.mesh.mesh import Mesh
from torchfem_bq.mesh.reference import Array

# In reference coordinates. A point on a curved wall may lie a little outside of the cells that approximate it.
_SLACK = 0.02
_NEWTON_STEPS = 12


def locate(mesh: Mesh, x: Tensor) -> Points:
    """The points `x`, (points, dim), each in its cell. A point outside the mesh is an error."""
    if x.ndim != 2 or x.shape[1] != mesh.dim or not x.isfinite().all():
        raise InputError(f"each point needs {mesh.dim} finite coordinates")
    points, found = search(mesh, x)
    if not found.all():
        low, high = (np.round(end.tolist(), 6).tolist() for end in mesh.points.aminmax(dim=0))
        raise InputError(f"the point {x[~found][0].tolist()} is outside the mesh, which spans {low} to {high}")
    return points


def search(mesh: Mesh, x: Tensor) -> tuple[Points, Tensor]:
    """The points `x`, and which of them are inside the mesh. The others are put in the middle of a cell.

    In a team, a point is found by one rank only: that with the cell which a single process would choose.
    """
    cells, reference, found = _search(mesh.whole, x)
    local, here = mesh.indices(cells), mesh.indices(found).bool()
    if mesh.part:
        local, mine = mesh.part.local(local)
        here &= mine
        reference[~here.cpu().numpy()] = mesh.reference.vertices.mean(0)
    return points_in(mesh, local, reference[:, None]), here


def _search(mesh: Mesh, x: Tensor) -> tuple[np.ndarray, Array, np.ndarray]:
    host = mesh.to("cpu", torch.float64)
    targets = x.detach().cpu().double().numpy()
    nodes = host.points[host.cells].numpy()
    low, high = nodes.min(1), nodes.max(1)
    centres, reach = (low + high) / 2, (high - low) * (0.5 + (_SLACK if mesh.order == 1 else 0.15))

    # Each cell lists the points near it, so a search costs the same on strongly graded meshes.
    near = KDTree(targets).query_ball_point(centres, reach.max(1), p=np.inf)
    cell = np.repeat(np.arange(len(near)), np.fromiter(map(len, near), int))
    point = np.concatenate(near).astype(int)
    boxed = (np.abs(targets[point] - centres[cell]) <= reach[cell]).all(1)
    cell, point = cell[boxed], point[boxed]

    cells = np.zeros(len(targets), int)
    reference = np.tile(mesh.reference.vertices.mean(0), (len(targets), 1))
    found = np.zeros(len(targets), bool)
    if len(cell):
        guess, outside = _pull_back(host, cell, targets[point])
        order = np.lexsort((outside, point))
        best = order[np.unique(point[order], return_index=True)[1]]
        best = best[outside[best] <= (1e-6 if mesh.order == 1 else _SLACK)]
        cells[point[best]], reference[point[best]], found[point[best]] = cell[best], guess[best], True
    return cells, reference, found


def _pull_back(mesh: Mesh, cells: np.ndarray, targets: Array) -> tuple[Array, Array]:
    """Reference coordinates by Newton's method, and how far outside the reference cell each lies."""
    guess = np.tile(mesh.reference.vertices.mean(0), (len(cells), 1))
    active = np.arange(len(cells))
    unsettled = np.zeros(len(cells))
    for _ in range(_NEWTON_STEPS):
        x, jacobian = mapping(mesh, mesh.indices(cells[active]), guess[active, None])
        change = np.einsum("adc,cd->ca", invert(jacobian)[0][:, :, 0].numpy(), targets[active] - x[:, 0].T.numpy())
        change = np.nan_to_num(change, nan=1.0)
        moved = np.clip(guess[active] + change, -0.25, 1.25)
        unsettled[active] = np.abs(change).max(1)
        stuck = (np.abs(moved - guess[active]).max(1) < 0.1 * unsettled[active]) & (unsettled[active] > 0.1)
        guess[active] = moved
        active = active[(unsettled[active] > 1e-9) & ~stuck]
        if not len(active):
            break
    normals, offsets = mesh.reference.half_spaces
    return guess, np.where(unsettled < 1e-6, (guess @ normals.T - offsets).max(1), np.inf)
