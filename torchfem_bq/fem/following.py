"""Given points of space in a mesh that moves beneath them, for gradients by either."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.pointwise import is_tracked
from torchfem_bq.fem.element import Element
from torchfem_bq.fem.locate import Located
from torchfem_bq.fem.quadrature import invert, mapping, metric, shifted_table
from torchfem_bq.mesh.gradients import variation
from torchfem_bq.mesh.triangulation import Triangulation


def following(find: Callable[[Triangulation, Tensor], Located], mesh: Triangulation, x: Tensor) -> Located:
    """What `find` makes of the points `x`, with reference coordinates that follow them and the mesh to first order."""
    if not is_tracked([mesh.points, x]):
        return find(mesh, x)
    with torch.no_grad():
        located = find(mesh, x)
    points = located.points
    if not len(points.reference):
        return located
    carried, jacobian = mapping(mesh, points.cells, points.reference)
    given = torch.cat([x, x[:1]])[located.index].permute(2, 0, 1)
    shift = (points.inverse_jacobian[:, : mesh.dim] * variation(given - carried)).sum(1)

    geometry = mesh.reference.lagrange(mesh.order)
    host = Element(mesh.reference, mesh.order)
    slopes = np.asarray(geometry.tabulate(1, host.nodes))[1:, :, :, 0]
    nodes = mesh.points.detach()[mesh.cells[points.cells]]
    bending = torch.einsum("apnc,cnd->dapc", shifted_table(slopes, host, mesh, points.reference, shift), nodes)
    moved = replace(points, shift=shift, **metric(mesh, points.x + variation(given), *invert(jacobian + bending)))
    return replace(located, points=moved)
