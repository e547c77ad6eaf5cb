"""A form's fused operator as one node of autograd's graph, whose backward pass is fused too."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.formula import Sums
from torchfem_bq.codegen.pointwise import is_tracked, pointwise
from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.operator import Operator
from torchfem_bq.flow.form import AtPoints, Form, applied, tested
from torchfem_bq.kernels.form import fused_operator, has_kernel, twin_operator
from torchfem_bq.linalg.adjoint import first_order_only


class ReversibleOperator:
    """The `Operator` of a linear or a constant form, in a fused `basis` at its points.

    LPS is not pointwise, so its twin in torch gives the gradient by its streamline.
    """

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
        if form.lps and is_tracked(form.lps):
            pointwise_share = ReversibleOperator(replace(form, lps=None), self.basis).share(coefficients)
            return pointwise_share + twin_operator(form.with_parts(()), space).share(coefficients)
        tracked = [each for part in form.parts for each in part if is_tracked([each])]
        return _Action.apply(self, coefficients, *tracked)

    operand = share

    def column(self, component: int, function: int) -> Tensor:
        return twin_operator(self.form, self.basis.space).column(component, function)

    def fused(self, form: Form) -> Operator:
        """That of a form on the same points, which autograd cannot follow."""
        space = self.basis.space
        return fused_operator(form, space, space.one.dtype, form.points.cache)

    def by_coefficients(self, x: Tensor, seed: Tensor) -> list[Tensor]:
        """The gradients of `seed . share(x)` by those of the form's coefficients that require one."""
        parts = [part for part in self.form.parts if any(getattr(each, "requires_grad", False) for each in part)]
        form = Form(self.form.points, self.components, tuple(parts))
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
        return _work.gradients((form.parts, trial, test, weights), {0: weights.new_ones(1)})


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
