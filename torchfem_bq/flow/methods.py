"""The choice of discretisation."""

from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from torchfem_bq.exceptions import positive, whole
from torchfem_bq.expressions.coefficient import Scalar


@dataclass(frozen=True, eq=False, kw_only=True)
class TaylorHood:
    """Continuous velocity and temperature of `degree`, and continuous pressure of one degree less.

    `enriched` adds bubbles to velocity and temperature. `grad_div` is the thesis' gamma. `lps_velocity` and
    `lps_temperature` are laws for tau in `h` and `speed`, such as "h/(2*speed)". The coarse space of LPS has
    `lps_coarse_degree`: by default `degree - 1`, and -1 for the empty space. With `lps_levels=2` it lives on the cells
    that a refined mesh was cut from. `smagorinsky` is the constant of that eddy viscosity. `pressure_jump`, a law in
    `h`, makes the pressure of a steady flow discontinuous, and penalises its jumps.
    """

    scheme: ClassVar = "taylor-hood"
    degree: int = 2
    enriched: bool = False
    grad_div: float = 0.0
    lps_velocity: Scalar = 0.0
    lps_temperature: Scalar = 0.0
    lps_coarse_degree: int | None = None
    lps_levels: int = 1
    smagorinsky: float = 0.0
    pressure_jump: Scalar | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", whole("degree", self.degree, 2, 4))
        object.__setattr__(self, "grad_div", positive("grad_div", self.grad_div, or_zero=True))
        object.__setattr__(self, "lps_levels", whole("lps_levels", self.lps_levels, 1, 2))
        object.__setattr__(self, "smagorinsky", positive("smagorinsky", self.smagorinsky, or_zero=True))
        if self.lps_coarse_degree is not None:
            coarse = whole("lps_coarse_degree", self.lps_coarse_degree, -1, self.degree - 1)
            object.__setattr__(self, "lps_coarse_degree", coarse)


@dataclass(frozen=True, eq=False, kw_only=True)
class Mini:
    """Linear velocity with a bubble, and linear pressure and temperature, on simplices. For steady flow."""

    scheme: ClassVar = "mini"
    degree: ClassVar = 1
    grad_div: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "grad_div", positive("grad_div", self.grad_div, or_zero=True))


@dataclass(frozen=True, eq=False, kw_only=True)
class _InteriorPenalty:
    degree: int = 2
    penalty: float = 6.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", whole("degree", self.degree, 1, 3))
        object.__setattr__(self, "penalty", positive("penalty", self.penalty))


class Hdiv(_InteriorPenalty):
    """Exactly divergence-free BDM velocity (Oyarzua and Schoetzau 2013), on simplices. For steady flow.

    Jumps are penalised by `penalty * degree^2` times the facet's area over the cell's volume.
    """

    scheme: ClassVar = "hdiv"


class DG(_InteriorPenalty):
    """Discontinuous fields in curl-div form (Bouharguane and Seloula), on simplices. For steady flow.

    `penalty` is as for `Hdiv`.
    """

    scheme: ClassVar = "dg"


Method: TypeAlias = TaylorHood | Mini | Hdiv | DG
METHODS: dict[str, type[Method]] = {"taylor-hood": TaylorHood, "mini": Mini, "hdiv": Hdiv, "dg": DG}
