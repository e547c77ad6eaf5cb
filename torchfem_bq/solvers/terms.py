"""The left-hand side of one equation in one time step."""

from dataclasses import dataclass

from torchfem_bq.fem.basis import basis_at
from torchfem_bq.fem.operator import FormOperator
from torchfem_bq.flow.at import At
from torchfem_bq.flow.equations import Equation
from torchfem_bq.flow.forms import Transport


@dataclass(frozen=True, eq=False)
class Terms:
    """A form on the cells, and the operators on facets by their `flow.equations.Role`."""

    cells: Transport
    inner: list[FormOperator]
    surroundings: list[FormOperator]
    fixed: list[FormOperator]

    @classmethod
    def of(cls, equation: Equation, cells: Transport, at: At) -> "Terms":
        terms = cls(cells, [], [], [])
        for term in equation.side_terms:
            basis = basis_at(equation.basis.space, term.points)
            getattr(terms, term.role).append(
                FormOperator(term.form(at.elsewhere(term.points)), basis, equation.components)
            )
        return terms
