"""Norms of the velocity."""

from torch import Tensor

from torchfem_bq.flow.flow import State
from torchfem_bq.flow.forms import curl, div


def kinetic_energy(state: State) -> Tensor:
    """The volume mean of |u|^2 / 2."""
    return state.flow.quadrature.mean(state.at.u.value.square().sum(0)) / 2


def rms_velocity(state: State) -> Tensor:
    """The square root of the volume mean of |u|^2."""
    return (2 * kinetic_energy(state)).sqrt()


def enstrophy(state: State) -> Tensor:
    """The volume mean of |curl u|^2 / 2."""
    return state.flow.quadrature.mean(curl(state.at.u.grad).square().sum(0)) / 2


def divergence_l2(state: State) -> Tensor:
    """The L2 norm of div u."""
    return state.flow.quadrature.integrate(div(state.at.u.grad)[0].square()).sqrt()
