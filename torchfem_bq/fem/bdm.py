"""The Brezzi-Douglas-Marini space, as the broken vector polynomials whose normal components are continuous.

On a straight simplex BDM_k is all of P_k^d, and the normal component on a facet is fixed by its values at the facet's
Lagrange nodes. So each node gets a frame of the cell's edges. An edge that leaves a facet through the node carries
that facet's normal component, and is shared with the neighbour; it is tangent to all other facets through the node.
"""

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.fem.quadrature import facet_quadrature, matching
from torchfem_bq.fem.space import Space
from torchfem_bq.fem.unknowns import Unknowns


def bdm_count(space: Space) -> int:
    """The dimension of the space, its boundary included."""
    return space.mesh.dim * space.size - space.facet_dofs(space.mesh.inner[0]).numel()


def bdm_unknowns(space: Space, held: Tensor, normal_velocity: Tensor) -> Unknowns:
    """BDM in a broken `space`. On the `held` facets, u . n is `normal_velocity`, (nodes on a facet, facets)."""
    mesh = space.mesh
    element = space.element
    cells = len(mesh.cells)
    dim = mesh.dim
    device = mesh.cells.device
    barycentric = mesh.reference.shape_functions(1, element.nodes)
    tail = barycentric.argmax(1)
    heads = np.array([[vertex for vertex in range(dim + 1) if vertex != start] for start in tail])
    crosses = mesh.indices(np.take_along_axis(barycentric, heads, 1) < 1e-9).bool()

    # The normal of a shared facet is that of its first side. Facet j of a simplex is opposite to vertex j.
    first, second = mesh.inner
    normals = facet_quadrature(mesh, torch.arange(cells * (dim + 1), device=device), 1).normal[:, 0].T.clone()
    normals[second] = normals[first]
    corners = mesh.points[mesh.vertices]
    edges = corners[:, mesh.indices(heads)] - corners[:, mesh.indices(tail), None]
    across = (edges * normals.view(cells, dim + 1, dim)[:, mesh.indices(heads)]).sum(-1)
    frames = (edges / torch.where(crosses, across, edges.norm(dim=-1))[..., None]).flatten(0, 1).permute(2, 1, 0)

    def slots(facets: Tensor) -> tuple[Tensor, Tensor]:
        """The column of the frame and the node for each normal value on these facets."""
        dofs = space.facet_dofs(facets)
        local = mesh.split(facets)[1]
        return local - (local > mesh.indices(tail)[dofs % len(tail)]).long(), dofs

    index = torch.arange(dim * space.size, device=device).view(space.size, dim).T.clone()
    here = slots(first)
    there = slots(second)
    partner = matching(*(space.points[:, dofs].permute(2, 1, 0) for _, dofs in (here, there))).T
    index[there[0].gather(0, partner), there[1].gather(0, partner)] = index[here]
    index[slots(held)] = -1
    values = torch.zeros_like(frames[0])
    values[slots(held)] = normal_velocity
    numbers = torch.cat([index.flatten(), index.new_full((1,), -1)]).unique(return_inverse=True)[1][:-1] - 1
    return Unknowns(space, numbers.view_as(index), (frames * values).sum(1), frames.contiguous())
