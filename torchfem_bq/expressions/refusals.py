"""Finding the uses of autograd whose derivatives the solvers would get wrong."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchfem_bq.base.context import set_to
from torchfem_bq.base.exceptions import InputError

_NONLOCAL: ContextVar[set[str] | None] = ContextVar("nonlocal laws", default=None)


def refuse_forward_mode(name: str, values: Iterable[object]) -> None:
    """The solvers and the fused kernels would drop the tangent of a tensor among the `values`."""
    if any(isinstance(value, Tensor) and unpack_dual(value).tangent is not None for value in values):
        raise InputError(f"{name}: there are no forward-mode derivatives: use backward()")


def refuse_gradient(tensor: Tensor, message: str) -> Tensor:
    """The same tensor, at which a backward pass now ends in an error with this `message`."""

    def refuse(gradient: Tensor) -> None:
        raise InputError(message)

    if tensor.requires_grad:
        tensor.register_hook(refuse)
    return tensor


def refuse_transforms() -> None:
    """The solvers' own tensors do not pass through the transforms of `torch.func`."""
    if torch._C._are_functorch_transforms_active():
        raise InputError(
            "the transforms of torch.func (grad, jvp, jacrev, vmap) cannot be applied to a flow: use backward() or "
            "torch.autograd.grad, and a loop in the place of vmap"
        )


def nonlocal_laws() -> AbstractContextManager[set[str]]:
    """It collects the names of the laws that are linearised inside, although they are not pointwise.

    A Jacobian has only each point's derivative by the fields at that same point. With such a law, Newton's method may
    still find the solution, but the Jacobian gives neither its gradient nor its eigenvalues.
    """
    return set_to(_NONLOCAL, set())


def note_if_nonlocal(name: str, values: Tensor, variables: Iterable[Tensor]) -> None:
    """Within `nonlocal_laws`, check a law's `values`, (components, ...), against the fields that it was given."""
    names = _NONLOCAL.get()
    if names is None or name in names or not values.requires_grad:
        return
    if (fields := [each for each in variables if each.requires_grad]) and not _is_pointwise(values, fields):
        names.add(name)


def not_pointwise(names: Iterable[str]) -> str:
    """The cause, for a message."""
    return (
        f"{' and '.join(sorted(names))} is not pointwise: its value at a point depends on the fields at other points, "
        "as through mean(), a normalising layer or a convolution"
    )


def _is_pointwise(values: Tensor, fields: Sequence[Tensor]) -> bool:
    """The values at a random half of the points must have no derivative at all by the fields at the other half."""
    shape = torch.broadcast_shapes(*(field.shape[-2:] for field in fields))
    random = torch.Generator().manual_seed(0)
    weights = torch.randn(len(values), *shape, generator=random, device="cpu").to(values)
    chosen = weights[0] > 0
    slopes = torch.autograd.grad((values * weights * chosen).sum(), fields, retain_graph=True, materialize_grads=True)
    return not any((slope.nan_to_num(0, 0, 0) * ~chosen).any() for slope in slopes if slope.shape[-2:] == shape)
