"""Making two sides of a mesh one."""

from dataclasses import replace

import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, unknown
from torchfem_bq.expressions.coefficient import AXES
from torchfem_bq.mesh.triangulation import Triangulation


def with_periodic(mesh: Triangulation, first: str, second: str | None = None) -> Triangulation:
    """Join two boundaries that are translated copies of each other, or the two ends of an axis such as "x"."""
    if second is not None:
        return joined(mesh, mesh.facets(first), mesh.facets(second))
    if first not in AXES[: mesh.dim]:
        raise unknown("periodic axis", first, AXES[: mesh.dim])
    along = mesh.points[mesh.facet_vertices(mesh.outer), AXES.index(first)]
    near = 1e-6 * (along.max() - along.min())
    low, high = (mesh.outer[((along - end).abs() < near).all(1)] for end in along.aminmax())
    if not (len(low) and len(high)):
        raise InputError(f"the mesh has no flat sides across {first}: name two boundaries to join")
    return joined(mesh, low, high)


@torch.no_grad()
def joined(mesh: Triangulation, first: Tensor, second: Tensor, shift: Tensor | None = None) -> Triangulation:
    """Pair facets by their midpoints. Without a `shift`, all of `first` must be a translated copy of `second`."""
    a, b = (mesh.facet_centres(facets) for facets in (first, second))
    moved = a + (b.mean(0) - a.mean(0) if shift is None else shift)
    distance, nearest = KDTree(b.cpu().numpy()).query(moved.cpu().numpy())
    found = mesh.indices(distance < 1e-4 * float(mesh.diameters.min())).bool()
    pair = first[found], second[mesh.indices(nearest)[found]]
    whole = found.all() and len(first) == len(second)
    if not (found.any() if shift is not None else whole) or torch.isin(*pair).any():
        raise InputError("periodic sides do not match: one must be a translated copy of the other, facet by facet")
    return replace(mesh, boundaries=mesh.boundaries_without(torch.cat(pair)), periodic=(*mesh.periodic, pair))
