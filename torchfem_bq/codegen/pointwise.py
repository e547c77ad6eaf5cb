"""Arithmetic on whole tensors in one pass over memory, with no tensors in between."""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, update_wrapper
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.cpu.entries import Launcher, PointwiseKernel
from torchfem_bq.codegen.formula import Formula, Largest, Operand, Sums
from torchfem_bq.codegen.language import Value

_kernel = cache(PointwiseKernel)


class pointwise:
    """Makes one kernel of a function that does arithmetic on tensors, numbers, and tuples of those.

    The tensors' last two axes are broadcast against each other, and the function must treat all their entries alike.
    Along any axes before those it may index and sum. It returns tensors, `Sums` or `Largest`, or a tuple of these.
    Each of those tensors, and each term of a sum, must span the last two axes.

    The function itself is the kernel's twin in torch. It runs as it is where autograd must follow it, and on tensors
    that no kernel can read.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function = function
        self._launcher = lru_cache(maxsize=64)(self._new_launcher)

    def __call__(self, *arguments: Any) -> Any:
        operands: list[Tensor] = []
        numbers: list[float] = []
        layouts = _layouts(arguments, operands, numbers)
        tracked = torch.is_grad_enabled() and any(each.requires_grad for each in operands)
        launcher = None if tracked else self._launcher(layouts, torch.get_num_threads())
        results = launcher(operands, numbers) if launcher else self.in_torch(*arguments)
        return results[0] if len(results) == 1 else results

    def in_torch(self, *arguments: Any) -> list[Tensor]:
        results = self._function(*arguments)
        return [_reduced(each) for each in (results if isinstance(results, tuple) else [results])]

    def _new_launcher(self, layouts: tuple[Any, ...], threads: int) -> Launcher | None:
        tensors = list(_flattened(layouts))
        kinds = {layout[2:] for layout in tensors}
        if kinds not in ({(torch.float32, True)}, {(torch.float64, True)}):
            return None
        rows, columns = torch.broadcast_shapes((1, 1), *(shape[-2:] for shape, *_ in tensors))
        strides = [_strides(shape, stride) for shape, stride, *_ in tensors]
        if any(each[-1] > 1 for each in strides):
            return None

        def signature(layout: Any) -> Any:
            if not isinstance(layout, _Layout):
                return layout and tuple(map(signature, layout))
            return Operand(tuple(layout[0][:-2]), _strides(*layout[:2])[-1] == 0)

        kernel = _kernel(Formula(self._function, signature(layouts)), tensors[0][2])
        return kernel.launcher(rows, columns, strides)


def where_above(value: Any, limit: Any, chosen: Any, otherwise: Any) -> Any:
    """As `torch.where(value > limit, chosen, otherwise)`, for a pointwise function."""
    if isinstance(value, Value):
        return value.writer.choice(value, limit, chosen, otherwise)
    return torch.where(value > limit, chosen, otherwise)


def ratio(a: Any, b: Any) -> Any:
    """a / b, but 0 where b is 0."""
    return where_above(abs(b), 0.0, a / b, 0.0)


class _Layout(tuple):
    """A tensor's shape, strides and dtype, and whether it is a plain one in the CPU's memory."""


def _layouts(arguments: Sequence[Any], operands: list[Tensor], numbers: list[float]) -> tuple[Any, ...]:
    found: list[Any] = []
    for each in arguments:
        if isinstance(each, Tensor):
            operands.append(each)
            found.append(_Layout((each.shape, each.stride(), each.dtype, type(each) is Tensor and each.is_cpu)))
        elif isinstance(each, tuple):
            found.append(_layouts(each, operands, numbers))
        else:
            numbers.append(each)
            found.append(None)
    return tuple(found)


def _flattened(layouts: Any) -> Any:
    for layout in filter(None, layouts):
        yield from [layout] if isinstance(layout, _Layout) else _flattened(layout)


def _strides(shape: Sequence[int], strides: Sequence[int]) -> list[int]:
    """Of two axes at least, with 0 along those of length 1."""
    return [0] * (2 - len(shape)) + [stride * (length > 1) for length, stride in zip(shape, strides)]


def _reduced(result: Any) -> Tensor:
    if not isinstance(result, Sums):
        return result
    if isinstance(result, Largest):
        return torch.stack([term.amax() for term in result.terms])
    return torch.stack([term.sum() for term in result.terms])
