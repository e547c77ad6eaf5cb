"""The patches of facets that boundary conditions apply to."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, concerning, unknown
from torchfem_bq.expressions.coefficient import AXES, Coefficient
from torchfem_bq.flow.data.materials import Materials
from torchfem_bq.flow.data.reader import DataReader
from torchfem_bq.mesh.triangulation import Triangulation
from torchfem_bq.problem.boundaries import Outflow, Wall
from torchfem_bq.problem.units import NEEDS_SI

Kind = Literal["no-slip", "slip", "prescribed", "outflow", "solid"]

THERMAL = ("temperature", "heat_flux", "heat_transfer", "ambient_temperature", "power")
_OF_SURFACES = ("emissivity", "contact_resistance")  # They are thermal too, but let no heat in.
_BY_SCALAR = ("scalars", "scalar_fluxes", "ambient_scalars")
_IN_SI = ("power", *_OF_SURFACES)
_WITH_SLIP = ("friction", "traction", "marangoni")


@dataclass(frozen=True, eq=False)
class Patch:
    """Facets under one condition. Every outer facet is in exactly one patch, and so is each between fluid and solid.

    `kind` is the condition on the velocity, or "solid" where there is no fluid. `data` has each field that the boundary
    `name` was given, by its key. A patch `inside` the domain, such as a thin plate, has one side of each of its facets.
    """

    facets: Tensor
    kind: Kind = "no-slip"
    data: Mapping[str, Coefficient] = field(default_factory=dict)
    name: str = ""
    inside: bool = False
    hydrostatic: bool = False
    ambient: bool = True

    @property
    def velocity(self) -> Coefficient | None:
        return self.data.get("velocity")

    @property
    def is_permeable(self) -> bool:
        """Whether fluid may enter or leave the domain through it."""
        return self.kind in ("prescribed", "outflow") and not self.inside


def patches(
    mesh: Triangulation, conditions: Mapping[str, Wall | Outflow], materials: Materials, reader: DataReader
) -> list[Patch]:
    """Where boundaries overlap, the later condition holds. Facets without one are insulated no-slip walls.

    The mesh must be a global one. The patches are yet to get what `flow.boundaries.totals` spreads over them.
    """
    found = []
    interface = materials.interface(mesh)
    left = torch.cat([mesh.outer, interface, *map(mesh.facets, conditions)]).unique()
    for name, condition in [*reversed(list(conditions.items())), (None, Wall())]:
        taken = left if name is None else left[torch.isin(left, mesh.facets(name))]
        left = left[~torch.isin(left, taken)]
        wet = materials.is_wet(mesh, taken)
        inside = ~torch.isin(taken, mesh.outer)
        with concerning(f"boundary.{name}"):
            kind, data = _read(condition, reader)
            _check_place(kind, data, wet, inside, torch.isin(taken, interface))
        hydrostatic = isinstance(condition, Outflow) and condition.hydrostatic
        label = "" if name is None else str(name)
        for within in (False, True):
            if len(facets := taken[wet & (inside == within)]):
                coefficients = _coefficients(label, data, reader, mesh.dim)
                found.append(Patch(facets, kind, coefficients, label, within, hydrostatic, condition.ambient))
            if len(facets := taken[~wet & (inside == within)]):
                thermal = {key: value for key, value in data.items() if key in (*THERMAL, "contact_resistance")}
                coefficients = _coefficients(label, thermal, reader, mesh.dim, True)
                found.append(Patch(facets, "solid", coefficients, label, within))
    return found


def facets_of(mesh: Triangulation, chosen: list[Patch]) -> Tensor:
    return torch.cat([mesh.outer[:0], *(patch.facets for patch in chosen)])


def both_sides(mesh: Triangulation, facets: Tensor) -> Tensor:
    """The facets, and the other side of each that lies between two cells. The mesh must be a global one."""
    if not len(facets):
        return facets
    first, second = mesh.inner
    return torch.cat([facets, second[torch.isin(first, facets)], first[torch.isin(second, facets)]]).unique()


def _read(condition: Wall | Outflow, reader: DataReader) -> tuple[Kind, dict[str, Any]]:
    if not isinstance(condition, Wall | Outflow):
        raise InputError(f"expected a Wall or an Outflow, not {condition!r}")
    data = {key: value for key, value in vars(condition).items() if value is not None}
    data |= _scalar_data({key: data.pop(key, {}) for key in _BY_SCALAR}, reader)
    if "temperature" in data and "heat_flux" in data:
        raise InputError("give a temperature or a heat_flux, not both")
    for key in data.keys() & {"temperature", "heat_flux"} if "power" in data else ():
        raise InputError(f"give a {key} or a power, not both")
    for key in (key for key in _IN_SI if key in data and not reader.units.is_si):
        raise InputError(f"{key} {NEEDS_SI}")
    if not reader.heated and data.keys() & {*THERMAL, *_OF_SURFACES}:
        raise InputError("the flow is isothermal, so it has no thermal conditions: give the fluid a diffusivity")
    for key in vars(condition).keys() & {"ambient", "hydrostatic"}:
        if not isinstance(data.pop(key, None), bool):
            raise InputError(f"{key} must be True or False, not {getattr(condition, key)!r}")
    for key in sorted(data.keys() & {*THERMAL}) if "contact_resistance" in data else ():
        raise InputError(f"a contact_resistance has a temperature on each side, so it cannot go with a {key}")
    if isinstance(condition, Outflow):
        if "pressure" in data and "fan" in data:
            raise InputError("give a pressure or a fan, not both. A fan's formula can add a pressure")
        return "outflow", data
    word = data.pop("velocity") if isinstance(condition.velocity, str) else None
    if word not in (None, "no-slip", "slip"):
        raise unknown("velocity condition", word, ["no-slip", "slip"])
    for key in _WITH_SLIP:
        if key in data and word != "slip":
            raise InputError(f'{key} needs velocity = "slip"')
    if "flow_rate" in data:
        if word == "slip":
            raise InputError('a flow_rate cannot go with velocity = "slip": its velocity is a profile, or is left out')
        return "prescribed", data
    return word or ("prescribed" if "velocity" in data else "no-slip"), data


def _scalar_data(tables: Mapping[str, Any], reader: DataReader) -> dict[str, Any]:
    """Under keys such as "scalars.salt"."""
    data = {}
    for key, given in tables.items():
        if not isinstance(given, Mapping):
            raise InputError(f"{key} must have a value for each scalar's name, not {given!r}")
        for name, value in given.items():
            if name not in reader.scalars:
                raise unknown("scalar", name, reader.scalars)
            data[f"{key}.{name}"] = value
    if both := [name for name in tables["scalars"] if name in tables["scalar_fluxes"]]:
        raise InputError(f"give {both[0]} a value or a flux, not both")
    return data


def _check_place(kind: Kind, data: Mapping[str, Any], wet: Tensor, inside: Tensor, on_interface: Tensor) -> None:
    """Each tensor has a flag for each facet of a boundary."""
    dry = len(wet) and not wet.any()
    if kind != "no-slip" and (dry or on_interface.any()):
        raise InputError("it lies on a solid, which is at rest, so it can have no velocity condition")
    if dry and "emissivity" in data:
        raise InputError(
            "no fluid touches it, so it sees no other wall, and can have no emissivity. For radiation to the "
            'surroundings, give a heat_flux such as "0.9*5.67e-8*(293^4 - T^4)"'
        )
    if "contact_resistance" in data and not inside.all():
        raise InputError(
            "a contact_resistance lies between cells. On the outer boundary, give its inverse as the heat_transfer"
        )
    if "flow_rate" in data and inside.any():
        raise InputError("it lies inside the domain, where a flow_rate has no meaning")
    if dry and (stray := [key for key in data if key not in (*THERMAL, *_OF_SURFACES)]):
        raise InputError(f"it lies on a solid, which no scalar enters, so it can have no {stray[0]}")
    if kind in ("slip", "outflow") and inside.any():
        raise InputError(f"it lies inside the domain, where {kind} has no meaning")


def _coefficients(
    boundary: str, data: Mapping[str, Any], reader: DataReader, dim: int, solid: bool = False
) -> dict[str, Coefficient]:
    coefficients = {}
    for key, value in data.items():
        name = f"boundary.{boundary}.{key}"
        components = dim if key in ("velocity", "traction") else None
        scale = reader.units.scale(key)
        if key.startswith(("heat_flux", "heat_transfer", "scalar_fluxes", "friction", "traction")):
            coefficients[key] = reader.dependent(name, value, solid, components, scale)
        elif key in ("power", "flow_rate"):
            coefficients[key] = reader.parameter(name, value, ("t",), scale)
        elif key == "fan":
            coefficients[key] = reader.fan(name, value)
        elif key == "emissivity":
            coefficients[key] = reader.parameter(name, value, AXES[:dim])
        else:
            coefficients[key] = reader.field(name, value, components, scale)
    return coefficients
