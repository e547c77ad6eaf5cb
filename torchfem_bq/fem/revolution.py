"""The vector calculus of a body of revolution, in the directions of the radius, the axis and the swirl.

A gradient there has three columns. The last is zero for a scalar, while a vector's has the turning of its directions
about the axis. A field with three components is taken to be a vector. The first two functions are
pointwise ones, so they serve tensors and kernels alike.
"""

from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.arithmetic import stack
from torchfem_bq.expressions.calculus import derivative
from torchfem_bq.mesh.triangulation import Triangulation


def with_hoop(grad: Any, over_radius: Any) -> Any:
    """A vector's gradient, from that of its components and from the vector `over_radius`."""
    radial, _, swirl = over_radius
    return stack([grad[:, 0], grad[:, 1], grad[:, 2] + stack([-swirl, 0.0, radial])]).swapaxes(0, 1)


def hoop_force(flux: Any, curvature: Any) -> Any:
    """The transpose of that: what multiplies a test vector's value, if `flux` multiplies its gradient."""
    return stack([flux[2][2], 0.0, -flux[0][2]]) * curvature


def revolved_gradient(grad: Tensor, values: Tensor, curvature: Tensor) -> Tensor:
    """`with_hoop` at any points. On the axis, where the `curvature` is given as 0, it is the limit."""
    return with_hoop(grad, torch.where(curvature > 0, values * curvature, grad[:, 0]))


def exact_gradient(mesh: Triangulation, values: Tensor, x: Tensor) -> Tensor:
    """That of `values` which autograd knows as a function of the points `x`, in the mesh's directions."""
    grad = derivative(values, x)
    if mesh.directions == mesh.dim:
        return grad
    grad = torch.cat([grad, torch.zeros_like(grad[:, :1])], 1)
    return with_hoop(grad, values / x[0]) if mesh.axisymmetric and len(values) == 3 else grad


def exact_divergence(mesh: Triangulation, fluxes: Tensor, x: Tensor) -> Tensor:
    """The same for the divergence of each row of some `fluxes`."""
    plane = torch.stack([derivative(flux[: mesh.dim], x).diagonal().sum(-1) for flux in fluxes])
    if not mesh.axisymmetric:
        return plane
    divergence = plane + fluxes[:, 0] / x[0]
    return divergence - hoop_force(fluxes, 1 / x[0]) if len(fluxes) == 3 else divergence
