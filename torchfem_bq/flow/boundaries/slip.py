"""No flow through a slip wall, as constraints at its nodes."""

import math

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Basis, Integrand
from torchfem_bq.fem.constraints import Constraints
from torchfem_bq.fem.quadrature import FacetQuadrature, facet_normals, points_in
from torchfem_bq.mesh.gradients import variation, varies

# Facets that meet at more than about 30 degrees make an edge or a corner, where each one's normal is constrained.
_SHARP = math.sin(math.radians(15)) ** 2


def slip_constraints(wall: Basis[FacetQuadrature], dirichlet: Tensor) -> Constraints:
    """The velocity is set at the nodes marked in `dirichlet`, and has no normal part at the other nodes of the wall."""
    space = wall.space
    mesh = wall.space.mesh
    facets = wall.points.facets
    dofs = space.facet_dofs(facets)
    cells, local = mesh.split(facets)
    element = space.element
    on_facets = element.nodes[element.lagrange.entity_closure_dofs[-2]][local.cpu().numpy()]
    normals = facet_normals(points_in(mesh, cells, on_facets), local)[0]
    nodes = space.nodes_on(facets)
    nodes = nodes[~dirichlet[nodes]]

    gathered = space.scatter(dofs)
    count = gathered(torch.ones_like(normals[0]))[nodes]
    spread = (gathered(normals[:, None] * normals)[..., nodes] / count).permute(2, 0, 1)
    # With this normal, no mass passes the wall as a whole (Engelman, Sani and Gresho 1982). It does not exist
    # where a basis function has no integral over the wall, as at the vertices of quadratic triangles.
    weighted = wall.integrate(Integrand(wall.points.normal))[:, nodes]
    share = gathered((wall.points.weights.sum(0) / len(dofs)).expand_as(dofs))[nodes]
    usable = weighted.norm(dim=0) > 0.1 * share
    normal = torch.where(usable, weighted, gathered(normals)[:, nodes]).T
    normal = torch.nn.functional.normalize(normal, dim=1, eps=torch.finfo(normal.dtype).tiny)

    tangential = (
        torch.eye(mesh.directions, dtype=normal.dtype, device=normal.device) - normal[:, :, None] * normal[:, None]
    )
    projectors = (tangential - _blocked(tangential @ spread @ tangential)).permute(1, 2, 0)

    free = (~dirichlet).to(normal.dtype).repeat(mesh.directions, 1)
    axes = projectors.diagonal().T.round()
    slant = (projectors - torch.diag_embed(axes.T).permute(1, 2, 0)).abs().amax((0, 1))
    aligned = slant < 1e3 * torch.finfo(free.dtype).eps
    if normal.requires_grad and varies(normals * mesh.diameters.detach()[cells], mesh.points):
        aligned = torch.zeros_like(aligned)  # The gradient by the mesh's points turns the wall off the axes.
    free[:, nodes[aligned]] = axes.detach()[:, aligned]
    (oblique,) = mesh.communicator.any(not aligned.all())
    return Constraints(free, nodes[~aligned], projectors[:, :, ~aligned]) if oblique else Constraints(free)


def _blocked(spread: Tensor) -> Tensor:
    """The projectors onto the directions in which the normals' `spread`, (nodes, dim, dim), makes an edge."""
    # On the CPU, since cuSOLVER is reported to fail on more than some 32,000 matrices at once.
    strength, directions = (each.to(spread) for each in torch.linalg.eigh(spread.detach().cpu()))
    is_sharp = strength > _SHARP
    blocked = directions * is_sharp[:, None]
    if not spread.requires_grad:
        return blocked @ blocked.mT
    # Equal eigenvalues leave eigh without a derivative. The projectors' has only the gaps across the threshold.
    gaps = (strength[:, :, None] - strength[:, None]).abs()
    rates = torch.where(is_sharp[:, :, None] != is_sharp[:, None], 1 / gaps, 0)
    change = rates * (directions.mT @ variation(spread) @ directions)
    return blocked @ blocked.mT + directions @ change @ directions.mT
