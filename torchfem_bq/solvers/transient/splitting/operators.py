"""One equation's linear system in a pressure-correction step, from its terms."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError
from torchfem_bq.fem.basis import Integrand, basis_at
from torchfem_bq.fem.operator import FormOperator, TransposedOperator
from torchfem_bq.flow.equation import Equation, TransportEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.forms import Transport
from torchfem_bq.flow.term import Role, SplitTerm, TransportTerm, integrated


def can_split(equation: Equation) -> bool:
    """Whether the pressure correction can take all of an equation's terms."""
    return all(term.in_projection or (isinstance(term, SplitTerm) and not term.neighbours) for term in equation.terms)


@dataclass(frozen=True, eq=False)
class Operators:
    """The left-hand side: the `transport` form, which has fused kernels, and the other terms' torch operators."""

    transport: Transport
    others: list[tuple[SplitTerm, FormOperator]]

    def with_role(self, *roles: Role) -> list[FormOperator]:
        return [operator for term, operator in self.others if term.role in roles]

    @property
    def in_matrix(self) -> list[FormOperator]:
        """The other operators that act on the unknowns."""
        return self.with_role("equation", "wall")

    def transposed(self) -> "Operators":
        others = [
            (term, each if term.symmetric else TransposedOperator(each.form, each.basis, each.components))
            for term, each in self.others
            if term.role != "reaction"
        ]
        return Operators(self.transport.transposed(), others)


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """`operators` x = `load`, and the sources' roles add `reaction_shift` to the residual in the reaction."""

    operators: Operators
    load: Tensor
    reaction_shift: Tensor | float = 0.0

    @classmethod
    def of(
        cls, equation: TransportEquation, fields: FieldValues, rate: float = 0.0, past: Tensor | None = None
    ) -> "LinearSystem":
        """With the coefficients from `fields`. In a step, the time derivative is `rate * x + past`."""
        if not can_split(equation):
            raise InputError(f'the pressure correction cannot take all terms of the {equation.name}: use "coupled"')
        x = fields.points.x
        coefficients: dict[str, Any] = {"reaction": x.new_full((1, 1), rate)}
        others = []
        sources: dict[Role, list[Any]] = defaultdict(list)
        if past is not None:
            sources["equation"].append((fields.points, Integrand(-equation.basis.values(past))))

        for term in equation.terms:
            if term.in_projection or not isinstance(term, SplitTerm):
                continue
            here = fields.on_points(term.points)
            if isinstance(term, TransportTerm):
                _accumulate(coefficients, term.coefficients(here))
                if rate and (stiffness := term.stiffness(here)) is not None:
                    _accumulate(coefficients, {"reaction": stiffness})
                    sources[term.role].append((term.points, Integrand(stiffness * here[equation.name].value)))
            elif (form := term.form(here)) is not None:
                others.append((term, FormOperator(form, basis_at(equation.space, term.points), equation.components)))
            sources[term.role].append((term.points, term.source(here)))

        loads = {role: integrated(equation.space, each) for role, each in sources.items()}
        load = loads.get("equation", 0.0) + loads.get("wall", 0.0)
        if not isinstance(load, Tensor):
            load = torch.zeros_like(equation.constraints.free)
        shift = loads.get("wall", 0.0) - loads.get("reaction", 0.0)
        return cls(Operators(Transport(**coefficients), others), load, shift)

    def with_load(self, extra: Tensor) -> "LinearSystem":
        return replace(self, load=self.load + extra)


def _accumulate(coefficients: dict[str, Any], share: dict[str, Any]) -> None:
    for name, value in share.items():
        coefficients[name] = coefficients[name] + value if name in coefficients else value
