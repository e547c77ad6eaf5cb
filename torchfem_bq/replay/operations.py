"""Those of torch's operations that the CPU replays by kernels. Each is exact, so it gives torch's very bits."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.arithmetic import where
from torchfem_bq.codegen.cpu.strided import Indexed, elementwise
from torchfem_bq.codegen.launch import Launch

REAL_DTYPES = (torch.float32, torch.float64)

_UNWRITTEN = ("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided")
_FILLINGS = {"zero": 0.0, "zeros": 0.0, "zeros_like": 0.0, "new_zeros": 0.0, "ones": 1.0, "ones_like": 1.0}
_FILLINGS |= {"new_ones": 1.0}
_SOURCES = {"clone": 0, "_to_copy": 0, "scalar_tensor": 0, "copy": 1, "fill": 1, "full": 1, "full_like": 1}
_SOURCES |= {"new_full": 2}  # by operation, the place of the argument that it copies


def _same(a: Any) -> Any:
    return a


def _larger(a: Any, b: Any) -> Any:
    """NaN if either is."""
    return where(a, "!=", a, a, where(a, ">", b, a, b))


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "rsub": lambda a, b: b - a,
    "neg": operator.neg,
    "abs": operator.abs,
    "reciprocal": lambda a: 1.0 / a,
    "maximum": _larger,
    "clamp": _larger,
    "pow": lambda a, exponent: a * a,
}


def launches(
    operation: Any, args: Sequence[Any], kwargs: dict[str, Any], result: Any, device: torch.device
) -> list[Launch] | None:
    """What writes the `result` of an operation of ATen, or None if only torch can."""
    name = operation.overloadpacket.__name__.rstrip("_")
    if name in _UNWRITTEN:
        return []
    if not (isinstance(result, Tensor) and result.dtype in REAL_DTYPES) or "out" in kwargs or device.type != "cpu":
        return None
    found = []
    for function, target, *operands in _assignments(name, args, kwargs, result):
        tensors = [each.tensor if isinstance(each, Indexed) else each for each in operands]
        if any(each.dtype not in REAL_DTYPES for each in tensors if isinstance(each, Tensor)):
            return None
        dtype = torch.result_type(*tensors) if len(tensors) == 2 else result.dtype
        if (launch := elementwise(function, dtype, target, *operands)) is None:
            return None
        found.append(launch)
    return found or None


def _assignments(name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Tensor) -> Iterator[tuple[Any, ...]]:
    """Each is a function, what it writes to, and its operands."""
    if name in _FILLINGS:
        yield _same, result, _FILLINGS[name]
    elif name in _SOURCES:
        yield _same, result, args[_SOURCES[name]]
    elif kwargs:
        return
    elif name in _ARITHMETIC and _is_plain(name, args):
        yield _ARITHMETIC[name], result, *args
    elif name in ("cat", "stack"):
        pieces, axis, *_ = *args, 0
        pieces = [each for each in pieces if each.numel()]
        targets = result.unbind(axis) if name == "stack" else result.split([each.shape[axis] for each in pieces], axis)
        yield from ((_same, target, piece) for target, piece in zip(targets, pieces))
    elif name == "constant_pad_nd" and len(args[1]) == 2 and args[1][0] == 0 <= args[1][1]:
        source, _, filler, *_ = *args, 0.0
        yield _same, result[..., : source.shape[-1]], source
        yield _same, result[..., source.shape[-1] :], filler
    elif name in ("select_backward", "slice_backward"):
        gradient, _, *place = args
        yield _same, result, 0.0
        yield _same, getattr(torch.ops.aten, name.removesuffix("_backward"))(result, *place), gradient
    elif name == "index_select" and _is_last(args):
        yield _same, result, Indexed(args[0], args[2])
    elif name == "index_add" and result is args[0] and _is_last(args):
        yield operator.add, Indexed(result, args[2]), Indexed(result, args[2]), args[3]


def _is_plain(name: str, args: Sequence[Any]) -> bool:
    """Whether an operation has just the arguments of its function."""
    if name == "pow":
        return isinstance(args[1], int | float) and args[1] == 2
    return len(args) <= 2 and all(isinstance(each, Tensor | int | float) for each in args)


def _is_last(args: Sequence[Any]) -> bool:
    """Whether an operation has a plain index, along the last axis."""
    tensor, axis, index, *_ = args
    is_plain = index.dtype == torch.int64 and index.ndim == 1 and index.is_contiguous()
    return is_plain and tensor.ndim > 0 and axis in (-1, tensor.ndim - 1)
