"""Boundary conditions, and the patches of facets that they apply to."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError, concerning, unknown
from torchfem_bq.expressions.coefficient import AXES, Coefficient, Scalar, Vector
from torchfem_bq.mesh.triangulation import Triangulation


@dataclass(frozen=True, eq=False, kw_only=True)
class Wall:
    """A boundary with a given velocity, which may be an inflow, or with slip. All data may depend on x, y, z and t.

    It has a temperature, or else any of the fluxes. Without either, it is insulated.

    Args:
        velocity: "no-slip", "slip" or a vector.
        friction: With slip, the tangential stress is `-friction * velocity`. In m/s.
        temperature: That of the wall.
        heat_flux: Into the fluid: W/m^2 over the fluid's density and specific heat, so in K m/s.
        heat_transfer: Adds the flux `heat_transfer * (ambient_temperature - T)`. It is the heat transfer coefficient
            in W/(m^2 K) over the fluid's density and specific heat, so in m/s.
        ambient_temperature: That of the surroundings, for `heat_transfer`.

    Examples:
        >>> inlet = bq.Wall(velocity=["4*y*(1 - y)", 0], temperature=293)
        >>> inlet.heat_flux is None
        True
    """

    velocity: Literal["no-slip", "slip"] | Vector = "no-slip"
    friction: Scalar | None = None
    temperature: Scalar | None = None
    heat_flux: Scalar | None = None
    heat_transfer: Scalar | None = None
    ambient_temperature: Scalar | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Outflow:
    """An open boundary, with the directional do-nothing condition.

    Args:
        temperature: As for a `Wall`. By default no heat is conducted through an outflow.
        heat_flux: As for a `Wall`.
        hydrostatic: Whether the pressure beyond it is hydrostatic, as in a channel that goes on, with a mean of zero on
            each opening. Otherwise it is zero, as in still fluid at the reference temperature behind a door.

    Examples:
        >>> ends = {"left": bq.Wall(velocity=["6*y*(1 - y)", 0]), "right": bq.Outflow()}
        >>> state = bq.solve_steady(bq.Flow(bq.box(2), bq.Fluid(viscosity=1), ends))
        >>> round(float(state.pressure([0, 0.5])), 6)
        12.0
    """

    temperature: Scalar | None = None
    heat_flux: Scalar | None = None
    hydrostatic: bool = True


Kind = Literal["no-slip", "slip", "prescribed", "outflow"]


@dataclass(frozen=True, eq=False)
class Patch:
    """Facets under one condition. Every outer facet is in exactly one patch.

    `kind` is the condition on the velocity, and `data` has each field that the boundary `name` was given, by its key. A
    patch `inside` the domain, such as a thin plate, has one side of each of its facets.
    """

    facets: Tensor
    kind: Kind = "no-slip"
    data: Mapping[str, Coefficient] = field(default_factory=dict)
    name: str = ""
    inside: bool = False
    hydrostatic: bool = False

    @property
    def velocity(self) -> Coefficient | None:
        return self.data.get("velocity")

    @property
    def is_permeable(self) -> bool:
        """Whether fluid may enter or leave the domain through it."""
        return self.kind in ("prescribed", "outflow") and not self.inside


def patches(mesh: Triangulation, conditions: Mapping[str, Wall | Outflow], heated: bool) -> list[Patch]:
    """Where boundaries overlap, the later condition holds. Facets without one are insulated no-slip walls.

    All ranks have the same patches, each with its own facets of them, which may be none.
    """
    if part := mesh.part:
        return [
            replace(patch, facets=part.facets(patch.facets)) for patch in patches(mesh.global_mesh, conditions, heated)
        ]
    found = []
    left = torch.cat([mesh.outer, *map(mesh.facets, conditions)]).unique()
    for name, condition in reversed(list(conditions.items())):
        taken = torch.isin(left, mesh.facets(name))
        with concerning(f"boundary.{name}"):
            kind, data = _read(condition, heated)
        allowed = (*AXES[: mesh.dim], "t")
        coefficients = {
            key: Coefficient(f"boundary.{name}.{key}", value, allowed, mesh.dim if key == "velocity" else None)
            for key, value in data.items()
        }
        hydrostatic = isinstance(condition, Outflow) and condition.hydrostatic
        inside = ~torch.isin(left, mesh.outer)
        if (taken & inside).any() and kind in ("slip", "outflow"):
            raise InputError(f"boundary.{name} lies inside the domain, where {kind} has no meaning")
        for chosen, where in ((taken & ~inside, False), (taken & inside, True)):
            if chosen.any():
                found.append(Patch(left[chosen], kind, coefficients, str(name), where, hydrostatic))
        left = left[~taken]
    return [*found, Patch(left)] if len(left) else found


def facets_of(mesh: Triangulation, chosen: list[Patch]) -> Tensor:
    return torch.cat([mesh.outer[:0], *(patch.facets for patch in chosen)])


def _read(condition: Wall | Outflow, heated: bool) -> tuple[Kind, dict]:
    if not isinstance(condition, Wall | Outflow):
        raise InputError(f"expected a Wall or an Outflow, not {condition!r}")
    data = {key: value for key, value in vars(condition).items() if value is not None}
    if "temperature" in data and "heat_flux" in data:
        raise InputError("give a temperature or a heat_flux, not both")
    if not heated and ("temperature" in data or "heat_flux" in data):
        raise InputError("the flow is isothermal, so it has no thermal conditions: give the fluid a diffusivity")
    if isinstance(condition, Outflow):
        if not isinstance(data.pop("hydrostatic", None), bool):
            raise InputError(f"hydrostatic must be True or False, not {condition.hydrostatic!r}")
        return "outflow", data
    word = data.pop("velocity") if isinstance(condition.velocity, str) else None
    if word not in (None, "no-slip", "slip"):
        raise unknown("velocity condition", word, ["no-slip", "slip"])
    if "friction" in data and word != "slip":
        raise InputError('friction needs velocity = "slip"')
    return word or ("prescribed" if "velocity" in data else "no-slip"), data
