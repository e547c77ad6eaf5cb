"""The fluid and the forces on it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from torch import Tensor

from torchfem_bq.exceptions import InputError, positive, unknown
from torchfem_bq.expressions.coefficient import AXES, Coefficient, Scalar, Vector


@dataclass(frozen=True, eq=False)
class Fluid:
    """The coefficients of

        du/dt - div(viscosity grad u) + (u . grad) u + darcy u + forchheimer |u|^(s - 2) u + grad p
            = (T - reference_temperature) buoyancy + force
        div u = 0
        dT/dt - div(diffusivity grad T) + u . grad T = heat_source

    Without a `diffusivity` the flow is isothermal. `viscosity` and `diffusivity` may depend on x, y, z, t and T,
    and the other fields on x, y, z and t. `buoyancy="up"` is the unit vector along the last axis.
    s is the `forchheimer_exponent`. With `stress="symmetric"`, grad u + (grad u)^T takes the place of grad u. Without
    `inertia`, du/dt and (u . grad) u are left out.
    """

    viscosity: Scalar
    diffusivity: Scalar | None = None
    _: KW_ONLY
    buoyancy: Vector | None = None
    reference_temperature: float | Tensor = 0.0
    force: Vector | None = None
    heat_source: Scalar | None = None
    darcy: Scalar = 0.0
    forchheimer: Scalar = 0.0
    forchheimer_exponent: float = 3.0
    stress: Literal["gradient", "symmetric"] = "gradient"
    inertia: bool = True

    def __post_init__(self) -> None:
        if self.stress not in ("gradient", "symmetric"):
            raise unknown("stress", self.stress, ["gradient", "symmetric"])
        if not 3 <= positive("forchheimer_exponent", self.forchheimer_exponent) <= 4:
            raise InputError(f"forchheimer_exponent must be from 3 to 4, not {self.forchheimer_exponent}")
        for name in ("buoyancy", "heat_source"):
            if self.diffusivity is None and getattr(self, name) is not None:
                raise InputError(f"{name} needs a temperature: give the fluid a diffusivity")

    @classmethod
    def free_fall(cls, rayleigh: float | Tensor, prandtl: float | Tensor) -> "Fluid":
        """Convection in free-fall units, for a height and a temperature difference of 1. The last axis points up."""
        for name, value in {"rayleigh": rayleigh, "prandtl": prandtl}.items():
            positive(name, value.item() if isinstance(value, Tensor) and value.numel() == 1 else value)
        laws: list[Any] = [lambda: (prandtl / rayleigh) ** 0.5, lambda: 1 / (prandtl * rayleigh) ** 0.5]
        # As functions, the laws follow tensors that an optimiser changes.
        following = isinstance(rayleigh, Tensor) or isinstance(prandtl, Tensor)
        return cls(*(law if following else law() for law in laws), buoyancy="up")

    def buoyancy_in(self, dim: int) -> Coefficient | None:
        """The buoyancy in `dim` dimensions. Not public."""
        if self.buoyancy is None:
            return None
        up = isinstance(self.buoyancy, str) and self.buoyancy == "up"
        return Coefficient(
            "fluid.buoyancy", [0.0] * (dim - 1) + [1.0] if up else self.buoyancy, (*AXES[:dim], "t"), dim
        )
