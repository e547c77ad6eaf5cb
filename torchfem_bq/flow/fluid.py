"""The fluid and the forces on it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from torch import Tensor

from torchfem_bq.exceptions import InputError, positive, unknown
from torchfem_bq.expressions.coefficient import Scalar, Vector


@dataclass(frozen=True, eq=False)
class Fluid:
    r"""The coefficients of the Boussinesq equations, in any consistent units.

    $$
    \partial_t u + (u \cdot \nabla) u - \nabla \cdot (\nu \nabla u) + \nabla p = (T - T_0)\, b + f, \qquad
    \nabla \cdot u = 0, \qquad \partial_t T + u \cdot \nabla T - \nabla \cdot (\kappa \nabla T) = q
    $$

    Each is a number, a formula or a function in x, y, z and t. The viscosity and the diffusivity may also use T.

    Args:
        viscosity: The kinematic viscosity nu, in m^2/s.
        diffusivity: The thermal diffusivity kappa, in m^2/s. Without it the flow is isothermal.
        buoyancy: b, the acceleration for each unit of temperature: gravity times the expansion coefficient, pointing
            up, in m/(s^2 K). "up" is the unit vector along the last axis.
        reference_temperature: T_0, at which there is no buoyancy. It is also the default initial temperature.
        force: f, a force for each unit of mass, in m/s^2.
        heat_source: q, the heating in K/s.
        darcy: The linear drag of a porous medium, `darcy * u`, in 1/s.
        forchheimer: Its nonlinear drag, `forchheimer * |u|^(s - 2) * u`.
        forchheimer_exponent: s, from 3 to 4.
        stress: "symmetric" puts grad u + (grad u)^T in the place of grad u, which matters if the viscosity varies.
        inertia: False leaves out du/dt and (u . grad) u, for creeping flow.
        rotation: The angular velocity of the frame, in rad/s, which adds `2 rotation x u` on the left. It is a vector
            in 3D, and in 2D a number, positive anticlockwise. Centrifugal and Euler forces are left out.

    Examples:
        >>> water = bq.Fluid(1e-6, 1.4e-7, buoyancy=[0, 9.81 * 2.1e-4], reference_temperature=293)
        >>> water.inertia
        True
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
    rotation: Scalar | Vector | None = None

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
        """Convection in free-fall units, for a height and a temperature difference of 1. The last axis points up.

        Args:
            rayleigh: The Rayleigh number.
            prandtl: The Prandtl number.

        Examples:
            >>> bq.Fluid.free_fall(rayleigh=1e4, prandtl=1).viscosity
            0.01
        """
        for name, value in {"rayleigh": rayleigh, "prandtl": prandtl}.items():
            positive(name, value.item() if isinstance(value, Tensor) and value.numel() == 1 else value)
        laws: list[Any] = [lambda: (prandtl / rayleigh) ** 0.5, lambda: 1 / (prandtl * rayleigh) ** 0.5]
        # As functions, the laws follow tensors that an optimiser changes.
        following = isinstance(rayleigh, Tensor) or isinstance(prandtl, Tensor)
        return cls(*(law if following else law() for law in laws), buoyancy="up")
