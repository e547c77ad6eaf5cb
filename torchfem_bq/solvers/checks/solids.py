"""Solids that lack a heat capacity."""

import math
import warnings

import torch

from torchfem_bq.base.exceptions import InputError, Notice
from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.model import Model
from torchfem_bq.problem.units import Stated

_GAS = 2  # the Prandtl number below which a fluid may be a gas
_FASTEST_SOLID = 20  # No common solid's diffusivity is this many times that of a gas. Silver's is 8 times air's.
_AIR_AND_WATER = ((1.5e-5, 4e-5), (1.2e-7, 1.8e-7))  # their diffusivities, in m^2/s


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
            warnings.warn(
                f"region.{name} has no heat_capacity, so its conductivity is {ratio:.3g} times the fluid's. Give its "
                "density times its specific heat over the fluid's, or heat_capacity = 1 if that ratio is meant",
                Notice,
                stacklevel=4,
            )


def _typical(law: Coefficient, model: Model, region: str, fields: FieldValues) -> float:
    """Its value at the centre of a region, for the means of its variables."""
    rule = model.whole_quadrature
    cells = model.materials.cells[region]
    centre = rule.integrate(rule.x * cells) / rule.integrate(cells)
    whole = fields.on_points(rule)
    means = {name: rule.mean(values)[..., None] for name, values in whole.variables(law).items()}
    return float(law(centre[:, None], t=fields.time, **means).mean())
