"""Arithmetic on whole tensors in one pass over memory, with no tensors in between."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, lru_cache, partial, update_wrapper
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.arithmetic import where
from torchfem_bq.codegen.cpu import entries as cpu
from torchfem_bq.codegen.cuda import entries as cuda
from torchfem_bq.codegen.cuda.source import Program
from torchfem_bq.codegen.formula import Formula, Largest, Operand, Sums, mapped, reduced
from torchfem_bq.codegen.reverse import Wanted, reversed_function
from torchfem_bq.codegen.sparse import Mapped
from torchfem_bq.codegen.trust import EXAMINATION, FUSING, REVERSING, noise_like, runtime_of, trusted

Launch = Callable[[Sequence[Tensor], Sequence[float]], list[Tensor]]


class pointwise:
    """Makes one kernel of a function that does arithmetic on tensors, numbers, and tuples of those.

    An argument may also be another such function, which becomes part of the kernel.

    The tensors' last two axes are broadcast against each other, and the function must treat all their entries alike.
    Along any axes before those it may index and sum. It returns tensors, `Sums` or `Largest`, or a tuple of these.
    Each of those tensors, and each term of a sum, must span the last two axes.

    The function itself is the kernel's twin in torch. It runs as it is on tensors that no kernel can read, and where
    autograd must follow it, unless kernels are `REVERSING`.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function = function
        self._plan = lru_cache(maxsize=64)(self._new_plan)

    def __call__(self, *arguments: Any) -> Any:
        operands: list[Tensor] = []
        numbers: list[float] = []
        layouts = _layouts(arguments, operands, numbers)
        if is_tracked(operands):
            results = self._followed(layouts, arguments, operands)
        else:
            launch = self._launch(layouts, arguments, operands[0]) if operands[0].is_cpu or FUSING.get() else None
            results = launch(operands, numbers) if launch else self.in_torch(*arguments)
        return results[0] if len(results) == 1 else results

    def gradients(self, arguments: tuple[Any, ...], seeds: dict[int, Tensor], in_torch: bool = False) -> list[Tensor]:
        """By each argument that requires one. The `seeds` are the gradients by some results, by their places."""
        leaves: list[Any] = []
        mapped(arguments, leaves.append, object)
        reverse = _pointwise_of(reversed_function(self._function, tuple(map(_wanted, leaves)), tuple(seeds)))
        shaped = tuple(seed[:, None, None] if seed.ndim == 1 else seed for seed in seeds.values())
        found = reverse.in_torch(arguments, shaped) if in_torch else reverse(arguments, shaped)
        variables = [each for each in leaves if _wanted(each)]
        return [
            gradient.view(each.shape) if _wanted(each) == "sum" else gradient.sum_to_size(each.shape)
            for each, gradient in zip(variables, found if isinstance(found, list) else [found])
        ]

    def in_torch(self, *arguments: Any) -> list[Tensor]:
        results = self._function(*mapped(arguments, lambda each: each.matrix.in_torch(each.source), Mapped))
        return [reduced(each) for each in (results if isinstance(results, tuple) else [results])]

    def _followed(self, layouts: tuple[Any, ...], arguments: tuple[Any, ...], operands: list[Tensor]) -> list[Tensor]:
        """The results with autograd's graph."""
        tensors: list[Tensor] = []
        mapped(arguments, tensors.append, Tensor)
        tracked = [each for each in tensors if each.requires_grad]
        plan = self._plan(layouts, torch.get_num_threads()) if REVERSING.get() else None
        is_mapped = len(tracked) < sum(each.requires_grad for each in operands)
        if plan is None or is_mapped or not self._launch(layouts, arguments, operands[0]):
            return self.in_torch(*arguments)
        results = _kernel(plan[0], operands[0].dtype, operands[0].device).results
        maxima = {place for place, each in enumerate(results) if each.reduction == "max"}
        return list(_Followed.apply(self, arguments, maxima, *tracked))

    def _launch(self, layouts: tuple[Any, ...], arguments: tuple[Any, ...], first: Tensor) -> Launch | None:
        plan = self._plan(layouts, torch.get_num_threads())
        if plan is None:
            return None
        if first.is_cpu and EXAMINATION.get() is None:
            return plan[1]()
        formula, launch = plan
        name = f"the kernel {self._function.__module__.rpartition('.')[2]}.{self._function.__name__.strip('_')}"
        trial = partial(self._trial, arguments)
        program = partial(cuda.pointwise_program, formula, first.dtype)
        passed = trusted(first.device, (formula, first.dtype), lambda: f"{name} in {first.dtype}", trial, program)
        return launch() if passed else None

    def _trial(self, arguments: tuple[Any, ...]) -> tuple[list[Tensor], list[Tensor]]:
        seeds = count()

        def noise(each: Any) -> Any:
            if isinstance(each, Mapped):
                return Mapped(each.matrix, noise(each.source))
            if callable(each):
                return each
            if not isinstance(each, Tensor):
                return 0.5 + next(seeds) % 7 / 7
            repeated = each.ndim and each.stride(-1) == 0
            return noise_like(each[..., :1] if repeated else each, next(seeds)).expand(each.shape)

        arguments = mapped(arguments, noise, object)
        operands: list[Tensor] = []
        numbers: list[float] = []
        _, launch = self._new_plan(_layouts(arguments, operands, numbers), 0)  # type: ignore[misc]
        return launch()(operands, numbers), self.in_torch(*arguments)

    def _new_plan(self, layouts: tuple[Any, ...], threads: int) -> tuple[Formula, Callable[[], Launch]] | None:
        """The formula, and what compiles its kernel. None if no kernel can read these tensors."""
        tensors = list(_flattened(layouts))
        _, _, dtype, device, _ = tensors[0]
        if dtype not in (torch.float32, torch.float64) or any(each[2:4] != (dtype, device) for each in tensors):
            return None
        is_strided = any(_strides(each)[-1] > 1 for each in tensors)
        if not (runtime_of(device) or (device.type == "cpu" and not is_strided)):
            return None
        rows, columns = np.broadcast_shapes((1, 1), *(shape[-2:] for shape, *_ in tensors))
        strides = [_strides(each) for each in tensors for _ in range(1 + each[4])]

        def signature(layout: Any) -> Any:
            if not isinstance(layout, _Layout):
                return tuple(map(signature, layout)) if isinstance(layout, tuple) else layout
            return Operand(tuple(layout[0][:-2]), _strides(layout)[-1] == 0, layout[4])

        formula = Formula(self._function, signature(layouts))
        return formula, cache(lambda: _kernel(formula, dtype, device).launcher(rows, columns, strides))


class _Followed(torch.autograd.Function):
    """A pointwise function as one node of the graph. Only its twin can differentiate the results that are `maxima`."""

    @staticmethod
    def forward(ctx: Any, function: pointwise, arguments: Any, maxima: set[int], *tracked: Tensor) -> Any:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tracked)
        ctx.call = function, arguments, maxima
        results = function(*arguments)
        return tuple(results) if isinstance(results, list) else (results,)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        function, arguments, maxima = ctx.call
        tracked = ctx.saved_tensors  # This checks that none has been changed in place.
        seeds = {place: each for place, each in enumerate(gradients) if each is not None}
        found = function.gradients(arguments, seeds, bool(maxima & seeds.keys())) if seeds else [None] * len(tracked)
        return None, None, None, *found


_pointwise_of = lru_cache(maxsize=2048)(pointwise)


def _wanted(argument: Any) -> Wanted:
    if not (isinstance(argument, Tensor) and argument.requires_grad):
        return ""
    return "sum" if argument.shape[-2:].numel() == 1 else "entries"


@pointwise
def _same(values: Any) -> Any:
    return values


@pointwise
def plain_sum(values: Any) -> Any:
    """Of a tuple."""
    return sum(values[1:], values[0])


@pointwise
def weighted_sum(weights: Any, values: Any) -> Any:
    """Of two tuples."""
    return sum(weight * value for weight, value in zip(weights, values))


@pointwise
def weighted_totals(rows: Any, weights: Any) -> Any:
    """For each along the first of three axes, the sum of its entries times the weights."""
    return Sums(*(rows * weights))


@pointwise
def multiply_add(first: Any, second: Any, addend: Any) -> Any:
    return first * second + addend


@pointwise
def multiply_subtract(first: Any, second: Any, minuend: Any) -> Any:
    return minuend - first * second


@pointwise
def times(first: Any, second: Any) -> Any:
    return first * second


@pointwise
def largest_magnitudes(tensors: Any) -> Any:
    """That of each in a tuple."""
    return Largest(*map(abs, tensors))


def as_dense(values: Tensor | Mapped) -> Tensor:
    return _same(values) if isinstance(values, Mapped) else values


def sparse_programs() -> dict[str, Callable[[], Program]]:
    """The kernels that only a GPU has, as for `Examination.programs`."""
    return {
        f"the kernel {name} in {dtype}": partial(
            cuda.pointwise_program, Formula(_same._function, (Operand((), False, parts),)), dtype
        )
        for name, parts in (("assembly", 2), ("sparse product", 3))
        for dtype in (torch.float32, torch.float64)
    }


def where_above(value: Any, limit: Any, chosen: Any, otherwise: Any) -> Any:
    """As `torch.where(value > limit, chosen, otherwise)`, for a pointwise function."""
    return where(value, ">", limit, chosen, otherwise)


def ratio(a: Any, b: Any) -> Any:
    """a / b, but 0 where b is 0."""
    return where_above(abs(b), 0.0, a / b, 0.0)


@lru_cache(maxsize=2048)  # Each of a user's formulas has its own.
def _kernel(formula: Formula, dtype: torch.dtype, device: torch.device) -> cpu.PointwiseKernel | cuda.PointwiseKernel:
    runtime = runtime_of(device)
    return cuda.PointwiseKernel(runtime, formula, dtype) if runtime else cpu.PointwiseKernel(formula, dtype)


class _Layout(tuple):
    """A tensor's shape, strides, dtype and device, and the `Operand.sparse` tensors that follow it."""


def _layouts(arguments: Sequence[Any], operands: list[Tensor], numbers: list[float]) -> tuple[Any, ...]:
    found: list[Any] = []
    for each in arguments:
        if isinstance(each, Tensor):
            operands.append(each)
            found.append(_Layout((each.shape, each.stride(), each.dtype, each.device, 0)))
        elif isinstance(each, Mapped):
            matrix, source = each
            parts = [part for part in (matrix.starts, matrix.columns, matrix.weights) if part is not None]
            operands += [source, *parts]
            shape = len(source), len(matrix.starts) - 1
            found.append(_Layout((shape, source.stride(), source.dtype, source.device, len(parts))))
        elif isinstance(each, tuple):
            found.append(_layouts(each, operands, numbers))
        elif callable(each):
            found.append(each)
        else:
            numbers.append(each)
            found.append(None)
    return tuple(found)


def _flattened(layouts: Any) -> Iterator[_Layout]:
    for layout in (each for each in layouts if isinstance(each, tuple)):
        yield from [layout] if isinstance(layout, _Layout) else _flattened(layout)


def _strides(layout: _Layout) -> list[int]:
    """Of two axes at least, with 0 along those of length 1."""
    shape, strides, *_ = layout
    return [0] * (2 - len(shape)) + [stride * (length > 1) for length, stride in zip(shape, strides)]


def is_tracked(operands: Iterable[object]) -> bool:
    """Whether autograd must follow any of them."""
    return torch.is_grad_enabled() and any(isinstance(each, Tensor) and each.requires_grad for each in operands)
