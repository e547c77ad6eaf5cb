"""The pointwise functions that many terms share, and the vector calculus that they are written in.

A value is (components, points, cells), and a gradient (components, dim, points, cells). See `flow.form`.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.arithmetic import stack
from torchfem_bq.fem.basis import Integrand, sum_of_products


def div(grad: Any) -> Any:
    first, *others = (row[axis : axis + 1] for axis, row in enumerate(grad))
    return sum(others, first)


def curl(grad: Tensor) -> Tensor:
    """It has three components, also in 2D."""
    spin = grad - grad.transpose(0, 1)
    if len(grad) == 2:
        return torch.stack([torch.zeros_like(spin[1, 0])] * 2 + [spin[1, 0]])
    return torch.stack([spin[2, 1], spin[0, 2], spin[1, 0]])


def along(direction: Any, grad: Any) -> Any:
    """(direction . grad) u."""
    return sum_of_products(grad.swapaxes(0, 1), direction)


def tangential(vector: Any, normal: Any) -> Any:
    return vector - sum_of_products(vector, normal) * normal


def times_identity(scalar: Any, dim: int) -> Any:
    """The matrix with a field of one component on its diagonal."""
    if isinstance(scalar, Tensor):
        return scalar * torch.eye(dim, dtype=scalar.dtype, device=scalar.device)[:, :, None, None]
    return stack([stack([scalar[0] if row == column else 0.0 for column in range(dim)]) for row in range(dim)])


def viscous(grad: Any, symmetric: bool) -> Any:
    """The viscous stress for a viscosity of 1."""
    return grad + grad.swapaxes(0, 1) if symmetric else grad


def mass(u: Any, coefficient: Any = 1.0) -> Integrand:
    return Integrand(value=u.value * coefficient)


def laplacian(u: Any) -> Integrand:
    return Integrand(grad=u.grad)


def diffusion(u: Any, diffusivity: Any) -> Integrand:
    return Integrand(grad=u.grad * diffusivity)


def symmetric_diffusion(u: Any, viscosity: Any) -> Integrand:
    return Integrand(grad=viscous(u.grad, symmetric=True) * viscosity)


def convection(u: Any, wind: Any) -> Integrand:
    """The skew form 1/2 (w . grad u, v) - 1/2 (w . grad v, u) (Dallmann 2015, equation 2.21)."""
    half = 0.5 * wind
    return Integrand(along(half, u.grad), u.value[:, None] * -half)


def grad_div(u: Any, gamma: Any) -> Integrand:
    return Integrand(grad=times_identity(div(u.grad) * gamma, len(u.grad)))


def exchange(u: Any, rate: Any, target: Any, offset: Any = 0.0) -> Integrand:
    """It pulls a field toward a target. A solver's scalar is the true one less an `offset`."""
    return Integrand((u.value - (target - offset)) * rate)


def source(u: Any, density: Any, factor: Any = 1.0) -> Integrand:
    """A density on the right-hand side."""
    return Integrand(density * -factor)


def divergence(u: Any) -> Integrand:
    return Integrand(div(u.grad))


def pressure_load(p: Any, dim: int) -> Integrand:
    """(p, div v)."""
    return Integrand(grad=times_identity(p.value, dim))


def _known_pressure(dim: int, u: Any, pressure: Any, factor: Any) -> Integrand:
    """-(p, div v), where p is a `factor` times the values of a `pressure`."""
    return Integrand(grad=times_identity(pressure * -factor, dim))


PRESSURE_LOADS = {dim: partial(pressure_load, dim=dim) for dim in (2, 3)}
KNOWN_PRESSURES = {dim: partial(_known_pressure, dim) for dim in (2, 3)}
ADDITIVE = (mass, diffusion, symmetric_diffusion, convection, grad_div)  # They are linear in their one coefficient.
GRADIENT_ONLY = (diffusion, symmetric_diffusion, grad_div)
