"""The integrals of an equation's terms by the fused kernels: one launch for its cells, and one for each other rule."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow import forms
from torchfem_bq.flow.discretisations.conforming import Continuity, PressureGradient
from torchfem_bq.flow.equation import Equation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Form
from torchfem_bq.flow.nonlinear_sources import NonlinearSource
from torchfem_bq.flow.term import SplitTerm, Term
from torchfem_bq.kernels.form import fused_operator


def has_form(term: Term) -> bool:
    """Whether `fused_integrals` can take it. A nonlinear source's form would need its derivative, to no purpose."""
    if isinstance(term, SplitTerm):
        return not (isinstance(term, NonlinearSource) or term.nonlinear or term.constant or term.neighbours)
    return isinstance(term, PressureGradient | Continuity)


def fused_integrals(
    equation: Equation, terms: Iterable[Term], fields_on: Callable[..., FieldValues], total: Tensor
) -> Tensor:
    """`total`, plus the terms against every basis function. `fields_on` gives the fields at a term's points."""
    space = equation.space
    sums: dict[Quadrature, Form] = {}
    for term in terms:
        fields = fields_on(term.points, None)
        if isinstance(term, Continuity):
            velocity: Any = fields.functions["velocity"]
            form = Form(term.points, space.mesh.dim, ((forms.divergence,),))
            operator = fused_operator(form, velocity.space, total.dtype, term.points.cache, (space, 1))
            total = total - operator(velocity.coefficients)
            continue
        assert isinstance(term, SplitTerm | PressureGradient)
        form = term.form(fields)
        points = term.points
        if isinstance(term, SplitTerm):
            points = equation.basis.points if term.joins_cells else points
            if (load := term.local_load(fields)) is not None:
                total = total - fields.basis_at(space, term.points).integrate(load)
        sums[points] = sums[points] + form if points in sums else replace(form, points=points)
    for points, form in sums.items():
        if form:
            unknown: Any = fields_on(points, None).functions[equation.name]
            total = total + fused_operator(form, space, total.dtype, points.cache)(unknown.coefficients)
    return total
