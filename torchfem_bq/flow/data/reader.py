"""From what a user gives to the coefficients of a flow, each with the variables that it may use."""

from collections.abc import Collection, Iterator, Mapping
from functools import partial

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.expressions.coefficient import AXES, Coefficient, ScalarLike, VectorLike, is_listed
from torchfem_bq.expressions.controls import Controls
from torchfem_bq.flow.data.materials import Materials
from torchfem_bq.flow.data.piecewise import Piecewise, by_region
from torchfem_bq.flow.data.transported import ScalarData
from torchfem_bq.flow.variables import law_variables
from torchfem_bq.problem.fluid import Fluid
from torchfem_bq.problem.methods import Method, given_lps
from torchfem_bq.problem.scalars import Scalar, check_name

Given = ScalarLike | VectorLike


class DataReader:
    """Its methods take the data's key, for error messages. `heated` says whether there is a temperature."""

    def __init__(
        self, dim: int, fluid: Fluid, scalars: Mapping[str, Scalar], materials: Materials, controls: Controls
    ) -> None:
        for name, scalar in scalars.items():
            check_name(name)
            if not isinstance(scalar, Scalar):
                raise InputError(f"scalar.{name}: expected a Scalar, not {scalar!r}")
        self.scalars = scalars
        self.controls = controls
        self.heated = fluid.diffusivity is not None
        self._dim = dim
        self._fluid = fluid
        self._materials = materials
        self._variables = (*AXES[:dim], "t")
        self._temperature = ("T",) if self.heated else ()
        self._check_regions()

    def parameter(self, name: str, data: ScalarLike, variables: Collection[str] = ()) -> Coefficient:
        """One value, which may depend on some `variables`."""
        return Coefficient(name, data, variables, controls=self.controls)

    def field(self, name: str, data: Given, components: int | None = None) -> Coefficient:
        """Data in x, y, z and t."""
        return Coefficient(name, data, self._variables, components, controls=self.controls)

    def dependent(self, name: str, data: Given, solid: bool = False, components: int | None = None) -> Coefficient:
        """Data that may also read the solution: in a `solid` only T, and elsewhere the velocity and the scalars too."""
        return self._law(name, data, self._variables, solid, components)

    def law(self, name: str, data: Given, solid: bool = False) -> Coefficient:
        """A viscosity or a diffusivity. A diffusivity may have a component for each axis."""
        by_axis = self._dim if is_listed(data) and not name.endswith("viscosity") else None
        if by_axis and any(map(is_listed, data)):  # type: ignore[arg-type]
            raise InputError(f"{name}: expected one value for each axis. A full matrix is not supported")
        return self._law(name, data, (*self._variables, *self._temperature), solid, by_axis)

    def _law(self, name: str, data: Given, usual: tuple[str, ...], solid: bool, components: int | None) -> Coefficient:
        variables = law_variables(self._dim, heated=self.heated, scalars=self.scalars, solid=solid)
        law = Coefficient(name, data, usual, components, solution=variables, controls=self.controls)
        if "grad_u" in law.variables - self.scalars.keys() and not law.calls_python:
            raise InputError(
                f"{name}: grad_u is a matrix, which only a Python function can take: use u_x, u_y and so on"
            )
        return law

    def in_regions(self, key: str, components: int | None = None) -> Coefficient | None:
        """The fluid's `dependent` data under a key that regions have too. None if it is nowhere given."""
        data = getattr(self._fluid, key)
        is_default = key in ("darcy", "forchheimer") and isinstance(data, int | float) and data == 0
        return by_region(
            self._materials, key, None if is_default else data, partial(self.dependent, components=components)
        )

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
                diffusivity=self.law(f"{key}.diffusivity", scalar.diffusivity),
                reference=self.parameter(f"{key}.reference", scalar.reference),
                lps=self.parameter(f"{key}.lps", scalar.lps, ("h", "speed")),
                buoyancy=self._buoyancy(f"{key}.buoyancy", scalar.buoyancy),
                source=None if scalar.source is None else self.dependent(f"{key}.source", scalar.source),
            )

    def _heat(self, method: Method) -> ScalarData:
        fluid = self._fluid
        materials = self._materials
        diffusivity = by_region(materials, "diffusivity", fluid.diffusivity, self.law)
        assert diffusivity is not None
        capacities = [
            (
                materials.cells[name],
                self.parameter(f"region.{name}.heat_capacity", region.heat_capacity, AXES[: self._dim]),
            )
            for name, region in materials.regions.items()
            if region.heat_capacity is not None
        ]
        return ScalarData(
            name="temperature",
            quantity="heat",
            value_key="temperature",
            flux_key="heat_flux",
            diffusivity=diffusivity,
            reference=self.parameter("fluid.reference_temperature", fluid.reference_temperature),
            lps=self.parameter("method.lps_temperature", given_lps(method, "lps_temperature"), ("h", "speed")),
            buoyancy=self._buoyancy("fluid.buoyancy", fluid.buoyancy),
            source=self.in_regions("heat_source"),
            capacity=Piecewise(capacities, elsewhere=1.0) if capacities else None,
        )

    def _buoyancy(self, name: str, data: VectorLike | None) -> Coefficient | None:
        if isinstance(data, str) and data == "up":
            data = [0.0] * (self._dim - 1) + [1.0]
        return None if data is None else self.field(name, data, self._dim)

    def _check_regions(self) -> None:
        for name, region in self._materials.regions.items():
            thermal = [
                key for key in ("diffusivity", "heat_capacity", "heat_source") if getattr(region, key) is not None
            ]
            if thermal and not self.heated:
                raise InputError(f"region.{name}.{thermal[0]} needs a temperature: give the fluid a diffusivity")
            if self.heated and region.solid and region.diffusivity is None:
                raise InputError(f"region.{name}: a solid conducts heat, so it needs a diffusivity")
