"""Whether a flow in SI units is one that the equations describe: laminar, and with nearly constant properties."""

from collections.abc import Iterator

import torch

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.flow.boundaries.openings import inward_speed
from torchfem_bq.flow.boundaries.patches import facets_of
from torchfem_bq.flow.solution import Solution
from torchfem_bq.problem.methods import has_eddies
from torchfem_bq.problem.substances import fluid_properties

_DENSITY_CHANGE = 0.1  # relative to the density at the reference temperature
_PROPERTY_CHANGE = 0.3  # the same for the other properties
_RAYLEIGH = 1e9  # from which the boundary layer on an upright wall is turbulent
_REYNOLDS = 2300  # the same for a pipe


@torch.no_grad()
def invalidities(state: Solution) -> Iterator[tuple[str, str]]:
    """Notices about a result, each with a key."""
    model = state.model
    if not (model.units.is_si and model.parts):
        return
    if text := turbulence(state):
        yield "turbulence", text
    if model.heat and (text := next(_changed_properties(state), None)):
        yield "properties", text


@torch.no_grad()
def turbulence(state: Solution) -> str | None:
    """A notice that suits a start too, and reads the same for its result."""
    model = state.model
    if not (model.units.is_si and model.parts and model.fluid.inertia) or has_eddies(model.method):
        return None
    viscosity = float(model.quadrature.mean(model.momentum.diffusivity(state.evaluated)))
    if _rayleigh(state, viscosity) > _RAYLEIGH:
        cause = "its Rayleigh number is above 1e9"
    elif max(_speeds_times_diameters(state), default=0.0) > _REYNOLDS * viscosity:
        cause = f"its Reynolds number is above {_REYNOLDS}"
    else:
        return None
    return (
        f"the flow is likely turbulent: {cause}. A steady state is then not the real flow, and a run in time needs a "
        "mesh that resolves the eddies, or method.smagorinsky"
    )


def _fluid_range(state: Solution) -> list[float]:
    """That of the temperature at the fluid's nodes."""
    model = state.model
    assert state.temperature is not None
    space = state.temperature.space
    return state.temperature.range_at(space.dofs[: len(space.element.nodes), model.materials.fluid]).tolist()


def _rayleigh(state: Solution, viscosity: float) -> float:
    """That on the fluid's height along the buoyancy."""
    model = state.model
    rule = model.quadrature
    if model.heat is None or model.heat.data.buoyancy is None:
        return 0.0
    up = rule.mean(state.evaluated.coefficient(model.heat.data.buoyancy))
    heights = torch.tensordot(torch.nn.functional.normalize(up, dim=0), rule.x, 1)
    height = float(rule.largest(heights) + rule.largest(-heights))
    low, high = _fluid_range(state)
    diffusivity = float(rule.mean(model.heat.diffusivity(state.evaluated)))
    return float(up.norm()) * (high - low) * height**3 / (viscosity * diffusivity)


def _speeds_times_diameters(state: Solution) -> Iterator[float]:
    """For the fluid as a whole and for each inlet, the mean speed times the hydraulic diameter."""
    model = state.model
    rule = model.quadrature
    if walls := [patch for patch in model.patches if patch.kind == "no-slip"]:
        area = model.momentum.facet_basis(facets_of(model.mesh, walls)).points.measure
        diameter = min(float(4 * rule.measure / area), 2 * rule.extents[0])
        yield float(rule.mean(state.evaluated.u.value.norm(dim=0))) * diameter
    for patch in (patch for patch in model.patches if patch.velocity and patch.is_permeable):
        inlet = model.facet_rule(patch)
        speed = inlet.mean(inward_speed(model, patch, state.evaluated.on_points(inlet)).clamp(min=0))
        yield float(speed * (2 * inlet.measure if model.mesh.dim == 2 else inlet.measure.sqrt()))


def _changed_properties(state: Solution) -> Iterator[str]:
    model = state.model
    properties = model.reader.properties
    material = model.fluid.material
    reference = float(model.fluid.reference_temperature)
    extremes = sorted(_fluid_range(state), key=lambda temperature: -abs(temperature - reference))
    advice = "Give a reference_temperature in the middle of the range, or laws in T"
    change = abs(properties.values.get("expansion", 0.0) * (extremes[0] - reference))
    if change > _DENSITY_CHANGE:
        yield (
            f"the temperature differences are too large for the Boussinesq approximation: at {extremes[0]:.4g} K the "
            f"density is {change:.0%} off that at the reference temperature, and results may be off by some per cent"
        )
    for temperature in extremes if material is not None else ():
        try:
            there = fluid_properties(material, temperature)._asdict()
        except InputError as error:
            yield f"the fluid leaves the range of its material, so it may freeze or boil: {error}"
            return
        for key in properties.tabulated:
            is_used = key != "expansion" or model.fluid.gravity is not None
            if is_used and abs(there[key] - properties.values[key]) > _PROPERTY_CHANGE * abs(properties.values[key]):
                yield (
                    f"the temperature differences are too large for the constant properties of the Boussinesq "
                    f"approximation: at {temperature:.4g} K the {key} of {material} is {there[key]:.3g}, and the run "
                    f"takes {properties.values[key]:.3g}. {advice}"
                )
