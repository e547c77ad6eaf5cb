"""The stratification beyond an outflow.

Fluid that leaves faster than internal waves travel carries its own stratification out, and nothing comes back. A slower
flow is subcritical: waves come back from beyond, and a pressure that followed the fluid's own temperature would feed
them. So a run that starts subcritical keeps the stratification of its start beyond the outflow.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchfem_bq.flow import forms
from torchfem_bq.flow.boundaries.openings import opening_velocities, takes_inside_value
from torchfem_bq.flow.boundaries.patches import Patch
from torchfem_bq.flow.equation import ScalarEquation
from torchfem_bq.flow.solution import Solution

_DAMPED = 1e3  # the Rayleigh number of an opening below which diffusion leaves no waves


@torch.no_grad()
def subcritical_scalars(state: Solution) -> list[str]:
    """The scalars whose internal waves are faster than the flow, at a hydrostatic outflow that gives them no value."""
    model = state.model
    if not (model.exterior_pressure and model.fluid.inertia):
        return []
    inflow = sum(
        fields.points.integrate(-(velocity * fields.points.normal).sum(0).clamp(max=0))
        for fields, velocity in opening_velocities(model, state.evaluated)
    )
    speed = float(inflow / model.momentum.facet_basis(model.momentum.outflow_facets).points.measure)
    outflows = [patch for patch in model.patches if patch.hydrostatic]
    return [
        name
        for name, scalar in model.scalars.items()
        if any(_wave_speed(state, scalar, patch) > speed for patch in outflows if takes_inside_value(scalar, patch))
    ]


@torch.no_grad()
def departure(state: Solution, exterior: Mapping[str, Tensor]) -> float:
    """How far the stratification at the outflow is from that of the `exterior` scalars, relative to theirs."""
    assert state.model.exterior_pressure is not None
    rule = state.model.exterior_pressure.points
    ratios = []
    for name, coefficients in exterior.items():
        own = state.evaluated.on_points(rule)[name]
        beyond = own.basis.values(coefficients)[0]
        gap, size = (rule.mean((values - rule.mean(values)).abs()) for values in (own.value[0] - beyond, beyond))
        ratios.append(float(gap / size))
    return max(ratios)


def _wave_speed(state: Solution, scalar: ScalarEquation, patch: Patch) -> float:
    """N H / pi for the opening's height H, or 0 if diffusion leaves no waves."""
    rule = state.model.facet_rule(patch)
    fields = state.evaluated.on_points(rule)
    if (up := state.model.momentum.buoyancies(fields).get(scalar.name)) is None:
        return 0.0
    up = forms.tangential(up, rule.normal)
    frequency_squared = float(rule.mean((up * fields[scalar.name].grad[0]).sum(0)))
    heights = (rule.x * torch.nn.functional.normalize(up, dim=0)[: len(rule.x)]).sum(0)
    height_squared = 12 * float(rule.mean((heights - rule.mean(heights)) ** 2))
    diffusion = float(rule.mean(state.model.momentum.diffusivity(fields) * scalar.diffusivity(fields)))
    if frequency_squared * height_squared**2 <= _DAMPED * diffusion:
        return 0.0
    return math.sqrt(frequency_squared * height_squared) / math.pi
