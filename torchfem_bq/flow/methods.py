"""The choice of discretisation."""

from dataclasses import dataclass
from typing import ClassVar, Literal, TypeAlias

from torchfem_bq.exceptions import InputError, positive, unknown, whole
from torchfem_bq.expressions.coefficient import Scalar

HEAT_CONVECTION = ("conservative", "skew")


@dataclass(frozen=True, eq=False, kw_only=True)
class _Method:
    heat_convection: Literal["conservative", "skew"] = "conservative"

    def __post_init__(self) -> None:
        if self.heat_convection not in HEAT_CONVECTION:
            raise unknown("heat_convection", self.heat_convection, HEAT_CONVECTION)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Conforming(_Method):
    grad_div: float | Literal["auto"] = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.grad_div, str) and self.grad_div != "auto":
            raise InputError(f'grad_div must be "auto", zero or a positive number, not {self.grad_div!r}')
        if not isinstance(self.grad_div, str):
            object.__setattr__(self, "grad_div", positive("grad_div", self.grad_div, or_zero=True))


@dataclass(frozen=True, eq=False, kw_only=True)
class TaylorHood(_Conforming):
    """Continuous velocity and temperature of `degree`, and continuous pressure of one degree less.

    `heat_convection` is "conservative", which keeps heat, constants and a fluid at rest, or the papers' own "skew".
    `grad_div` is the thesis' gamma. "auto" makes it a speed times a cell size in time, and 0 in a steady solve.

    `enriched` adds bubbles to velocity and temperature. `lps_velocity` and
    `lps_temperature` are laws for tau in `h` and `speed`, such as "h/(2*speed)". The coarse space of LPS has
    `lps_coarse_degree`: by default `degree - 1`, and -1 for the empty space. With `lps_levels=2` it lives on the cells
    that a refined mesh was cut from. `smagorinsky` is the constant of that eddy viscosity. `pressure_jump`, a law in
    `h`, makes the pressure discontinuous, and penalises its jumps.
    """

    scheme: ClassVar = "taylor-hood"
    degree: int = 2
    enriched: bool = False
    lps_velocity: Scalar = 0.0
    lps_temperature: Scalar = 0.0
    lps_coarse_degree: int | None = None
    lps_levels: int = 1
    smagorinsky: float = 0.0
    pressure_jump: Scalar | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "degree", whole("degree", self.degree, 2, 4))
        object.__setattr__(self, "lps_levels", whole("lps_levels", self.lps_levels, 1, 2))
        object.__setattr__(self, "smagorinsky", positive("smagorinsky", self.smagorinsky, or_zero=True))
        if self.lps_coarse_degree is not None:
            coarse = whole("lps_coarse_degree", self.lps_coarse_degree, -1, self.degree - 1)
            object.__setattr__(self, "lps_coarse_degree", coarse)


@dataclass(frozen=True, eq=False, kw_only=True)
class Mini(_Conforming):
    """Linear velocity with a bubble, and linear pressure and temperature, on simplices.

    `heat_convection` and `grad_div` are as for `TaylorHood`.
    """

    scheme: ClassVar = "mini"
    degree: ClassVar = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class _InteriorPenalty(_Method):
    degree: int = 2
    penalty: float = 6.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "degree", whole("degree", self.degree, 1, 3))
        object.__setattr__(self, "penalty", positive("penalty", self.penalty))


class Hdiv(_InteriorPenalty):
    """Exactly divergence-free BDM velocity (Oyarzua and Schoetzau 2013), on simplices.

    Jumps are penalised by `penalty * degree^2` times the facet's area over the cell's volume. With this velocity the
    two forms of `heat_convection` are the same.
    """

    scheme: ClassVar = "hdiv"


class DG(_InteriorPenalty):
    """Discontinuous fields in curl-div form (Bouharguane and Seloula), on simplices.

    `penalty` is as for `Hdiv`, and `heat_convection` as for `TaylorHood`.
    """

    scheme: ClassVar = "dg"


Method: TypeAlias = TaylorHood | Mini | Hdiv | DG
METHODS: dict[str, type[Method]] = {"taylor-hood": TaylorHood, "mini": Mini, "hdiv": Hdiv, "dg": DG}
