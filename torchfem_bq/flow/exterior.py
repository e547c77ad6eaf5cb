"""The stratification beyond an outflow.

Fluid that leaves faster than internal waves travel carries its own stratification out, and nothing comes back. A slower
flow is subcritical: waves come back from beyond, and a pressure that followed the fluid's own temperature would feed
them. So a run that starts subcritical keeps the stratification of its start beyond the outflow.
"""

import math

import torch
from torch import Tensor

from torchfem_bq.flow.flow import State
from torchfem_bq.flow.passage import Passage

_DAMPED = 1e3  # the Rayleigh number of an opening below which diffusion leaves no waves


@torch.no_grad()
def is_subcritical(state: State) -> bool:
    """Whether internal waves are faster than the flow at a hydrostatic outflow that has no given temperature."""
    flow = state.flow
    momentum = flow.momentum
    if not (flow.head and flow.heat and momentum.buoyancy and flow.fluid.inertia):
        return False
    inflow = sum(
        at.points.integrate(-(velocity * at.points.normal).sum(0).clamp(max=0))
        for at, velocity in flow.kept(Passage).velocities(state.at)
    )
    speed = float(inflow / momentum.on(momentum.outflow_facets).points.measure)
    for patch in (patch for patch in flow.patches if patch.hydrostatic and not patch.temperature):
        rule = momentum.on(patch.facets).points
        at = state.at.elsewhere(rule)
        up = at.data(momentum.buoyancy)
        up = up - (up * rule.normal).sum(0) * rule.normal
        frequency_squared = float(rule.mean((up * at.T.grad[0]).sum(0)))
        heights = (rule.x * torch.nn.functional.normalize(up, dim=0)).sum(0)
        height_squared = 12 * float(rule.mean((heights - rule.mean(heights)) ** 2))
        diffusion = float(rule.mean(momentum.diffusivity(at) * flow.heat.diffusivity(at)))
        wave_speed = math.sqrt(max(frequency_squared, 0) * height_squared) / math.pi
        if wave_speed > speed and frequency_squared * height_squared**2 > _DAMPED * diffusion:
            return True
    return False


@torch.no_grad()
def departure(state: State, exterior: Tensor) -> float:
    """How far the stratification at the outflow is from the `exterior` temperature's, relative to that."""
    assert state.flow.head is not None and state.temperature is not None
    rule = state.flow.head.points
    here = state.at.elsewhere(rule).T
    beyond = here.basis.values(exterior)[0]
    gap, size = (rule.mean((values - rule.mean(values)).abs()) for values in (here.value[0] - beyond, beyond))
    return float(gap / size)
