"""The dimensionless numbers of a case, estimated from its data before it is run."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfem_bq.flow.at import At
from torchfem_bq.flow.flow import State

_CREEPING = 0.01  # the speed of a creeping convection roll, in units of buoyancy * height^2 / viscosity


@torch.no_grad()
def regime(start: State, times: Sequence[float]) -> dict[str, float | None]:
    """The "rayleigh", "prandtl", "reynolds" and "cell_peclet" numbers, with the strongest data at any of the `times`.

    The length is the domain's height along the buoyancy, or else its least extent. The speed is the largest given one,
    or that which the forces cause. The cell Peclet number has the widest node spacing and the lesser diffusivity.
    """
    flow = start.flow
    rule = flow.quadrature
    momentum = flow.momentum
    places = [At(rule, start.at.fields, time) for time in times]
    viscosity = float(rule.mean(momentum.diffusivity(start.at)))
    diffusivity = float(rule.mean(flow.heat.diffusivity(start.at))) if flow.heat else None

    length = float(flow.mesh.extent.min())
    lift = 0.0
    if momentum.buoyancy and diffusivity:
        buoyancy = max((at.data(momentum.buoyancy) for at in places), key=_largest)
        up = rule.mean(buoyancy)
        if up.norm() > 0.5 * rule.mean(buoyancy.norm(dim=0)):
            heights = flow.mesh.points @ up / up.norm()
            length = float(heights.max() - heights.min())
        lift = _largest(buoyancy) * max(
            _temperature_difference(start, at, length / diffusivity, length) for at in places
        )

    push = lift + max(_largest(at.data(momentum.force)) if momentum.force else 0.0 for at in places)
    driven = _CREEPING * push * length**2 / viscosity
    driven = min(driven, math.sqrt(push * length)) if flow.fluid.inertia else driven
    if drag := float(rule.mean(momentum.drag(start.at))):
        driven = min(driven, push / drag)
    speed = max(driven, _largest(start.velocity.coefficients), *(_largest(momentum.values(time)) for time in times))
    spacing = float(rule.weights.sum(0).max()) ** (1 / flow.mesh.dim) / flow.method.degree
    slowest = min(viscosity if flow.fluid.inertia else math.inf, diffusivity or math.inf)
    return {
        "rayleigh": lift * length**3 / (viscosity * diffusivity) if diffusivity and momentum.buoyancy else None,
        "prandtl": viscosity / diffusivity if diffusivity else None,
        "reynolds": speed * length / viscosity,
        "cell_peclet": speed * spacing / slowest,
    }


def _temperature_difference(start: State, at: At, resistance: float, length: float) -> float:
    """That of the walls, or else of the start, or what conduction would make of the fluxes and the source."""
    heat = start.flow.heat
    assert heat is not None and start.temperature is not None
    low, high = heat.wall_range(at.time)
    values = start.temperature.values
    differences = [high - low if high > low else float(values.max() - values.min())]
    differences += [resistance * _largest(at.elsewhere(wall.points).data(flux)) for wall, flux in heat.heated]
    differences += [resistance * length * _largest(at.data(heat.source))] if heat.source else []
    return max(differences)


def _largest(vectors: Tensor) -> float:
    return float(vectors.norm(dim=0).max())
