"""How fast a state changes: what the step size and the end of a run are judged by."""

import torch
from torch import Tensor

from torchfem_bq.fem.basis import sum_of_products
from torchfem_bq.flow.flow import State


@torch.no_grad()
def crossing_rate(state: State) -> float:
    """The CFL number of a step of length 1: the most node spacings that the fluid crosses in any direction."""
    flow = state.flow
    rates = sum_of_products(flow.quadrature.inverse_jacobian.unbind(1), state.at.u.value.unbind(0))
    fastest = rates.abs().max()
    if flow.mesh.reference.simplex:
        fastest = torch.maximum(fastest, rates.sum(0).abs().max())
    return flow.space.element.degree * float(flow.mesh.team.max(fastest))


@torch.no_grad()
def buoyancy_rate(state: State) -> float:
    """The buoyancy frequency of the rms temperature gradient. Buoyancy is explicit, so a step must resolve it."""
    flow = state.flow
    if flow.momentum.buoyancy is None or state.temperature is None:
        return 0.0
    steepness = state.at.T.grad[0].square().sum(0)
    return float(flow.quadrature.mean(steepness * state.at.data(flow.momentum.buoyancy).square().sum(0))) ** 0.25


@torch.no_grad()
def diffusion_speed(state: State) -> Tensor:
    """The speed at which momentum or heat, whichever is slower, diffuses across the domain."""
    flow = state.flow
    slowest = min(equation.diffusivity(state.at).min() for equation in filter(None, (flow.momentum, flow.heat)))
    return flow.mesh.team.min(slowest) / flow.mesh.extent.max()


@torch.no_grad()
def change_rate(new: State, old: State) -> float:
    """The largest change in unit time: of the velocity relative to its size, or the temperature to its range.

    A field that fades away is measured against a floor: the speed of diffusion, or rounding error.
    """
    u = new.velocity.coefficients

    def largest(*fields: Tensor) -> Tensor:
        return new.flow.mesh.team.max(torch.stack([values.max() for values in fields]))

    gap, size = largest((u - old.velocity.coefficients).abs(), u.abs())
    change = gap / torch.maximum(size, diffusion_speed(new))
    if new.temperature and old.temperature:
        values = new.temperature.values
        gap, high, minus_low = largest((values - old.temperature.values).abs(), values, -values)
        size = high + minus_low + torch.finfo(u.dtype).eps ** 0.25 * high.abs() + torch.finfo(u.dtype).tiny
        change = torch.maximum(change, gap / size)
    return float(change) / (new.time - old.time)
