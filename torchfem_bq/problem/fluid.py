"""The fluid and the forces on it."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Literal

from torch import Tensor

from torchfem_bq.base.exceptions import InputError, positive, unknown
from torchfem_bq.expressions.coefficient import ScalarLike, VectorLike
from torchfem_bq.problem.units import NEEDS_SI, check_numbers, check_once, plain_number


@dataclass(frozen=True, eq=False, kw_only=True)
class Melting:
    """Melting and freezing, by the enthalpy-porosity method (Voller and Prakash 1987).

    The liquid fraction f rises smoothly from 0 at `temperature` to 1 at `temperature + width`. The heat equation
    gains `latent_heat * (df/dt + u . grad f)` on its left, and the drag `drag * (1 - f)^2 / (f^3 + 0.001)` holds the
    solid still.

    Args:
        temperature: That up to which the material is wholly solid.
        width: Of the range over which it melts. For a pure substance, take a hundredth of the temperature differences.
        latent_heat: In J/kg if the fluid is in SI units, and else that over the specific heat, so in kelvin.
        drag: In 1/s. By default it is 1e6 times the viscosity over the square of the domain's least extent, and a
            million times that in cells that are wholly frozen.

    Examples:
        An insulated block that is given half of its latent heat:

        >>> wax = bq.Fluid(1, 1, heat_source=5, melting=bq.Melting(temperature=0, width=0.01, latent_heat=10))
        >>> state = bq.Simulation(bq.Flow(bq.box(1), wax), step=0.25, kernels="torch").run(1)
        >>> round(float(bq.liquid_fraction(state)), 2)
        0.5
    """

    temperature: float | Tensor
    width: float | Tensor
    latent_heat: float | Tensor
    drag: float | Tensor | None = None


@dataclass(frozen=True, eq=False)
class Fluid:
    r"""A fluid by its material, by its properties in SI units, or by the coefficients of the Boussinesq equations.

    $$
    \partial_t u + (u \cdot \nabla) u - \nabla \cdot (\nu \nabla u) + \nabla p = (T - T_0)\, b + f, \qquad
    \nabla \cdot u = 0, \qquad \partial_t T + u \cdot \nabla T - \nabla \cdot (\kappa \nabla T) = q
    $$

    Each is a number, a formula or a function in x, y, z and t. The viscosity, the diffusivity, the force, the heat
    source and the drags are laws: they may also use T, the other scalars, u, v, w, speed, derivatives such as u_y,
    strain_rate and the cell's diameter h.

    With a `material` or a `density`, the whole flow is in SI units: heat in watts, pressures and stresses in pascals,
    and forces in newtons. Without, any consistent units serve, and these are over the density and the specific heat.

    Args:
        viscosity: The kinematic viscosity nu, in m^2/s.
        diffusivity: The thermal diffusivity kappa, in m^2/s, or a list with one for each axis. Without it the flow is
            isothermal.
        buoyancy: b, the acceleration for each unit of temperature: gravity times the expansion coefficient, pointing
            up, in m/(s^2 K). "up" is the unit vector along the last axis.
        reference_temperature: T_0, at which there is no buoyancy. It is also the default initial temperature.
        force: f, a force for each unit of mass, in m/s^2.
        heat_source: In W/m^3 in SI units, and else q, the heating in K/s.
        darcy: The linear drag of a porous medium, `darcy * u`, in 1/s.
        forchheimer: Its nonlinear drag, `forchheimer * |u|^(s - 2) * u`.
        forchheimer_exponent: s, from 3 to 4.
        stress: "symmetric" puts grad u + (grad u)^T in the place of grad u, which matters if the viscosity varies.
            "auto" takes it if the viscosity depends on the velocity, and else "gradient".
        inertia: False leaves out du/dt and (u . grad) u, for creeping flow.
        rotation: The angular velocity of the frame, in rad/s, which adds `2 rotation x u` on the left. It is a vector
            in 3D, and in 2D a number, positive anticlockwise. Centrifugal and Euler forces are left out.
        melting: Lets it melt and freeze.
        material: "air", "water", or the name of a fluid in CoolProp. It gives the next five, at one atmosphere and the
            `reference_temperature`, which must be in kelvin. Any that is given too takes the place of the material's.
        density: In kg/m^3, as a plain number.
        specific_heat: In J/(kg K), as a plain number.
        conductivity: In W/(m K), in the place of `diffusivity`. It is a law too, or a list with one for each axis.
        dynamic_viscosity: In Pa s, in the place of `viscosity`. It is a law too.
        expansion: The coefficient of thermal expansion, in 1/K, as a plain number.
        gravity: A vector in m/s^2. With the expansion, it takes the place of `buoyancy`.

    Examples:
        >>> air = bq.Fluid(material="air", gravity=[0, -9.81], reference_temperature=293.15)
        >>> water = bq.Fluid(1e-6, 1.4e-7, buoyancy=[0, 9.81 * 2.1e-4], reference_temperature=293)
        >>> water.inertia
        True
    """

    viscosity: ScalarLike | None = None
    diffusivity: ScalarLike | VectorLike | None = None
    _: KW_ONLY
    buoyancy: VectorLike | None = None
    reference_temperature: float | Tensor = 0.0
    force: VectorLike | None = None
    heat_source: ScalarLike | None = None
    darcy: ScalarLike = 0.0
    forchheimer: ScalarLike = 0.0
    forchheimer_exponent: float = 3.0
    stress: Literal["auto", "gradient", "symmetric"] = "auto"
    inertia: bool = True
    rotation: ScalarLike | VectorLike | None = None
    melting: Melting | None = None
    material: str | None = None
    density: float | None = None
    specific_heat: float | None = None
    conductivity: ScalarLike | VectorLike | None = None
    dynamic_viscosity: ScalarLike | None = None
    expansion: float | None = None
    gravity: VectorLike | None = None

    def __post_init__(self) -> None:
        if self.stress not in ("auto", "gradient", "symmetric"):
            raise unknown("stress", self.stress, ["auto", "gradient", "symmetric"])
        if not 3 <= positive("forchheimer_exponent", self.forchheimer_exponent) <= 4:
            raise InputError(f"forchheimer_exponent must be from 3 to 4, not {self.forchheimer_exponent}")
        if not isinstance(self.melting, Melting | None):
            raise InputError(f"melting must be a Melting, not {self.melting!r}")
        check_once(self, "viscosity", "dynamic_viscosity")
        check_once(self, "diffusivity", "conductivity")
        check_once(self, "buoyancy", "gravity", "expansion")
        check_numbers(self)
        if self.expansion is not None:
            plain_number("expansion", self.expansion)
        if self.material is None:
            self._check_complete()

    def _check_complete(self) -> None:
        """Without a material, nothing fills in a property that is missing."""
        for name in ("dynamic_viscosity", "conductivity", "specific_heat") if self.density is None else ():
            if getattr(self, name) is not None:
                raise InputError(f"{name} {NEEDS_SI}")
        if self.viscosity is None and self.dynamic_viscosity is None:
            raise InputError("viscosity is missing: give it, or a material, or a density and a dynamic_viscosity")
        if (self.gravity is None) != (self.expansion is None):
            raise InputError("gravity and expansion go together: give both, or a material")
        if self.diffusivity is not None or self.conductivity is not None:
            if self.density is not None and self.specific_heat is None:
                raise InputError("specific_heat is missing, and a fluid with a density needs it to take up heat")
            return
        for name in ("buoyancy", "gravity", "heat_source", "melting"):
            if getattr(self, name) is not None:
                lacking = "diffusivity" if self.density is None else "conductivity"
                raise InputError(f"{name} needs a temperature: give the fluid a {lacking}")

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
        laws: list[Any] = [partial(law, rayleigh, prandtl) for law in (_free_fall_viscosity, _free_fall_diffusivity)]
        # As functions, the laws follow tensors that an optimiser changes.
        following = isinstance(rayleigh, Tensor) or isinstance(prandtl, Tensor)
        return cls(*(law if following else law() for law in laws), buoyancy="up")


def _free_fall_viscosity(rayleigh: Any, prandtl: Any) -> Any:
    return (prandtl / rayleigh) ** 0.5


def _free_fall_diffusivity(rayleigh: Any, prandtl: Any) -> Any:
    return 1 / (prandtl * rayleigh) ** 0.5
