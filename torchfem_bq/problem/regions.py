"""Regions with properties of their own."""

from dataclasses import dataclass

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.expressions.coefficient import ScalarLike, VectorLike
from torchfem_bq.problem.substances import solid_properties
from torchfem_bq.problem.units import check_numbers, check_once


@dataclass(frozen=True, eq=False, kw_only=True)
class Region:
    r"""The properties of a named region of the mesh: a solid, or a part of the fluid that differs from the rest.

    A solid conducts and stores heat, and its faces toward the fluid are no-slip walls:

    $$
    c\, \partial_t T - \nabla \cdot (c\, \kappa \nabla T) = q
    $$

    It takes nothing from the `Fluid`. In a fluid region, each value that is given takes the place of the fluid's.

    Args:
        solid: Whether it is a solid.
        diffusivity: kappa, in m^2/s, or a list with one for each axis. A solid needs it, a conductivity or a
            material, unless the flow is isothermal.
        heat_capacity: c, a solid's density times its specific heat, over the fluid's. By default it is 1. So the
            solid's conductivity is `heat_capacity * diffusivity / (the fluid's diffusivity)` times the fluid's.
        heat_source: In W/m^3 if the fluid is in SI units. Else it is q: that over the density and the specific heat
            of the fluid, also in a solid.
        force: As for the `Fluid`, in a fluid region.
        darcy: The same.
        forchheimer: The same.
        initial_temperature: Its temperature in a start, in x, y and z. It takes the place of a number, a formula or a
            function that `Flow.state` is given, but not of a field or of values at the nodes.
        material: The name of a solid, such as "aluminium". It gives the next three. Any that is given too takes the
            place of the material's. It and the rest need a fluid in SI units.
        conductivity: In W/(m K): a law, or a list with one for each axis. For a steady state a solid needs no more.
        density: A solid's, in kg/m^3, as a plain number.
        specific_heat: A solid's, in J/(kg K), as a plain number.
        power: In W, or in 2D in W/m, in the place of `heat_source`. It is spread evenly, and may depend on t.

    Examples:
        Two layers in series, of which the solid conducts three times as well:

        >>> mesh = bq.box(2).with_region("slab", "x < 0.5")
        >>> walls = {"left": bq.Wall(temperature=1), "right": bq.Wall(temperature=0)}
        >>> flow = bq.Flow(mesh, bq.Fluid(1, 1), walls, regions={"slab": bq.Region(solid=True, diffusivity=3)})
        >>> round(float(bq.heat_flow(bq.solve_steady(flow), "slab")), 6)
        1.5
    """

    solid: bool = False
    diffusivity: ScalarLike | VectorLike | None = None
    heat_capacity: ScalarLike | None = None
    heat_source: ScalarLike | None = None
    force: VectorLike | None = None
    darcy: ScalarLike | None = None
    forchheimer: ScalarLike | None = None
    initial_temperature: ScalarLike | None = None
    material: str | None = None
    conductivity: ScalarLike | VectorLike | None = None
    density: float | None = None
    specific_heat: float | None = None
    power: ScalarLike | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.solid, bool):
            raise InputError(f"solid must be True or False, not {self.solid!r}")
        for key in ("force", "darcy", "forchheimer") if self.solid else ():
            if getattr(self, key) is not None:
                raise InputError(f"a solid does not flow, so it has no {key}")
        if self.heat_capacity is not None and not self.solid:
            raise InputError("heat_capacity needs solid = true: that of the fluid is 1 in all its regions")
        for key in () if self.solid else ("material", "density", "specific_heat"):
            if getattr(self, key) is not None:
                raise InputError(f"{key} needs solid = true: the fluid has the same in all its regions")
        check_once(self, "diffusivity", "conductivity")
        check_once(self, "heat_capacity", "material", "density", "specific_heat")
        check_once(self, "heat_source", "power")
        check_numbers(self)
        if self.heat_capacity is not None and self.conductivity is not None:
            raise InputError(
                "heat_capacity goes with a diffusivity: with a conductivity, give density and specific_heat"
            )
        if self.material is not None:
            solid_properties(self.material)
        elif (self.density is None) != (self.specific_heat is None):
            raise InputError("density and specific_heat go together: give both, or a material")
