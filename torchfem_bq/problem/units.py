"""From an engineer's quantities to the coefficients of the equations, which are divided by the fluid's density."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from torchfem_bq.base.exceptions import InputError, positive

KELVIN = 200  # A temperature above this is taken to be in kelvin.
NEEDS_SI = "is in SI units, so the fluid needs a material, or a density"

# By key, the powers of the fluid's density and specific heat that data in SI units are multiplied by.
_POWERS = {
    **dict.fromkeys(("conductivity", "heat_source", "heat_flux", "heat_transfer", "power"), (-1, -1)),
    **dict.fromkeys(("dynamic_viscosity", "traction", "friction", "marangoni", "pressure", "fan"), (-1, 0)),
    "contact_resistance": (1, 1),
    "latent_heat": (0, -1),
}


@dataclass(frozen=True)
class Units:
    """Unless a flow `is_si`, its data are the coefficients themselves, as if its density and specific heat were 1."""

    is_si: bool = False
    density: float = 1.0
    specific_heat: float = 1.0

    @property
    def heat_capacity(self) -> float:
        """The heat that warms a unit of the fluid's volume by one degree."""
        return self.density * self.specific_heat

    def scale(self, key: str) -> float:
        """The factor from the data under a key to their coefficient."""
        of_density, of_specific_heat = _POWERS.get(key, (0, 0))
        return self.density**of_density * self.specific_heat**of_specific_heat


class Stated(NamedTuple):
    """A coefficient as a user has stated it: it is `scale` times the `data` under the `key`."""

    key: str
    data: Any
    scale: Any = 1.0


def check_once(table: object, key: str, *others: str) -> None:
    """Refuse a property that is given under a key, and again by way of some `others`."""
    for other in others if getattr(table, key) is not None else ():
        if getattr(table, other) is not None:
            raise InputError(f"{key} and {other} give the same property twice over: leave out one")


def check_numbers(table: object) -> None:
    """A density and a specific heat convert other data and results, so they must be plain numbers."""
    for key in ("density", "specific_heat"):
        if (value := getattr(table, key)) is not None and not 1e-100 < positive(key, value) < 1e100:
            raise InputError(f"{key} must be from 1e-100 to 1e100, not {value:g}")


def plain_number(name: str, value: object) -> float:
    if isinstance(value, Real) and math.isfinite(value):
        return float(value)
    raise InputError(f"{name} must be a plain number, not {value!r}")
