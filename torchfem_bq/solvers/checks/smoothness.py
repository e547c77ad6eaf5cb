"""Whether autograd has the derivative of some data by the place, which a gradient by the mesh's points needs."""

import torch
from torch import Tensor

from torchfem_bq.expressions.calculus import derivative
from torchfem_bq.expressions.coefficient import AXES, Coefficient
from torchfem_bq.fem.quadrature import FacetQuadrature, Quadrature
from torchfem_bq.fem.subdivision import Density, Subdivision
from torchfem_bq.flow.data.loads import density_of, pieces_on
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.mesh.gradients import varies
from torchfem_bq.mesh.topology import at_nodes

_JUMP = 0.03  # the least one that is looked for, relative to the range of the data
_TOLERANCE = 1e-4
_STEP = 0.01  # of a difference, as a share of the way to the centre of a cell or facet
_MISSING = 0.1  # the share of the differences that autograd may miss, as it does beside a kink


def moves_across_jump(data: Coefficient, fields: FieldValues) -> bool:
    """Whether the data jump at a place where the mesh moves, among the cells or facets of the rule of `fields`."""
    rule = fields.points
    return any(varies(_jumps(density, marks, rule), rule.mesh.points) for marks, density in _densities(data, fields))


def hides_slope(data: Coefficient, fields: FieldValues) -> bool:
    """Whether a user's function varies in a way that autograd does not see, in cells or facets that move."""
    rule = fields.points
    densities = _densities(data, fields) if data.foreign else []
    return any(varies(_hidden(density, marks, rule), rule.mesh.points) for marks, density in densities)


@torch.no_grad()
def _densities(data: Coefficient, fields: FieldValues) -> list[tuple[Tensor, Density]]:
    """Each piece that depends on the place, with its marks along the rule's last axis. Laws read the fields' means."""
    rule = fields.points
    found = []
    for marks, piece in pieces_on(data, rule):
        if piece.variables & {*AXES} and marks.any():
            means = {name: rule.restricted(marks).mean(each) for name, each in fields.variables(piece).items()}
            uniform = {name: each[..., None].expand(*each.shape, len(marks)) for name, each in means.items()}
            found.append((marks, density_of([(marks, piece)], fields, uniform)))
    return found


def _jumps(density: Density, marks: Tensor, rule: Quadrature) -> Tensor:
    """Points of the mesh at which the data jump, (dim, points): within cells or facets, and at their vertices."""
    mesh = rule.mesh
    owners = marks.nonzero()[:, 0]
    vertices = (mesh.facet_vertices(rule.facets) if isinstance(rule, FacetQuadrature) else mesh.vertices)[owners].T
    with torch.no_grad():
        found = Subdivision.of(rule, marks, density, _TOLERANCE)
        corners = mesh.points.T[:, vertices]
        inward = torch.finfo(corners.dtype).eps ** 0.4 * (corners.mean(1, keepdim=True) - corners)
        sided = density(corners + inward, owners).flatten(1)
        values = torch.cat([sided, density(found.boxes.centres(), found.boxes.owner)[:, 0]], 1)
        rounding = 1e3 * torch.finfo(values.dtype).eps * values.abs().max()
        least = _JUMP * (values.amax(1) - values.amin(1)).norm() + rounding
        from_last_cell = at_nodes(vertices, sided.T.unflatten(0, vertices.shape))[vertices.flatten()]
        between = vertices.flatten()[(sided.T - from_last_cell).norm(dim=1) > least]
    # Smooth data become smooth in the boxes, however narrow they are. A jump never does.
    within = found.boxes[found.roughness > least].centres()[:, 0]
    return torch.cat([within, mesh.points[between].T], 1)


def _hidden(density: Density, marks: Tensor, rule: Quadrature) -> Tensor:
    """The rule's points at which autograd's slope is not that of differences, (dim, points), unless they are few."""
    owners = marks.nonzero()[:, 0]
    x = rule.x[..., owners].detach().requires_grad_()
    values = density(x, owners)
    slopes = derivative(values, x, differentiable=False)
    with torch.no_grad():
        step = _STEP * (x.mean(1, keepdim=True) - x)
        near, far = ((density(x + n * step, owners) - density(x - n * step, owners)) / (2 * n) for n in (1, 2))
        sizes = near.norm(dim=0)
        is_smooth = (near - far).norm(dim=0) < 0.01 * sizes
        is_smooth &= sizes > 100 * torch.finfo(x.dtype).eps * values.norm(dim=0)
        missed = (near - (slopes * step).sum(1)).norm(dim=0) * is_smooth
        wrong = (missed > _MISSING * sizes) & (missed.sum() > _MISSING * sizes.sum())
    return rule.x[..., owners][:, wrong]
