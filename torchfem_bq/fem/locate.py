"""Finding the cells that hold given points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.fem.quadrature import Points, invert, mapping, points_in
from torchfem_bq.mesh.reference import Array
from torchfem_bq.mesh.triangulation import Triangulation

# In reference coordinates. A point on a curved wall may lie a little outside of the cells that approximate it.
_SLACK = 0.02
_ON_FACE = {torch.float64: 1e-6, torch.float32: 1e-4}
_NEWTON_STEPS = 12


@dataclass(frozen=True, eq=False)
class Located:
    """Given points, once for each cell that holds them. `index` says which of the given ones each of `points` is.

    Each entry of `points` has several in one cell. Those that only fill it up have the index `size`.

    A gradient or a broken field has several values on a face. Their mean does not depend on rounding, on the order of
    the cells or on the number of ranks, as the choice of one cell would.
    """

    points: Points
    index: Tensor
    size: int

    def total(self, values: Tensor) -> Tensor:
        """From values at `points`, (..., points, entries), to their sum at each given point, (..., given)."""
        sums = values.new_zeros(*values.shape[:-2], self.size + 1)
        return sums.index_add_(-1, self.index.flatten(), values.flatten(-2))[..., :-1]

    @cached_property
    def counts(self) -> Tensor:
        """How many of this rank's cells hold each given point."""
        return self.total(torch.ones_like(self.points.x[0]))


def locate(mesh: Triangulation, x: Tensor) -> Located:
    """The points `x`, (points, dim), in their cells. A point outside the mesh is an error."""
    if x.ndim != 2 or x.shape[1] != mesh.dim or not x.isfinite().all():
        raise InputError(f"each point needs {mesh.dim} finite coordinates")
    located = search(mesh, x)
    if not located.counts.all():
        raise _outside(mesh, x[located.counts == 0][0])
    return located


def first_cells(mesh: Triangulation, x: Tensor, preferred: Tensor) -> tuple[Tensor, Array]:
    """One cell for each of the points `x`, a `preferred` one if it can be, and the reference coordinates there."""
    index, cells, reference = _search(mesh, x, _ON_FACE[mesh.points.dtype])
    order = np.lexsort((cells, ~preferred.cpu().numpy()[cells], index))
    found, first = np.unique(index[order], return_index=True)
    if len(found) < len(x):
        raise _outside(mesh, x[int(np.setdiff1d(np.arange(len(x)), found)[0])])
    return mesh.indices(cells[order[first]]), reference[order[first]]


def _outside(mesh: Triangulation, point: Tensor) -> InputError:
    low, high = (np.round(end.tolist(), 6).tolist() for end in mesh.points.aminmax(dim=0))
    return InputError(f"the point {point.tolist()} is outside the mesh, which spans {low} to {high}")


def search(mesh: Triangulation, x: Tensor) -> Located:
    """Those of the points `x` that are inside the mesh, or inside this rank's part of it."""
    index, cells, reference = _search(mesh.global_mesh, x, _ON_FACE[mesh.points.dtype])
    local = mesh.indices(cells)
    if mesh.part:
        local, mine = mesh.part.local(local)
        kept = mine.cpu().numpy()
        index = index[kept]
        local = local[mine]
        reference = reference[kept]
    chosen, filling = _by_cell(local.cpu().numpy())
    points = points_in(mesh, local[mesh.indices(chosen[:, 0])], reference[chosen])
    return Located(points, mesh.indices(np.where(filling, len(x), index[chosen]).T), len(x))


def _by_cell(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of places in `cells` that name one cell, so that its data are read once, and which are only filling."""
    order = np.argsort(cells, kind="stable")
    _, starts, counts = np.unique(cells[order], return_index=True, return_counts=True)
    width = max(len(cells) // max(len(counts), 1), 1)
    rows = -(-counts // width)
    within = np.arange(rows.sum()) - np.repeat(rows.cumsum() - rows, rows)
    places = (np.repeat(starts, rows) + width * within)[:, None] + np.arange(width)
    last = np.repeat(starts + counts - 1, rows)[:, None]
    return order[np.minimum(places, last)], places > last


def _search(mesh: Triangulation, x: Tensor, on_face: float) -> tuple[np.ndarray, np.ndarray, Array]:
    """Each pair of a point and a cell that holds it, with the reference coordinates."""
    host = mesh.to("cpu", torch.float64)
    targets = x.detach().cpu().double().numpy()
    nodes = host.points[host.cells].numpy()
    low = nodes.min(1)
    high = nodes.max(1)
    centres = (low + high) / 2
    reach = (high - low) * (0.5 + (_SLACK if mesh.order == 1 else 0.15))

    # Each cell lists the points near it, so a search costs the same on strongly graded meshes.
    near = KDTree(targets).query_ball_point(centres, reach.max(1), p=np.inf)
    cell = np.repeat(np.arange(len(near)), np.fromiter(map(len, near), int))
    point = np.concatenate(near).astype(int)
    boxed = (np.abs(targets[point] - centres[cell]) <= reach[cell]).all(1)
    cell = cell[boxed]
    point = point[boxed]

    if not len(cell):
        return point, cell, targets[:0]
    reference, outside = _pull_back(host, cell, targets[point])
    least = np.full(len(targets), np.inf)
    np.minimum.at(least, point, outside)
    found = least[point] <= (on_face if mesh.order == 1 else _SLACK)
    holds = found & (outside <= np.maximum(least[point], 0) + on_face)
    return point[holds], cell[holds], reference[holds]


def _pull_back(mesh: Triangulation, cells: np.ndarray, targets: Array) -> tuple[Array, Array]:
    """Reference coordinates by Newton's method, and how far outside the reference cell each lies."""
    guess = np.tile(mesh.reference.vertices.mean(0), (len(cells), 1))
    active = np.arange(len(cells))
    unsettled = np.zeros(len(cells))
    for _ in range(_NEWTON_STEPS):
        chosen, _ = _by_cell(cells[active])
        pairs = active[chosen]
        x, jacobian = mapping(mesh, mesh.indices(cells[pairs[:, 0]]), guess[pairs])
        change = np.empty((len(active), mesh.dim))
        change[chosen] = np.einsum("adpc,dpc->cpa", invert(jacobian)[0].numpy(), targets[pairs].T - x.numpy())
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
