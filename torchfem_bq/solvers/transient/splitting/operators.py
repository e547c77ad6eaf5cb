"""One equation's linear system in a pressure-correction step, from its terms."""

import operator
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.codegen.pointwise import weighted_sum
from torchfem_bq.flow import forms
from torchfem_bq.flow.equation import Equation, TransportEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Form
from torchfem_bq.flow.term import Role, SplitTerm, Term
from torchfem_bq.kernels.choice import Kernels


def can_split(equation: Equation) -> bool:
    """Whether the pressure correction can take all of an equation's terms."""
    return all(term.in_projection or (isinstance(term, SplitTerm) and not term.neighbours) for term in equation.terms)


class _Placed(NamedTuple):
    """A linear `form`, with what its term declares."""

    form: Form
    role: Role = "equation"
    convective: bool = False


@dataclass(frozen=True, eq=False)
class Operators:
    """The left-hand side, as linear forms. The first is on the equation's own cells, and may be empty."""

    placed: tuple[_Placed, ...]

    @cached_property
    def cells(self) -> Form:
        """The sum of the forms on those cells, which is one kernel."""
        return reduce(operator.add, (each.form for each in self.placed if self._is_on_cells(each)))

    def others(self, *roles: Role) -> list[Form]:
        """The forms on other points that have one of the `roles`."""
        return [each.form for each in self.placed if each.role in roles and not self._is_on_cells(each)]

    @property
    def in_matrix(self) -> list[Form]:
        """All forms that act on the unknowns, with that of the `cells` first."""
        return [self.cells, *self.others("equation", "wall")]

    def transposed(self) -> "Operators":
        return Operators(tuple(each._replace(form=each.form.transposed) for each in self.placed))

    def symmetric(self) -> "Operators":
        """The symmetric part of all but convection."""
        first, *rest = (each._replace(form=each.form.symmetric) for each in self.placed if not each.convective)
        return Operators((first, *(each for each in rest if each.form)))

    def _is_on_cells(self, placed: _Placed) -> bool:
        return placed.form.points is self.placed[0].form.points and placed.role == "equation"


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """`operators` x = `load`, and the sources' roles add `reaction_shift` to the residual in the reaction."""

    operators: Operators
    load: Tensor
    reaction_shift: Tensor | float = 0.0

    @classmethod
    def of(
        cls,
        equation: TransportEquation,
        fields: FieldValues,
        rate: Tensor | float = 0.0,
        past: Tensor | None = None,
        added: Iterable[Term] = (),
    ) -> "LinearSystem":
        """That of all but the nonlinear terms, and its own among the `added` ones, with coefficients from `fields`.

        In a step, the time derivative is `rate * x + past`.
        """
        if not can_split(equation):
            raise InputError(f'the pressure correction cannot take all terms of the {equation.name}: use "coupled"')
        points = equation.basis.points
        inertia = Form(points, equation.components)
        if past is not None:
            earlier = fields.basis_at(equation.space, points).values(past)
            weight = torch.as_tensor(rate, dtype=past.dtype, device=past.device).view(1, 1)
            inertia = inertia.with_parts([(forms.mass, weight), (forms.source, earlier, -1.0)])
        terms = [term for term in equation.terms if not (term.in_projection or term.nonlinear)]
        terms += [term for term in added if term.equation == equation.name]
        return _assembled(equation, terms, fields, inertia)

    def linearised(self, equation: TransportEquation, about: FieldValues) -> "LinearSystem":
        """With the nonlinear terms too."""
        terms = [term for term in equation.terms if term.nonlinear]
        added = _assembled(equation, terms, about, Form(equation.basis.points, equation.components))
        operators = Operators(self.operators.placed + added.operators.placed)
        return LinearSystem(operators, self.load + added.load, self.reaction_shift + added.reaction_shift)

    def reaction(self, residual: Tensor, kernels: Kernels, solution: Tensor, estimate: Tensor) -> Tensor:
        """What the walls must supply, from the `residual` of a solution. Convection through them is the estimate's."""
        shares: list[tuple[float, Any]] = [(1.0, residual)]
        if isinstance(self.reaction_shift, Tensor):
            shares.append((1.0, self.reaction_shift))
        if at_walls := self.operators.others("wall"):
            shares.append((-1.0, kernels.action(at_walls)(solution)))
        if passing := self.operators.others("reaction"):
            shares.append((1.0, kernels.action(passing)(estimate)))
        return weighted_sum(*zip(*shares)) if len(shares) > 1 else residual

    def with_load(self, extra: Tensor) -> "LinearSystem":
        return replace(self, load=self.load + extra)


def _assembled(equation: TransportEquation, terms: Iterable[Term], fields: FieldValues, inertia: Form) -> LinearSystem:
    """The system of some terms and the form of `inertia`. Constant parts on the same points share their kernel."""
    placed = [_Placed(inertia.linear)]
    constant: dict[tuple[Role, Any], Form] = {("equation", inertia.points): inertia.constant}
    residuals: dict[Role, list[tuple[float, Tensor]]] = defaultdict(list)  # at x = 0, each with its sign
    places = {fields.points: fields}
    for term in terms:
        assert isinstance(term, SplitTerm)
        if term.points not in places:
            places[term.points] = fields.on_points(term.points)
        here = places[term.points]
        form = term.form(here)
        if inertia or term.own_reads:
            form = form + term.form_of(term.stabiliser(here), here)
        if coupling := term.lagged_coupling(here):
            placed.append(_Placed(coupling, term.role))
            form = form + term.form_of([(forms.source, coupling(here[equation.name]).value)], here)
        if linear := form.linear:
            joined = replace(linear, points=inertia.points) if term.joins_cells else linear
            placed.append(_Placed(joined, term.role, term.convective))
        key = term.role, term.points
        constant[key] = constant[key] + form.constant if key in constant else form.constant
        if (load := term.local_load(here)) is not None:
            residuals[term.role].append((-1.0, fields.basis_at(equation.space, term.points).integrate(load)))
    for (role, points), form in constant.items():
        if form:
            residuals[role].append((1.0, fields.basis_at(equation.space, points).integrate_form(form)))

    def combined(signs: dict[Role, float]) -> Tensor | None:
        pairs = [(signs[role] * sign, each) for role in signs for sign, each in residuals[role]]
        return weighted_sum(*zip(*pairs)) if pairs else None

    load = combined({"equation": -1, "wall": -1})
    shift = combined({"wall": -1, "reaction": 1})
    return LinearSystem(
        Operators(tuple(placed)), equation.zero if load is None else load, 0.0 if shift is None else shift
    )
