"""Weak forms, as functions of the trial function at quadrature points. Shapes are as in `torchfem_bq.fem`."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Integrand, sum_of_products, total
from torchfem_bq.fem.operator import Trial
from torchfem_bq.fem.projection import Fluctuation


def div(grad: Tensor) -> Tensor:
    return grad.diagonal(dim1=0, dim2=1).sum(-1)[None]


def curl(grad: Tensor) -> Tensor:
    """Three components, also in 2D."""
    spin = grad - grad.transpose(0, 1)
    if len(grad) == 2:
        return torch.stack([torch.zeros_like(spin[1, 0])] * 2 + [spin[1, 0]])
    return torch.stack([spin[2, 1], spin[0, 2], spin[1, 0]])


def along(direction: Tensor, grad: Tensor) -> Tensor:
    """(direction . grad) u."""
    return sum_of_products(direction.unbind(0), grad.unbind(1))


def identity(like: Tensor, dim: int) -> Tensor:
    return torch.eye(dim, dtype=like.dtype, device=like.device)[:, :, None, None]


def as_tensor(number: Tensor | float, like: Tensor) -> Tensor:
    """It is filled in on the device, which would have to wait for a copy."""
    return number if isinstance(number, Tensor) else like.new_full((), number)


def viscous(grad: Tensor, symmetric: bool) -> Tensor:
    """The viscous stress for a viscosity of 1."""
    return grad + grad.transpose(0, 1) if symmetric else grad


def mass(u: Trial) -> Integrand:
    return Integrand(value=u.value)


def laplacian(u: Trial) -> Integrand:
    return Integrand(grad=u.grad)


def pressure_load(p: Trial, dim: int) -> Integrand:
    """(p, div v)."""
    return Integrand(grad=p.value * identity(p.value, dim))


def weighted_mass(u: Trial, coefficient: Tensor) -> Integrand:
    return Integrand(value=coefficient * u.value)


def wall_shear(u: Trial, viscosity: Tensor, normal: Tensor) -> Integrand:
    """The tangential part of viscosity (grad u)^T n: the shear stress that the gradient form leaves out.

    It vanishes on a flat slip wall. On a curved one it makes slip free of stress, so rigid rotation is not braked.
    """
    stress = viscosity * sum_of_products(normal.unbind(0), u.grad.unbind(0))
    return Integrand(value=stress - normal * (normal * stress).sum(0))


def transport(
    u: Trial,
    reaction: Tensor | None = None,
    diffusivity: Tensor | None = None,
    wind: Tensor | None = None,
    grad_div: Tensor | float = 0.0,
    streamline: Tensor | None = None,
    fluctuation: Fluctuation | None = None,
    symmetric: bool = False,
) -> Integrand:
    """Those parts of the `Transport` form whose coefficients are given."""
    parts = []
    if reaction is not None:
        parts.append(Integrand(value=reaction * u.value))
    if diffusivity is not None:
        parts.append(Integrand(grad=diffusivity * viscous(u.grad, symmetric)))
    if wind is not None:
        parts.append(Integrand(0.5 * along(wind, u.grad), -0.5 * u.value[:, None] * wind))
    if isinstance(grad_div, Tensor) or grad_div:
        parts.append(Integrand(grad=grad_div * div(u.grad) * identity(u.grad, len(u.grad))))
    if streamline is not None and fluctuation is not None:
        parts.append(Integrand(grad=fluctuation(along(streamline, u.grad))[:, None] * streamline))
    return total(parts)


@dataclass(frozen=True, eq=False)
class Transport:
    """The form that the fused kernels implement, for momentum and scalars (Dallmann 2015, equations 2.21 and 2.22):

        (reaction u, v) + (diffusivity grad u, grad v) + 1/2 (wind . grad u, v) - 1/2 (wind . grad v, u)
        + grad_div (div u, div v) + (k(streamline . grad u), k(streamline . grad v))

    `reaction` and `diffusivity` are (points, cells) or broadcast to it. `streamline`, (dim, 1, cells), is the cell
    mean of the wind times the square root of tau, and k is the `fluctuation`. If `symmetric`, the second term
    has grad u + (grad u)^T.
    """

    reaction: Tensor
    diffusivity: Tensor
    wind: Tensor | None
    grad_div: Tensor | float = 0.0
    streamline: Tensor | None = None
    fluctuation: Fluctuation | None = None
    symmetric: bool = False

    def __call__(self, u: Trial) -> Integrand:
        coefficients = (self.reaction, self.diffusivity, self.wind, self.grad_div, self.streamline)
        return transport(u, *coefficients, self.fluctuation, self.symmetric)

    def transposed(self) -> "Transport":
        """Convection is skew, and all else is symmetric."""
        return self if self.wind is None else replace(self, wind=-self.wind)
