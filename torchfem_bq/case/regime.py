"""The dimensionless numbers of a case, estimated from its data before it is run."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfem_bq.flow.equation import Equation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.terms.sources import Source
from torchfem_bq.flow.timescales import Rates

_CREEPING = 0.01  # the speed of a creeping convection roll, in units of buoyancy * height^2 / viscosity
_LAYER = 0.6  # the factor in the Nusselt number of a laminar boundary layer, free or forced
_DIRECTIONS = 64  # of walls, along which the domain's width is measured


class Scale(NamedTuple):
    """A size, and where it comes from."""

    size: float
    words: str


@torch.no_grad()
def regime(start: Solution, times: Sequence[float]) -> dict[str, Any]:
    """The "rayleigh", "prandtl", "reynolds", "peclet" and "cell_peclet" numbers, with the strongest data at `times`.

    "scales" says which length, temperature difference and speed they use. Laws count with their means at the start.
    The Peclet numbers have the least diffusivity, and that of a cell the widest node spacing. A creeping flow has no
    Reynolds number and no Prandtl number.
    """
    model = start.model
    if not model.parts:
        return dict.fromkeys(("rayleigh", "prandtl", "reynolds", "peclet", "cell_peclet", "scales"))
    rule = model.quadrature
    momentum = model.momentum
    inertia = model.fluid.inertia
    places = [FieldValues(rule, start.fields, time) for time in times]
    viscosity = float(rule.mean(momentum.diffusivity(start.evaluated)))
    diffusivities = {name: float(rule.mean(each.diffusivity(start.evaluated))) for name, each in model.scalars.items()}
    diffusivity = diffusivities.get("temperature")

    buoyancy = None
    if "temperature" in momentum.buoyancies(start.evaluated):
        buoyancy = max((momentum.buoyancies(fields)["temperature"] for fields in places), key=_largest)
    length = _length(model, buoyancy)
    given = max(_largest(start.velocity.coefficients), *(_largest(momentum.dirichlet(time)) for time in times))
    weight = 0.0 if buoyancy is None else _largest(buoyancy)
    difference = Scale(0.0, "")
    if diffusivity:
        flux = max(_heat_flux(model, fields, length.size) for fields in places)
        heated = _heated_by(flux, length.size, viscosity, diffusivity, weight, given)
        difference = max(heated, *(_given_difference(start, time) for time in times))
    driven = _driven_speed(start, places, length.size, viscosity, weight * difference.size, difference.size)
    speed = max(Scale(given, "the largest given one"), Scale(driven, "an estimate of what the forces cause"))

    rayleigh = None
    if diffusivity and buoyancy is not None:
        rayleigh = weight * difference.size * length.size**3 / (viscosity * diffusivity)
    spacing = float(rule.cell_sizes.max()) / model.method.degree
    slowest = min(viscosity if inertia else math.inf, *diffusivities.values(), math.inf)
    scales = {"length": length, "temperature_difference": difference if rayleigh else None, "speed": speed}
    return {
        "rayleigh": rayleigh,
        "prandtl": viscosity / diffusivity if diffusivity and inertia else None,
        "reynolds": speed.size * length.size / viscosity if inertia else None,
        "peclet": speed.size * length.size / slowest,
        "cell_peclet": speed.size * spacing / slowest,
        "scales": {name: f"{each.size:.3g}, {each.words}" for name, each in scales.items() if each and each.size},
    }


def _length(model: Model, buoyancy: Tensor | None) -> Scale:
    mesh = model.mesh
    rule = model.quadrature
    walls = model.momentum.facet_basis(mesh.outer).points

    def width(directions: Tensor) -> float:
        heights = mesh.points @ directions[: mesh.dim]
        return float((heights.amax(0) - heights.amin(0)).min())

    if buoyancy is not None:
        up = rule.mean(buoyancy)
        if up.norm() > 0.5 * rule.mean(buoyancy.norm(dim=0)):
            return Scale(width(up[:, None] / up.norm()), "the height along the buoyancy")
        # The buoyancy turns, as in a shell, or changes its sign, as in water near 4 degrees.
        strongest = buoyancy.flatten(1)[:, buoyancy.flatten(1).norm(dim=0).argmax()]
        along = torch.tensordot(strongest, buoyancy, 1).abs()
        if rule.mean(along) < 0.9 * strongest.norm() * rule.mean(buoyancy.norm(dim=0)) and len(mesh.outer):
            return Scale(2 * float(rule.measure / walls.measure), "the gap: twice the volume over the walls' area")
    normals = walls.normal[: mesh.dim, 0, :: len(mesh.outer) // _DIRECTIONS + 1]
    return Scale(width(torch.cat([normals, torch.eye(mesh.dim).to(normals)], 1)), "the domain's least width")


def _given_difference(start: Solution, time: float) -> Scale:
    assert start.model.heat is not None and start.temperature is not None
    low, high = start.model.heat.boundary_range(time)
    if high > low:
        return Scale(high - low, "that of the boundaries")
    values = start.temperature.values
    return Scale(float(values.max() - values.min()), "that of the start")


def _heat_flux(model: Model, fields: FieldValues, length: float) -> float:
    """The largest mean flux that the fluid gets: from a wall, from a heated solid's surface, or from its own source."""
    assert model.heat is not None
    materials = model.materials
    in_cells = torch.zeros_like(model.whole_quadrature.weights[0])
    fluxes = [0.0]
    for term in _sources(model.heat):
        rule = term.points
        density = term.load.values(fields.on_points(rule))[0].abs()
        amounts = (density * rule.weights).sum(0)
        if rule.cells is None:
            in_cells = in_cells + amounts
            continue
        wet = materials.fluid[rule.cells]
        in_cells = in_cells.index_add(0, rule.cells, amounts * ~wet)
        if (amounts * wet).any():
            # The heated area is that of a uniform flux with the same total and the same mean square.
            fluxes.append(float(rule.integrate(density**2 * wet) / rule.integrate(density * wet)))
    fluxes.append(float(in_cells[materials.fluid].sum() / model.quadrature.measure) * length)

    def wetted(facets: Tensor) -> float:
        return float(model.momentum.facet_basis(facets[materials.is_wet(model.mesh, facets)]).points.weights.sum())

    areas = {name: wetted(beyond) for name, _, beyond in materials.faces(model.mesh)}
    heats = {name: float(in_cells[materials.cells[name]].sum()) for name in areas}
    fluxes += [heats[name] / area for name, area in areas.items() if area]
    if sum(areas.values()):
        fluxes.append(sum(heats.values()) / sum(areas.values()))
    return max(fluxes)


def _heated_by(flux: float, length: float, viscosity: float, diffusivity: float, weight: float, speed: float) -> Scale:
    """The temperature difference that takes a flux away, by conduction or through the thinnest laminar layer."""
    conducted = flux * length / diffusivity
    rayleigh = weight * conducted * length**3 / (viscosity * diffusivity)
    nusselt = _LAYER * max(rayleigh**0.2, math.sqrt(speed * length / diffusivity))
    if nusselt <= 1:
        return Scale(conducted, "an estimate for the heat that is put in, if it is conducted over the length")
    return Scale(conducted / nusselt, "an estimate for the heat that is put in, across a laminar boundary layer")


def _driven_speed(
    start: Solution, places: list[FieldValues], length: float, viscosity: float, weight: float, difference: float
) -> float:
    """That which the `weight` of a temperature `difference`, the other forces and the walls' tractions cause."""
    model = start.model
    forces = [
        _largest(fields.on_points(term.points).coefficient(term.given))
        for term in _sources(model.momentum)
        for fields in places
    ]
    pressures = [
        _largest(fields.on_points(model.facet_rule(patch)).coefficient(patch.data[key]))
        for patch in model.patches
        for key in patch.data.keys() & {"pressure", "fan"}
        for fields in places
    ]
    forces += [pressure / float(model.mesh.extent.max()) for pressure in pressures]
    push = weight + _other_weights(start) + max(forces, default=0.0)
    stress = max((each for fields in places for each in _stresses(model, fields, difference / length)), default=0.0)
    pushed = _CREEPING * push * length**2 / viscosity
    sheared = stress * length / (4 * viscosity)
    if model.fluid.inertia:
        pushed = min(pushed, math.sqrt(push * length))
        sheared = min(sheared, (stress**2 * length / viscosity) ** (1 / 3))
    rates = Rates.of(start)
    if drag := rates.braking - rates.viscous:
        pushed = min(pushed, push / drag)
    return max(pushed, sheared)


def _stresses(model: Model, fields: FieldValues, gradient: float) -> Iterator[float]:
    """Those on the walls, for a typical `gradient` of the temperature."""
    for patch in model.patches:
        for key, factor in (("traction", 1.0), ("marangoni", gradient)):
            if data := patch.data.get(key):
                yield factor * _largest(fields.on_points(model.facet_rule(patch)).coefficient(data))


def _other_weights(start: Solution) -> float:
    """The force of the differences in the scalars other than T, at the start and on its walls."""
    model = start.model
    return sum(
        _largest(buoyancy) * float(model.scalars[name].extremes(start.fields[name].coefficients).sum())
        for name, buoyancy in model.momentum.buoyancies(start.evaluated).items()
        if name != "temperature"
    )


def _sources(equation: Equation) -> list[Source]:
    """Those that are given, and depend on no field."""
    return [term for term in equation.terms if isinstance(term, Source) and term.constant]


def _largest(vectors: Tensor) -> float:
    return float(vectors.norm(dim=0).max())
