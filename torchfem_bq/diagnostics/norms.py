"""Norms of the velocity."""

from torch import Tensor

from torchfem_bq.flow.flow import State
from torchfem_bq.flow.forms import div


def rms_velocity(state: State) -> Tensor:
    """The square root of the volume mean of |u|^2."""
    return state.flow.quadrature.mean(state.velocity_at_points.square().sum(0)).sqrt()


def divergence_l2(state: State) -> Tensor:
    """The L2 norm of div u."""
    flow = state.flow
    return flow.quadrature.integrate(div(flow.basis.gradients(state.velocity.coefficients))[0].square()).sqrt()
