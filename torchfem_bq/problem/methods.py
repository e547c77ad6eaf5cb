"""The choice of discretisation."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias

from torch import Tensor

from torchfem_bq.base.exceptions import InputError, integer, positive, unknown
from torchfem_bq.expressions.coefficient import ScalarLike, is_foreign
from torchfem_bq.fem.element import HIGHEST_DEGREE, HIGHEST_DENSE_DEGREE

HEAT_CONVECTION = ("conservative", "skew")


@dataclass(frozen=True, eq=False, kw_only=True)
class _Method:
    heat_convection: Literal["conservative", "skew"] = "conservative"

    def __post_init__(self) -> None:
        if self.heat_convection not in HEAT_CONVECTION:
            raise unknown("heat_convection", self.heat_convection, HEAT_CONVECTION)

    def _check(self, name: str, check: Callable[..., object], *limits: Any, **options: bool) -> None:
        """Check a field, and keep it in the plain form that `check` returns."""
        object.__setattr__(self, name, check(name, getattr(self, name), *limits, **options))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Conforming(_Method):
    grad_div: ScalarLike = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.grad_div, str | Tensor) or callable(self.grad_div)):
            self._check("grad_div", positive, or_zero=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class TaylorHood(_Conforming):
    """Continuous velocity and temperature, and a continuous pressure of one degree less. This is the default method.

    Args:
        degree: That of the velocity and the temperature, from 2 to 10, or to 4 on simplices.
        heat_convection: "conservative", which keeps heat, constants and a fluid at rest, or the papers' own "skew".
        grad_div: The factor on grad-div stabilisation, in the units of a viscosity: a number, or a law in each cell's
            diameter `h` and its largest `speed`, such as "0.1*h*speed". "auto" makes it a speed times a cell size in
            time. A steady solve then adds grad-div and LPS if the mesh is too coarse for the flow, unless
            `lps_velocity`, `lps_temperature` or `smagorinsky` is given.
        enriched: True adds bubble functions to the velocity, the temperature and the other scalars. A list of names,
            such as `["temperature"]`, adds them to those fields alone.
        lps_velocity: The factor tau of local projection stabilisation (LPS) for the velocity: a law in the cell's
            diameter `h` and its largest `speed`, such as "h/(2*speed)".
        lps_temperature: The same for the temperature.
        lps_coarse_degree: That of the space which LPS leaves alone. -1 is none. By default it is
            `degree - 1`, or `degree - 2` on simplices with one level and no enrichment, where more would leave no term.
            A dictionary, such as `{"velocity": 0}`, sets it for the fields that it names.
        lps_levels: 2 puts that space on the cells that a refined mesh was cut from.
        smagorinsky: The constant of that eddy viscosity, such as 0.17. It may be a tensor, or a formula in controls.
        turbulent_prandtl: With it, the temperature and the other scalars gain the eddy viscosity over this number, such
            as 0.85, as a diffusivity. By default they gain none.
        pressure_jump: A law in `h`. It makes the pressure discontinuous, and penalises its jumps.

    Examples:
        >>> mesh = bq.box(4, cell_type="triangle")
        >>> flow = bq.Flow(mesh, cavity.fluid, cavity.boundaries, bq.TaylorHood(degree=3))
        >>> round(float(bq.nusselt(bq.solve_steady(flow), "left", "right")), 3)
        1.118
    """

    scheme: ClassVar = "taylor-hood"
    degree: int = 2
    enriched: bool | Sequence[str] = False
    lps_velocity: ScalarLike | None = None
    lps_temperature: ScalarLike | None = None
    lps_coarse_degree: int | Mapping[str, int] | None = None
    lps_levels: int = 1
    smagorinsky: ScalarLike = 0.0
    turbulent_prandtl: float | None = None
    pressure_jump: ScalarLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("degree", integer, 2, HIGHEST_DEGREE)
        if isinstance(self.enriched, str):
            object.__setattr__(self, "enriched", [self.enriched])
        if isinstance(self.enriched, Mapping):
            raise InputError('enriched must be true, false or a list of fields, such as ["temperature"]')
        if self.enriched and self.degree > HIGHEST_DENSE_DEGREE:
            raise InputError(f"enriched needs a degree of at most {HIGHEST_DENSE_DEGREE}, not {self.degree}")
        self._check("lps_levels", integer, 1, 2)
        if not (isinstance(self.smagorinsky, str) or is_foreign(self.smagorinsky)):
            self._check("smagorinsky", positive, or_zero=True)
        if self.turbulent_prandtl is not None:
            self._check("turbulent_prandtl", positive)
        if isinstance(self.lps_coarse_degree, Mapping):
            self._check("lps_coarse_degree", _integers, -1, self.degree - 1)
        elif self.lps_coarse_degree is not None:
            self._check("lps_coarse_degree", integer, -1, self.degree - 1)


def _integers(name: str, by_field: Mapping[str, object], low: int, high: int) -> dict[str, int]:
    return {field: integer(f"{name}.{field}", value, low, high) for field, value in by_field.items()}


@dataclass(frozen=True, eq=False, kw_only=True)
class Mini(_Conforming):
    """Linear velocity with a bubble, and linear pressure and temperature, on simplices.

    Args:
        heat_convection: "conservative", which keeps heat, constants and a fluid at rest, or the papers' own "skew".
        grad_div: The factor on grad-div stabilisation, in the units of a viscosity: a number, or a law in each cell's
            diameter `h` and its largest `speed`. "auto" makes it a speed times a cell size in time, and 0 in a steady
            solve.

    Examples:
        >>> mesh = bq.box(12, cell_type="triangle")
        >>> flow = bq.Flow(mesh, cavity.fluid, cavity.boundaries, bq.Mini())
        >>> round(float(bq.nusselt(bq.solve_steady(flow), "left", "right")), 1)
        1.1
    """

    scheme: ClassVar = "mini"
    degree: ClassVar = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class _InteriorPenalty(_Method):
    degree: int = 2
    penalty: float = 6.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("degree", integer, 1, 3)
        self._check("penalty", positive)


class Hdiv(_InteriorPenalty):
    """An exactly divergence-free BDM velocity (Oyarzua and Schoetzau 2013), on simplices.

    Args:
        degree: That of the velocity and the temperature, from 1 to 3.
        penalty: Jumps are penalised by `penalty * degree^2` times the facet's area over the cell's volume.
        heat_convection: With this velocity, its two forms are the same.

    Examples:
        >>> mesh = bq.box(4, cell_type="triangle")
        >>> flow = bq.Flow(mesh, cavity.fluid, cavity.boundaries, bq.Hdiv(degree=3))
        >>> round(float(bq.nusselt(bq.solve_steady(flow), "left", "right")), 2)
        1.12
    """

    scheme: ClassVar = "hdiv"


class DG(_InteriorPenalty):
    """Discontinuous fields in curl-div form (Bouharguane and Seloula), on simplices.

    Args:
        degree: That of the velocity and the temperature, from 1 to 3.
        penalty: Jumps are penalised by `penalty * degree^2` times the facet's area over the cell's volume.
        heat_convection: "conservative", which keeps heat, constants and a fluid at rest, or the papers' own "skew".

    Examples:
        >>> mesh = bq.box(4, cell_type="triangle")
        >>> flow = bq.Flow(mesh, cavity.fluid, cavity.boundaries, bq.DG(degree=3))
        >>> round(float(bq.nusselt(bq.solve_steady(flow), "left", "right")), 2)
        1.12
    """

    scheme: ClassVar = "dg"


Method: TypeAlias = TaylorHood | Mini | Hdiv | DG
METHODS: dict[str, type[Method]] = {"taylor-hood": TaylorHood, "mini": Mini, "hdiv": Hdiv, "dg": DG}


def has_eddies(method: Method) -> bool:
    """Whether it has Smagorinsky's eddy viscosity, be that only with a constant that is now zero."""
    return isinstance(method, TaylorHood) and (not isinstance(method.smagorinsky, float) or method.smagorinsky > 0)


def is_enriched(method: TaylorHood, field: str) -> bool:
    """Whether the velocity or a scalar has bubbles."""
    return field in method.enriched if isinstance(method.enriched, Collection) else bool(method.enriched)


def given_lps(method: Method, key: str) -> ScalarLike:
    """The factor tau under a key such as "lps_velocity", or 0 if the method has none."""
    tau = getattr(method, key, None)
    return 0.0 if tau is None else tau
