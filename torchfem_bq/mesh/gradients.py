"""What a mesh needs when its points require a gradient.

Autograd frees a graph when it has passed through it, but a mesh may serve many solves. So the operations that make one
mesh from another keep theirs.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.expressions.inputs import Inputs, Replay, graph_leaves
from torchfem_bq.expressions.refusals import refuse_gradient


def reusable(compute: Callable[[], Tensor]) -> Tensor:
    """What `compute` returns, with a graph back to the tensors that it reads that `backward()` does not free."""
    if not torch.is_grad_enabled():
        return compute()
    noted = Inputs(noting=True)
    values = noted.call(0, compute, {})
    if not noted.tensors:
        return values
    replay = Replay(noted)
    values = replay.call(0, compute, {})
    return kept(values, replay.stand_ins, list(noted.tensors.values()))


def kept(values: Tensor, stand_ins: Sequence[Any], tensors: Sequence[Tensor]) -> Tensor:
    """The same for `values` that were computed from a leaf in the place of each of the `tensors`."""
    return _Kept.apply((values, stand_ins), *tensors)


class _Kept(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, graph: tuple[Tensor, Sequence[Tensor]], *tensors: Tensor) -> Tensor:
        ctx.graph = graph
        return graph[0].detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise InputError("a mesh has first derivatives only, so create_graph=True cannot be used")
        values, stand_ins = ctx.graph
        return None, *torch.autograd.grad(values, stand_ins, gradient, retain_graph=True, allow_unused=True)


def tracking(points: Tensor) -> AbstractContextManager[Any]:
    """For computing what is cached: within it, autograd follows a mesh's `points` even under `torch.no_grad()`."""
    return torch.inference_mode(False) if points.requires_grad else nullcontext()


def varies(lengths: Tensor, points: Tensor) -> bool:
    """Whether some `lengths` on a mesh have a derivative by any of the tensors that its `points` were made from."""
    if not (lengths.requires_grad and lengths.numel()):
        return False
    leaves = [points] if points.is_leaf else list(graph_leaves([points]))
    random = torch.Generator().manual_seed(0)

    def slopes(values: Tensor) -> Sequence[Tensor]:
        weights = torch.randn(values.shape, generator=random, device="cpu").to(values)
        return torch.autograd.grad(values, leaves, weights, retain_graph=True, materialize_grads=True)

    try:
        pairs = list(zip(slopes(lengths), slopes(points)))
    except RuntimeError:  # The user's own part of the graph is freed or stale. That must not stop a solve.
        return True
    rounding = torch.finfo(points.dtype).eps ** 0.7
    return any(own.norm() > rounding * whole.norm() for own, whole in pairs)


def largest(values: Tensor, dim: int) -> Tensor:
    """The largest along an axis. Those that tie with it but for rounding share its gradient evenly."""
    top = values.detach().amax(dim, keepdim=True)
    if not values.requires_grad:
        return top.squeeze(dim)
    ties = values >= top - 1e3 * torch.finfo(values.dtype).eps * top.abs()
    return top.squeeze(dim) + variation((values * ties).sum(dim) / ties.sum(dim))


def variation(values: Tensor) -> Tensor:
    """Zeros that have the gradient of the `values`."""
    return values - values.detach()


def without_graphs(attributes: dict[str, Any]) -> dict[str, Any]:
    """An object's, for a copy of it."""
    return {name: each.detach() if isinstance(each, Tensor) else each for name, each in attributes.items()}


def refusing(points: Tensor, cause: str) -> Tensor:
    """A zero to add to a result whose gradient by a mesh's `points` would be wrong. Asking for that is an error."""
    return refuse_gradient(points[:0].sum(), f"there is no gradient by the mesh's points, since {cause}")
