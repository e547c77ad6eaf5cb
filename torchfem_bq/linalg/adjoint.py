"""Linear maps that autograd differentiates by their transposes, without looking inside."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchfem_bq.linalg.krylov import Map


def linear(apply: Map, transpose: Map, x: Tensor) -> Tensor:
    """`apply(x)`, such as a solve with a fixed matrix."""
    return _Linear.apply(apply, transpose, x) if x.requires_grad and torch.is_grad_enabled() else apply(x)


def symmetric(apply: Map) -> Map:
    return lambda x: linear(apply, apply, x)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, apply: Map, transpose: Map, x: Tensor) -> Tensor:
        ctx.transpose = transpose
        return apply(x.detach())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, None, Tensor]:
        return None, None, ctx.transpose(gradient.contiguous())
