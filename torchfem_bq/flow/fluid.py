"""The fluid and the forces on it."""

import math
from dataclasses import KW_ONLY, dataclass

from torchfem_bq.exceptions import InputError, positive
from torchfem_bq.expressions.coefficient import AXES, Coefficient, Scalar, Vector


@dataclass(frozen=True, eq=False)
class Fluid:
    """The coefficients of

        du/dt - div(viscosity grad u) + (u . grad) u + grad p = (T - reference_temperature) buoyancy + force
        div u = 0
        dT/dt - div(diffusivity grad T) + u . grad T = heat_source

    Without a `diffusivity` the flow is isothermal. `viscosity` and `diffusivity` may depend on x, y, z, t and T,
    and the other fields on x, y, z and t. `buoyancy="up"` is the unit vector along the last axis.
    """

    viscosity: Scalar
    diffusivity: Scalar | None = None
    _: KW_ONLY
    buoyancy: Vector | None = None
    reference_temperature: float = 0.0
    force: Vector | None = None
    heat_source: Scalar | None = None

    def __post_init__(self) -> None:
        for name in ("buoyancy", "heat_source"):
            if self.diffusivity is None and getattr(self, name) is not None:
                raise InputError(f"{name} needs a temperature: give the fluid a diffusivity")

    @classmethod
    def free_fall(cls, rayleigh: float, prandtl: float) -> "Fluid":
        """Convection in free-fall units, for a height and a temperature difference of 1. The last axis points up."""
        ra, pr = positive("rayleigh", rayleigh), positive("prandtl", prandtl)
        return cls(math.sqrt(pr / ra), 1 / math.sqrt(pr * ra), buoyancy="up")

    def buoyancy_in(self, dim: int) -> Coefficient | None:
        """The buoyancy in `dim` dimensions. Not public."""
        if self.buoyancy is None:
            return None
        up = isinstance(self.buoyancy, str) and self.buoyancy == "up"
        return Coefficient(
            "fluid.buoyancy", [0.0] * (dim - 1) + [1.0] if up else self.buoyancy, (*AXES[:dim], "t"), dim
        )
