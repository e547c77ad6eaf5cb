"""The properties of the fluid and of the regions, from their materials and from what is given over those."""

from typing import Any

from torchfem_bq.base.exceptions import InputError, concerning
from torchfem_bq.problem.fluid import Fluid
from torchfem_bq.problem.regions import Region
from torchfem_bq.problem.substances import FluidProperties, SolidProperties, fluid_properties, solid_properties
from torchfem_bq.problem.units import NEEDS_SI, Stated, Units, plain_number

_REPLACING = {"conductivity": "diffusivity", "dynamic_viscosity": "viscosity", "expansion": "buoyancy"}


class Properties:
    """Those of a fluid.

    Attributes:
        values: By key, those in SI units that it has.
        tabulated: The keys of those that are its material's.
    """

    def __init__(self, fluid: Fluid) -> None:
        if not isinstance(fluid, Fluid):
            raise InputError(f"the fluid must be a Fluid, not {fluid!r}")
        self._fluid = fluid
        of_material: dict[str, float] = {}
        if fluid.material is not None:
            with concerning("fluid.material"):
                of_material = _at_reference(fluid)._asdict()
        self.values = values = _with_given(of_material, fluid, FluidProperties._fields)
        self.tabulated = [key for key in values if getattr(fluid, key) is None]
        self.units = Units("density" in values, values.get("density", 1.0), values.get("specific_heat", 1.0))

    @property
    def viscosity(self) -> Stated:
        if self._fluid.viscosity is not None:
            return Stated("fluid.viscosity", self._fluid.viscosity)
        return self._converted("dynamic_viscosity")

    @property
    def diffusivity(self) -> Stated | None:
        """None if the flow is isothermal."""
        if self._fluid.diffusivity is not None:
            return Stated("fluid.diffusivity", self._fluid.diffusivity)
        return self._converted("conductivity") if "conductivity" in self.values else None

    @property
    def buoyancy(self) -> Stated | None:
        fluid = self._fluid
        if fluid.gravity is not None:
            return Stated("fluid.gravity", fluid.gravity, -self.values["expansion"])
        return None if fluid.buoyancy is None else Stated("fluid.buoyancy", fluid.buoyancy)

    def of_region(self, name: str, region: Region) -> tuple[Stated | None, Stated | None]:
        """A region's diffusivity and its heat capacity relative to the fluid's, as far as it has its own."""
        key = f"region.{name}"
        for each in ("material", *SolidProperties._fields, "power"):
            if getattr(region, each) is not None and not self.units.is_si:
                raise InputError(f"{key}.{each} {NEEDS_SI}")
        values = region_values(region)
        capacity = None if region.heat_capacity is None else Stated(f"{key}.heat_capacity", region.heat_capacity)
        stored = self.units.heat_capacity
        if "density" in values:
            stored = values["density"] * values["specific_heat"]
            capacity = Stated(f"{key}.density", stored / self.units.heat_capacity)
        if "conductivity" in values:
            return Stated(f"{key}.conductivity", values["conductivity"], 1 / stored), capacity
        if region.diffusivity is None:
            return None, capacity
        if self.units.is_si and region.solid and capacity is None:
            raise InputError(
                f"{key}: a solid's diffusivity needs its density and specific_heat: or give a conductivity"
            )
        return Stated(f"{key}.diffusivity", region.diffusivity), capacity

    def _converted(self, key: str) -> Stated:
        return Stated(f"fluid.{key}", self.values[key], self.units.scale(key))


def region_values(region: Region) -> dict[str, Any]:
    """By key, the properties in SI units that a region has."""
    of_material = {} if region.material is None else solid_properties(region.material)._asdict()
    return _with_given(of_material, region, SolidProperties._fields)


def _with_given(of_material: dict[str, float], table: Fluid | Region, keys: tuple[str, ...]) -> dict[str, Any]:
    """A material's property gives way to a value under its own key, and to the coefficient that it would set."""
    kept = {key: value for key, value in of_material.items() if getattr(table, _REPLACING.get(key, key)) is None}
    return kept | {key: getattr(table, key) for key in keys if getattr(table, key) is not None}


def _at_reference(fluid: Fluid) -> FluidProperties:
    temperature = plain_number("its reference_temperature", fluid.reference_temperature)
    try:
        return fluid_properties(fluid.material, temperature)
    except InputError as error:
        advice = ". They are taken at reference_temperature, which must be in kelvin"
        raise InputError(f"{error}{advice if 'properties of' in str(error) else ''}") from None
