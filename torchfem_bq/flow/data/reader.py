"""From what a user gives to the coefficients of a flow, each with the variables that it may use."""

from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import Any

from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.expressions.coefficient import AXES, Coefficient, ScalarLike, VectorLike, is_listed
from torchfem_bq.expressions.controls import Controls
from torchfem_bq.expressions.formula import check_table_name
from torchfem_bq.expressions.table import Table
from torchfem_bq.flow.data.materials import Materials
from torchfem_bq.flow.data.piecewise import Piecewise, by_region
from torchfem_bq.flow.data.transported import ScalarData
from torchfem_bq.flow.variables import FLOW_RATE, law_variables
from torchfem_bq.mesh.triangulation import Triangulation
from torchfem_bq.problem.fluid import Fluid
from torchfem_bq.problem.methods import Method, given_lps
from torchfem_bq.problem.properties import Properties
from torchfem_bq.problem.scalars import Scalar, check_name
from torchfem_bq.problem.units import Stated

Given = ScalarLike | VectorLike


class DataReader:
    """Its methods take the data's key, for error messages, and a `scale` to the units of the equations.

    `heated` says whether there is a temperature, and `properties` has the fluid's.
    """

    def __init__(
        self,
        mesh: Triangulation,
        fluid: Fluid,
        scalars: Mapping[str, Scalar],
        materials: Materials,
        controls: Controls,
        tables: Mapping[str, Table],
    ) -> None:
        for name, scalar in scalars.items():
            check_name(name)
            if not isinstance(scalar, Scalar):
                raise InputError(f"scalar.{name}: expected a Scalar, not {scalar!r}")
        for name, table in tables.items():
            check_table_name(name, (*AXES, "t", "T", *scalars, *controls.given))
            if not isinstance(table, Table):
                raise InputError(f"table.{name}: expected a Table, not {table!r}")
        self.tables = tables
        self.scalars = scalars
        self.controls = controls
        self.properties = Properties(fluid)
        self.units = self.properties.units
        self.heated = self.properties.diffusivity is not None
        self._mesh = mesh
        self._dim = dim = mesh.dim
        self._fluid = fluid
        self._materials = materials
        self._variables = (*AXES[:dim], "t")
        self._temperature = ("T",) if self.heated else ()
        self._check_regions()

    def parameter(self, name: str, data: ScalarLike, variables: Collection[str] = (), scale: Any = 1.0) -> Coefficient:
        """One value, which may depend on some `variables`."""
        return self._coefficient(name, data, variables, scale=scale)

    def field(self, name: str, data: Given, components: int | None = None, scale: float = 1.0) -> Coefficient:
        """Data in x, y, z and t."""
        return self._coefficient(name, data, self._variables, components=components, scale=scale)

    def dependent(
        self, name: str, data: Given, solid: bool = False, components: int | None = None, scale: float = 1.0
    ) -> Coefficient:
        """Data that may also read the solution: in a `solid` only T, and elsewhere the velocity and the scalars too."""
        return self._law(Stated(name, data, scale), self._variables, solid, components)

    def law(self, stated: Stated, solid: bool = False) -> Coefficient:
        """A viscosity or a diffusivity. A diffusivity may have a component for each axis."""
        by_axis = self._mesh.directions if is_listed(stated.data) and not stated.key.endswith("viscosity") else None
        if by_axis and any(map(is_listed, stated.data)):
            raise InputError(f"{stated.key}: expected one value for each axis. A full matrix is not supported")
        if by_axis == 2 and isinstance(stated.data, list | tuple) and len(stated.data) == 3:
            stated = stated._replace(data=stated.data[:2])  # The third serves the modes across the plane.
        if by_axis and by_axis > self._dim:
            stated = self._with_third_axis(stated)
        return self._law(stated, (*self._variables, *self._temperature), solid, by_axis)

    def fan(self, name: str, data: ScalarLike) -> Coefficient:
        """A rise in pressure, which may depend on t and on the flow through its boundary."""
        return self._coefficient(name, data, ("t", *FLOW_RATE), solution=FLOW_RATE, scale=self.units.scale("fan"))

    def latent_heat(self) -> Coefficient:
        assert self._fluid.melting is not None
        scale = self.units.scale("latent_heat")
        return Coefficient("fluid.melting.latent_heat", self._fluid.melting.latent_heat, (), scale=scale)

    def _coefficient(self, name: str, data: Given, allowed: Collection[str], **options: Any) -> Coefficient:
        spare = self._mesh.directions - self._dim
        return Coefficient(name, data, allowed, controls=self.controls, tables=self.tables, spare=spare, **options)

    def _law(self, stated: Stated, usual: tuple[str, ...], solid: bool, components: int | None) -> Coefficient:
        name, data, scale = stated
        variables = law_variables(
            self._dim, self._mesh.directions, heated=self.heated, scalars=self.scalars, solid=solid
        )
        law = self._coefficient(name, data, usual, components=components, solution=variables, scale=scale)
        if "grad_u" in law.variables - self.scalars.keys() and not law.calls_python:
            raise InputError(
                f"{name}: grad_u is a matrix, which only a Python function can take: use u_x, u_y and so on"
            )
        return law

    def in_regions(self, key: str, components: int | None = None) -> Coefficient | None:
        """The fluid's `dependent` data under a key that regions have too. None if it is nowhere given."""
        materials = self._materials
        read = partial(self.dependent, components=components, scale=self.units.scale(key))
        of_regions = {}
        for name, region in materials.regions.items():
            if getattr(region, key) is not None:
                of_regions[name] = read(f"region.{name}.{key}", getattr(region, key), region.solid)
            elif key == "heat_source" and region.power is not None:
                power = self.parameter(f"region.{name}.power", region.power, ("t",), self.units.scale("power"))
                of_regions[name] = power.divided_by(materials.volume(name))
        data = getattr(self._fluid, key)
        is_default = data is None or (key in ("darcy", "forchheimer") and isinstance(data, int | float) and data == 0)
        return by_region(materials, None if is_default else read(f"fluid.{key}", data), of_regions)

    def transported(self, method: Method) -> Iterator[ScalarData]:
        """The temperature, if there is one, and then the other scalars."""
        if self.heated:
            yield self._heat(method)
        for name, scalar in self.scalars.items():
            key = f"scalar.{name}"
            yield ScalarData(
                name=name,
                quantity=name,
                value_key=f"scalars.{name}",
                flux_key=f"scalar_fluxes.{name}",
                diffusivity=self.law(Stated(f"{key}.diffusivity", scalar.diffusivity)),
                reference=self.parameter(f"{key}.reference", scalar.reference),
                lps=self.parameter(f"{key}.lps", scalar.lps, ("h", "speed")),
                buoyancy=self._buoyancy(Stated(f"{key}.buoyancy", scalar.buoyancy)),
                source=None if scalar.source is None else self.dependent(f"{key}.source", scalar.source),
            )

    def _heat(self, method: Method) -> ScalarData:
        fluid = self._fluid
        materials = self._materials
        laws = {}
        capacities = []
        for name, region in materials.regions.items():
            law, capacity = self.properties.of_region(name, region)
            if law:
                laws[name] = self.law(law, region.solid)
            elif region.solid:
                needed = "material or a conductivity" if self.units.is_si else "diffusivity"
                raise InputError(f"region.{name}: a solid conducts heat, so it needs a {needed}")
            if capacity:
                capacities.append(
                    (materials.cells[name], self.parameter(capacity.key, capacity.data, AXES[: self._dim]))
                )
        assert self.properties.diffusivity is not None
        diffusivity = by_region(materials, self.law(self.properties.diffusivity), laws)
        assert diffusivity is not None
        return ScalarData(
            name="temperature",
            quantity="heat",
            value_key="temperature",
            flux_key="heat_flux",
            diffusivity=diffusivity,
            reference=self.parameter("fluid.reference_temperature", fluid.reference_temperature),
            lps=self.parameter("method.lps_temperature", given_lps(method, "lps_temperature"), ("h", "speed")),
            buoyancy=self._buoyancy(self.properties.buoyancy),
            source=self.in_regions("heat_source"),
            capacity=Piecewise(capacities, elsewhere=1.0) if capacities else None,
        )

    def _with_third_axis(self, stated: Stated) -> Stated:
        """Unless it is told otherwise, a body of revolution conducts about its axis as it does along the radius."""
        given: Any = stated.data
        if len(given) != self._dim:
            return stated
        if self._mesh.spanwise:
            raise InputError(f"{stated.key} has no value across the plane, which a wavenumber needs: give a third")
        if isinstance(given, Tensor):
            raise InputError(f"{stated.key}: a tensor needs three values: along the radius, the axis and the swirl")
        return stated._replace(data=[*given, given[0]])

    def _buoyancy(self, stated: Stated | None) -> Coefficient | None:
        if stated is None or stated.data is None:
            return None
        name, data, scale = stated
        if isinstance(data, str) and data == "up" and name.endswith("buoyancy"):
            data = [0.0] * (self._dim - 1) + [1.0]
        return self.field(name, data, self._mesh.directions, scale)

    def _check_regions(self) -> None:
        for name, region in self._materials.regions.items() if not self.heated else ():
            for key in ("diffusivity", "conductivity", "heat_capacity", "heat_source", "power"):
                if getattr(region, key) is not None:
                    raise InputError(f"region.{name}.{key} needs a temperature: give the fluid a diffusivity")
