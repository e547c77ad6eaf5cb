"""Whether the mesh resolves a field, by how far its gradient is from being continuous (Zienkiewicz and Zhu 1987)."""

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Basis, basis_at
from torchfem_bq.fem.function import Function
from torchfem_bq.fem.quadrature import Quadrature, points_in


@torch.no_grad()
def roughness(field: Function, rule: Quadrature, materials: list[Tensor], solenoidal: bool = False) -> float:
    """The integral of |grad - its nodal average|, relative to that of |grad|.

    It is zero for a polynomial that the space holds. In this norm a singular corner counts for little. A
    `solenoidal` field is at least as rough as its divergence says, which also shows on a mesh of very few cells.
    `materials` mark sets of cells, between which the gradient may jump.
    """
    space = field.space.continuous
    nodes = points_in(space.mesh, None, space.element.nodes)
    scatter = space.scatter(space.dofs[: len(space.element.nodes)])
    errors = torch.zeros_like(rule.weights)
    squares = torch.zeros_like(rule.weights)
    divergence = torch.zeros_like(rule.weights)
    for axis, component in enumerate(field.coefficients[:, None]):
        at_nodes = Basis(field.space, nodes).gradients(component)[0]
        gradient = basis_at(field.space, rule).gradients(component)[0]
        for cells in materials:
            averaged = scatter(at_nodes * cells) / scatter(torch.ones_like(nodes.x[0]) * cells).clamp(min=1)
            errors += (gradient - basis_at(space, rule).values(averaged)).square().sum(0) * cells
        squares += gradient.square().sum(0)
        divergence += gradient[axis] * solenoidal
    error, excess, size = rule.integrate(torch.stack([errors, divergence**2 / len(rule.x), squares]).sqrt()).tolist()
    return max(error, excess) / size if size else 0.0
