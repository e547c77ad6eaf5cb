"""The dimensionless numbers of a case, estimated from its data before it is run."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfem_bq.flow.equation import Equation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.timescales import Rates

_CREEPING = 0.01  # the speed of a creeping convection roll, in units of buoyancy * height^2 / viscosity


@torch.no_grad()
def regime(start: Solution, times: Sequence[float]) -> dict[str, float | None]:
    """The "rayleigh", "prandtl", "reynolds" and "cell_peclet" numbers, with the strongest data at any of the `times`.

    The length is the domain's height along the buoyancy, or else its least extent. The speed is the largest given one,
    or that which the forces cause. The cell Peclet number has the widest node spacing and the least diffusivity.
    """
    model = start.model
    if not model.parts:
        return dict.fromkeys(("rayleigh", "prandtl", "reynolds", "cell_peclet"))
    rule = model.quadrature
    momentum = model.momentum
    places = [FieldValues(rule, start.fields, time) for time in times]
    viscosity = float(rule.mean(momentum.diffusivity(start.evaluated)))
    diffusivity = float(rule.mean(model.heat.diffusivity(start.evaluated))) if model.heat else None

    length = float(model.mesh.extent.min())
    buoyant_force = 0.0
    buoyant = "temperature" in momentum.buoyancies(start.evaluated)
    if buoyant and diffusivity:
        buoyancy = max((momentum.buoyancies(fields)["temperature"] for fields in places), key=_largest)
        up = rule.mean(buoyancy)
        if up.norm() > 0.5 * rule.mean(buoyancy.norm(dim=0)):
            heights = model.mesh.points @ up / up.norm()
            length = float(heights.max() - heights.min())
        buoyant_force = _largest(buoyancy) * max(
            _temperature_difference(start, fields, length / diffusivity, length) for fields in places
        )

    push = (
        buoyant_force
        + _other_weights(start)
        + max(_largest_source(momentum, fields, on_cells=True) for fields in places)
    )
    driven = _CREEPING * push * length**2 / viscosity
    driven = min(driven, math.sqrt(push * length)) if model.fluid.inertia else driven
    rates = Rates.of(start)
    if drag := rates.braking - rates.viscous:
        driven = min(driven, push / drag)
    speed = max(driven, _largest(start.velocity.coefficients), *(_largest(momentum.dirichlet(time)) for time in times))
    spacing = float(rule.weights.sum(0).max()) ** (1 / model.mesh.dim) / model.method.degree
    diffusivities = [float(rule.mean(each.diffusivity(start.evaluated))) for each in model.scalars.values()]
    slowest = min(viscosity if model.fluid.inertia else math.inf, *diffusivities, math.inf)
    return {
        "rayleigh": buoyant_force * length**3 / (viscosity * diffusivity) if diffusivity and buoyant else None,
        "prandtl": viscosity / diffusivity if diffusivity else None,
        "reynolds": speed * length / viscosity,
        "cell_peclet": speed * spacing / slowest,
    }


def _other_weights(start: Solution) -> float:
    """The force of the differences in the scalars other than T, at the start and on its walls."""
    model = start.model
    return sum(
        _largest(buoyancy) * float(model.scalars[name].extremes(start.fields[name].coefficients).sum())
        for name, buoyancy in model.momentum.buoyancies(start.evaluated).items()
        if name != "temperature"
    )


def _temperature_difference(start: Solution, fields: FieldValues, resistance: float, length: float) -> float:
    """That of the walls, or else of the start, or what conduction would make of the fluxes and the source."""
    heat = start.model.heat
    assert heat is not None and start.temperature is not None
    low, high = heat.boundary_range(fields.time)
    values = start.temperature.values
    differences = [high - low if high > low else float(values.max() - values.min())]
    differences.append(resistance * _largest_source(heat, fields, on_cells=False))
    differences.append(resistance * length * _largest_source(heat, fields, on_cells=True))
    return max(differences)


def _largest_source(equation: Equation, fields: FieldValues, on_cells: bool) -> float:
    """Of the given sources in the cells, or else of the given fluxes."""
    terms = [term for term in equation.terms if term.constant and term.on_cells == on_cells]
    return max(
        (_largest(fields.on_points(term.points).coefficient(each)) for term in terms for each in term.data), default=0.0
    )


def _largest(vectors: Tensor) -> float:
    return float(vectors.norm(dim=0).max())
