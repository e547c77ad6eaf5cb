"""The choice of discretisation."""

from dataclasses import dataclass

from torchfem_bq.exceptions import positive, whole
from torchfem_bq.expressions.coefficient import Scalar


@dataclass(frozen=True, eq=False, kw_only=True)
class TaylorHood:
    """Continuous velocity and temperature of `degree`, and continuous pressure of one degree less.

    `enriched` adds bubbles to velocity and temperature. `grad_div` is the thesis' gamma. `lps_velocity` and
    `lps_temperature` are laws for tau in `h` and `speed`, such as "h/(2*speed)". The coarse space of LPS has
    `lps_coarse_degree`: by default `degree - 1`, and -1 for the empty space.
    """

    degree: int = 2
    enriched: bool = False
    grad_div: float = 0.0
    lps_velocity: Scalar = 0.0
    lps_temperature: Scalar = 0.0
    lps_coarse_degree: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", whole("degree", self.degree, 2, 4))
        object.__setattr__(self, "grad_div", positive("grad_div", self.grad_div, or_zero=True))
        if self.lps_coarse_degree is not None:
            coarse = whole("lps_coarse_degree", self.lps_coarse_degree, -1, self.degree - 1)
            object.__setattr__(self, "lps_coarse_degree", coarse)
