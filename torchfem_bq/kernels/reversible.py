"""A form's fused operator as one node of autograd's graph, whose backward pass is fused too."""

from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.formula import Sums
from torchfem_bq.codegen.pointwise import pointwise
from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.operator import Operator
from torchfem_bq.flow import forms
from torchfem_bq.flow.form import AtPoints, Form, applied, tested
from torchfem_bq.kernels.form import fused_operator, has_kernel, twin_operator
from torchfem_bq.linalg.adjoint import first_order_only


class ReversibleOperator:
    """The `Operator` of a linear or a constant form, in a fused `basis` at its points."""

    def __init__(self, form: Form, basis: Basis[Any]) -> None:
        self.form = form
        self.basis = basis
        self.components = form.components

    def __call__(self, coefficients: Tensor) -> Tensor:
        return self.basis.space.index_map.halo_sum(self.share(coefficients))

    def share(self, coefficients: Tensor) -> Tensor:
        form = self.form
        space = self.basis.space
        if not has_kernel(form):
            return twin_operator(form, space).share(coefficients)
        coefficients_of_form = [*chain(*form.parts), *(form.lps or ())]
        return _Action.apply(self, coefficients, *filter(_is_variable, coefficients_of_form))

    operand = share

    def column(self, component: int, function: int) -> Tensor:
        return twin_operator(self.form, self.basis.space).column(component, function)

    def fused(self, form: Form) -> Operator:
        """That of a form on the same points, which autograd cannot follow."""
        space = self.basis.space
        return fused_operator(form, space, space.one.dtype, form.points.cache)

    def by_coefficients(self, x: Tensor, seed: Tensor) -> list[Tensor]:
        """The gradients of `seed . share(x)` by those of the form's coefficients that require one."""
        parts = tuple(part for part in self.form.parts if any(map(_is_variable, part)))
        lps = self.form.lps if self.form.lps and _is_variable(self.form.lps.streamline) else None
        form = Form(self.form.points, self.components, parts, lps)
        if not form:
            return []
        basis = self.basis
        x = x.detach()
        trial = (
            basis.values(x) if form.has("has_linear_part") else 0.0,
            basis.gradients(x) if form.has("reads_gradient") else 0.0,
        )
        test = basis.values(seed), basis.gradients(seed) if form.has("gives_gradient") else 0.0
        weights = form.points.weights
        found = _work.gradients((parts, trial, test, weights), {0: weights.new_ones(1)}) if parts else []
        if lps:
            fluctuations = (lps.fluctuation(_along(lps.streamline, grad)) for grad in (trial[1], test[1]))
            found.append(_by_streamline(trial[1], test[1], *fluctuations, weights).sum(1, keepdim=True))
        return found


class _Action(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, operator: ReversibleOperator, x: Tensor, *coefficients: Tensor) -> Tensor:
        ctx.operator = operator
        ctx.save_for_backward(x, *coefficients)
        return operator.fused(operator.form).share(x).detach()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        first_order_only()
        operator = ctx.operator
        by_field = operator.fused(operator.form.transposed).share(seed) if ctx.needs_input_grad[1] else None
        return None, by_field, *operator.by_coefficients(ctx.saved_tensors[0], seed)


@pointwise
def _work(parts: Any, trial: Any, test: Any, weights: Any) -> Any:
    return Sums(tested(applied(parts, AtPoints(*trial)), AtPoints(*test)) * weights)


@pointwise
def _along(streamline: Any, grad: Any) -> Any:
    return forms.along(streamline, grad)


@pointwise
def _by_streamline(trial: Any, test: Any, of_trial: Any, of_test: Any, weights: Any) -> Any:
    """That of LPS, from two gradients and their fluctuations along it. The fluctuation is a self-adjoint projection."""
    return (of_trial[:, None] * test + of_test[:, None] * trial).sum(0) * weights


def _is_variable(coefficient: Any) -> bool:
    return isinstance(coefficient, Tensor) and coefficient.requires_grad
