"""Norms of the velocity."""

from torch import Tensor

from torchfem_bq.flow.forms import curl, div
from torchfem_bq.flow.solution import Solution


def kinetic_energy(state: Solution) -> Tensor:
    """The volume mean of |u|^2 / 2."""
    return state.model.quadrature.mean(state.evaluated.u.value.square().sum(0)) / 2


def rms_velocity(state: Solution) -> Tensor:
    """The square root of the volume mean of |u|^2."""
    return (2 * kinetic_energy(state)).sqrt()


def enstrophy(state: Solution) -> Tensor:
    """The volume mean of |curl u|^2 / 2."""
    return state.model.quadrature.mean(curl(state.evaluated.u.grad).square().sum(0)) / 2


def divergence_l2(state: Solution) -> Tensor:
    """The L2 norm of div u."""
    return state.model.quadrature.integrate(div(state.evaluated.u.grad)[0].square()).sqrt()
