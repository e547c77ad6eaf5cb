"""Norms of the velocity."""

from torch import Tensor

from torchfem_bq.flow.flow import State
from torchfem_bq.flow.forms import div


def rms_velocity(state: State) -> Tensor:
    """The square root of the volume mean of |u|^2."""
    return state.flow.quadrature.mean(state.at.u.value.square().sum(0)).sqrt()


def divergence_l2(state: State) -> Tensor:
    """The L2 norm of div u."""
    return state.flow.quadrature.integrate(div(state.at.u.grad)[0].square()).sqrt()
