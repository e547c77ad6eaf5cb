"""What a steady scheme consists of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from torch import Tensor

from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.fem.unknowns import Unknowns
from torchfem_bq.flow.at import At
from torchfem_bq.flow.equations import Role

# By the field of the test function. A term that is not pointwise may give its local integrals instead.
Tested = Mapping[str, Integrand | Tensor]
SteadyForm = Callable[[At, At], Tested]


@dataclass(frozen=True, eq=False)
class Term:
    """An integral over `points`. Between cells, `beyond` has the other side.

    It is `pointwise` if its integrand at a point depends on the fields at that point alone.
    """

    points: Quadrature
    form: SteadyForm
    role: Role = "inner"
    beyond: Quadrature | None = None
    pointwise: bool = True


@dataclass(frozen=True, eq=False)
class Part:
    """The flow's or the heat's share of a scheme: its unknowns by field, its terms, and its given load."""

    unknowns: dict[str, Unknowns]
    terms: list[Term]
    load: dict[str, Tensor] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Scheme:
    """In the paper's fixed-point map, heat is carried by the new velocity if `in_turn`, and else by the old one."""

    flow: Part
    heat: Part | None
    in_turn: bool
