"""Linear maps and solutions of equations that autograd differentiates by their transposes, without looking inside."""

from typing import Any

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.linalg.krylov import Map


def linear(apply: Map, transpose: Map, x: Tensor) -> Tensor:
    """`apply(x)`, such as a solve with a fixed matrix."""
    return _Linear.apply(apply, transpose, x) if x.requires_grad and torch.is_grad_enabled() else apply(x)


def symmetric(apply: Map) -> Map:
    return lambda x: linear(apply, apply, x)


def implicit(solution: Tensor, residual: Tensor, solve_transposed: Map) -> Tensor:
    """`solution`, as a function of all that its `residual` depends on, by the implicit function theorem."""
    return solution - variation_of(solve_transposed, residual)


def variation_of(transpose: Map, x: Tensor) -> Tensor:
    """Zero, with the derivative of the square matrix times `x`. The matrix is given by its `transpose`."""
    return linear(torch.zeros_like, transpose, x)


def first_order_only() -> None:
    """For a backward pass that would otherwise leave out its share of a second derivative."""
    if torch.is_grad_enabled():
        raise InputError("a solve has first derivatives only, so create_graph=True cannot be used")


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, apply: Map, transpose: Map, x: Tensor) -> Tensor:
        ctx.transpose = transpose
        return apply(x.detach()).detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None, Tensor]:
        first_order_only()
        return None, None, ctx.transpose(gradient.detach().contiguous())
