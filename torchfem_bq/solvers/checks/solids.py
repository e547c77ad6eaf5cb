"""Solids that lack a heat capacity."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, notice
from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.flow.boundaries.openings import passes
from torchfem_bq.flow.boundaries.patches import facets_of
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.terms.sources import Source
from torchfem_bq.flow.timescales import diffusion_speed
from torchfem_bq.problem.units import Stated

_GAS = 2  # the Prandtl number below which a fluid may be a gas
_FASTEST_SOLID = 20  # No common solid's diffusivity is this many times that of a gas. Silver's is 8 times air's.
_AIR_AND_WATER = ((1.5e-5, 4e-5), (1.2e-7, 1.8e-7))  # their diffusivities, in m^2/s

_DRAINED = 0.02  # of the heat that is exchanged


def check_storage(model: Model) -> None:
    """A solid that has only a conductivity serves for a steady state, and for nothing that changes in time."""
    for name in model.materials.solids:
        region = model.materials.regions[name]
        if region.conductivity is not None and region.material is None and region.density is None:
            raise InputError(f"region.{name} stores heat in time, so it needs a material, or density and specific_heat")


@torch.no_grad()
def check_capacities(model: Model, fields: FieldValues) -> None:
    """Give a notice of a solid with its true diffusivity and no heat capacity, which conducts as no solid does.

    The ratio of diffusivities is then that of conductivities. A round one is taken to be meant.
    """
    if model.fluid.diffusivity is None or model.units.is_si:
        return
    for name in model.materials.solids:
        region = model.materials.regions[name]
        if region.heat_capacity is not None or region.diffusivity is None:
            continue
        laws = [
            model.reader.law(Stated(f"region.{name}.diffusivity", data))
            for data in (region.diffusivity, model.fluid.diffusivity)
        ]
        solid, fluid, viscosity = (_typical(law, model, name, fields) for law in (*laws, model.momentum.law))
        if not (solid > 0 and fluid > 0) or (viscosity < _GAS * fluid and solid > _FASTEST_SOLID * fluid):
            continue
        ratio = solid / fluid
        is_round = any(math.isclose(each, float(f"{each:.2g}"), rel_tol=1e-5) for each in (ratio, 1 / ratio))
        is_measured = not (is_round or any(law.variables or law.foreign for law in laws))
        if is_measured or any(low <= fluid <= high for low, high in _AIR_AND_WATER):
            notice(
                f"region.{name} has no heat_capacity, so its conductivity is {ratio:.3g} times the fluid's. Give its "
                "density times its specific heat over the fluid's, or heat_capacity = 1 if that ratio is meant"
            )


def _typical(law: Coefficient, model: Model, region: str, fields: FieldValues) -> float:
    """Its value at the centre of a region, for the means of its variables."""
    rule = model.whole_quadrature
    cells = model.materials.cells[region]
    centre = rule.integrate(rule.x * cells) / rule.integrate(cells)
    whole = fields.on_points(rule)
    means = {name: rule.mean(values)[..., None] for name, values in whole.variables(law).items()}
    return float(law(centre[:, None], t=fields.time, **means).mean())


@torch.no_grad()
def draining_inlets(state: Solution) -> Iterator[tuple[str, str]]:
    """For each opening whose given temperature cools or heats a solid that touches its rim: a key, and a notice."""
    model = state.model
    heat = model.heat
    if heat is None or not model.materials.solids or "temperature" not in state.reactions:
        return
    space = heat.space
    reaction = space.index_map.owned(state.reactions["temperature"])[0]
    openings = [patch for patch in heat.wall_values if patch.is_permeable]
    walls = facets_of(model.mesh, [patch for patch in heat.wall_values if patch not in openings])
    is_free_solid = space.touched_by(~model.materials.fluid).index_fill(0, space.nodes_on(walls), False)
    for patch in openings:
        nodes = space.nodes_on(patch.facets)
        drained = model.mesh.communicator.sum(reaction[nodes[is_free_solid[nodes]]].sum()).abs()
        if drained > _DRAINED * _exchanged(state) and passes(model, patch):
            yield (
                f"rim of {patch.name}",
                f"the temperature of {patch.name!r} also holds the solid that touches its rim, and much heat passes "
                f"there. To set only the fluid that enters, give boundary.{patch.name}.ambient_temperature instead",
            )


def _exchanged(state: Solution) -> Tensor:
    """The heat that sources and walls give and take, and no less than rounding would conduct."""
    model = state.model
    heat = model.heat
    assert heat is not None
    held = heat.space.index_map.owned(state.reactions["temperature"] * heat.dirichlet.mask)
    total = model.mesh.communicator.sum(held.abs().sum())
    for term in (term for term in heat.sources_and_sinks if isinstance(term, Source)):
        total = total + term.points.integrate(term.sink(state.evaluated.on_points(term.points))[0].abs())
    conductance = diffusion_speed(state) * model.whole_quadrature.measure / model.mesh.extent.max()
    largest = model.mesh.communicator.max(state.extremes("temperature")).abs().max()
    return total + torch.finfo(total.dtype).eps ** 0.3 * conductance * largest
