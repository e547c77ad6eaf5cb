"""Boundary conditions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from torchfem_bq.expressions.coefficient import ScalarLike, VectorLike


@dataclass(frozen=True, eq=False, kw_only=True)
class Wall:
    """A boundary with a given velocity, which may be an inflow, or with slip. All data may depend on x, y, z and t.

    It has a temperature, or else any of the fluxes. Without either, it is insulated, and fluid that enters by it has
    the reference temperature. Where it lies on a solid, only these thermal conditions hold. The friction, the traction,
    the fluxes and `heat_transfer` are laws, which may use the solution as those of a `Fluid` do.

    The units below are those for a fluid in SI units. For any other, divide stresses by the density, and heat by the
    density and the specific heat.

    Args:
        velocity: "no-slip", "slip" or a vector.
        friction: With slip, the tangential stress is `-friction * velocity`. In Pa s/m.
        temperature: That of the wall.
        heat_flux: Into the domain, in W/m^2.
        heat_transfer: Adds the flux `heat_transfer * (ambient_temperature - T)`. In W/(m^2 K).
        ambient_temperature: That of the surroundings, for `heat_transfer`. Without that, it is the temperature of
            the fluid that enters. Unlike `temperature`, it leaves the wall insulated where none does.
        traction: With slip, a stress on the fluid, such as the wind's, in Pa. Only its tangential part acts.
        marangoni: With slip, adds the traction `-marangoni` times the gradient of T along the wall. It is the fall of
            the surface tension for each kelvin, in N/(m K).
        scalars: The values of other scalars, by name.
        scalar_fluxes: Or their fluxes into the fluid. By default none passes.
        ambient_scalars: Or their values in the fluid that enters. By default that has each scalar's reference value.
        ambient: False gives the fluid that enters the values that it finds inside, and not the reference values.
        power: In W, or in 2D in W/m, in the place of `heat_flux`. It is spread evenly, and may depend on t. It needs a
            fluid in SI units, as `emissivity` and `contact_resistance` do.
        flow_rate: The volume that enters in unit time, exactly. It may depend on t. A vector as the `velocity` gives
            only its profile. Without one the inflow is uniform, and the boundary must be about flat.
        emissivity: From 0 to 1, in x, y and z. Walls that have one are grey and diffuse, and exchange radiation.
        contact_resistance: In m^2 K/W, on a solid's surface or on facets between cells. The temperature jumps there by
            this times the heat flux.

    Examples:
        >>> inlet = bq.Wall(velocity=["4*y*(1 - y)", 0], temperature=293)
        >>> inlet.heat_flux is None
        True
    """

    velocity: Literal["no-slip", "slip"] | VectorLike = "no-slip"
    friction: ScalarLike | None = None
    temperature: ScalarLike | None = None
    heat_flux: ScalarLike | None = None
    heat_transfer: ScalarLike | None = None
    ambient_temperature: ScalarLike | None = None
    traction: VectorLike | None = None
    marangoni: ScalarLike | None = None
    scalars: Mapping[str, ScalarLike] | None = None
    scalar_fluxes: Mapping[str, ScalarLike] | None = None
    ambient_scalars: Mapping[str, ScalarLike] | None = None
    ambient: bool = True
    power: ScalarLike | None = None
    flow_rate: ScalarLike | None = None
    emissivity: ScalarLike | None = None
    contact_resistance: ScalarLike | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Outflow:
    """An open boundary, with the directional do-nothing condition. Fluid may enter by it too.

    Args:
        ambient_temperature: That of the fluid beyond it, and so of any that enters. Fluid that leaves keeps its own.
            Without `hydrostatic` the default is the reference temperature. With it, fluid that enters has by default
            the temperature inside, which suits only a slight backflow.
        ambient_scalars: The same for other scalars, by name.
        ambient: As for a `Wall`.
        temperature: As for a `Wall`: it holds also where fluid leaves.
        heat_flux: As for a `Wall`.
        hydrostatic: Whether the pressure beyond it is hydrostatic, as in a channel that goes on, with a mean of zero on
            each opening. It bears the weight of the ambient fluid if that is given, and else of the fluid inside.
            Otherwise it is zero, as in still fluid at the reference temperature behind a door.
        scalars: As for a `Wall`.
        scalar_fluxes: As for a `Wall`.
        pressure: The static pressure on it, beyond any hydrostatic one. In Pa for a fluid in SI units.
        fan: The same as a function of t and of `flow_rate`, the volume that enters by it in unit time.

    Examples:
        >>> ends = {"left": bq.Wall(velocity=["6*y*(1 - y)", 0]), "right": bq.Outflow()}
        >>> state = bq.solve_steady(bq.Flow(bq.box(2), bq.Fluid(viscosity=1), ends))
        >>> round(float(state.pressure([0, 0.5])), 6)
        12.0
    """

    temperature: ScalarLike | None = None
    heat_flux: ScalarLike | None = None
    ambient_temperature: ScalarLike | None = None
    ambient_scalars: Mapping[str, ScalarLike] | None = None
    ambient: bool = True
    hydrostatic: bool = True
    pressure: ScalarLike | None = None
    fan: ScalarLike | None = None
    scalars: Mapping[str, ScalarLike] | None = None
    scalar_fluxes: Mapping[str, ScalarLike] | None = None
