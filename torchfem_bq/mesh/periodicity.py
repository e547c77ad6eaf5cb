"""Making two sides of a mesh one."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchfem_bq.exceptions import InputError

if TYPE_CHECKING:
    from torchfem_bq.mesh.mesh import Mesh


def joined(mesh: "Mesh", first: Tensor, second: Tensor, shift: Tensor | None = None) -> "Mesh":
    """Pair facets by their midpoints. Without a `shift`, all of `first` must be a translated copy of `second`."""
    a, b = (mesh.points[mesh.facet_vertices(facets)].mean(1) for facets in (first, second))
    moved = a + (b.mean(0) - a.mean(0) if shift is None else shift)
    distance, nearest = KDTree(b.cpu().numpy()).query(moved.cpu().numpy())
    found = mesh.indices(distance < 1e-4 * float(mesh.diameters.min())).bool()
    pair = first[found], second[mesh.indices(nearest)[found]]
    whole = found.all() and len(first) == len(second)
    if not (found.any() if shift is not None else whole) or torch.isin(*pair).any():
        raise InputError("periodic sides do not match: one must be a translated copy of the other, facet by facet")
    rest = {name: facets[~torch.isin(facets, torch.cat(pair))] for name, facets in mesh.boundaries.items()}
    return replace(mesh, boundaries={n: f for n, f in rest.items() if len(f)}, periodic=(*mesh.periodic, pair))
