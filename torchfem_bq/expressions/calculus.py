"""Exact derivatives of pointwise data, by automatic differentiation."""

import torch
from torch import Tensor


def derivative(values: Tensor, variable: Tensor) -> Tensor:
    """The derivative of each component, (components, *variable.shape), which can be differentiated again.

    The value at a point must depend on `variable` at that point alone, and have the full shape of the points.
    """
    if not values.requires_grad:
        return variable.new_zeros(len(values), *variable.shape)
    return torch.stack(
        [torch.autograd.grad(value.sum(), variable, create_graph=True, materialize_grads=True)[0] for value in values]
    )
