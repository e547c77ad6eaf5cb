"""Showing a recording all that torch does, and all that Python reads of a tensor."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchfem_bq.base.context import set_to
from torchfem_bq.codegen.launch import RECORDER
from torchfem_bq.replay.numbers import Number
from torchfem_bq.replay.operations import REAL_DTYPES
from torchfem_bq.replay.recording import RECORDING, Recording

_EXPORTS = (Tensor.numpy, Tensor.__array__, Tensor.__dlpack__)
_IMPORTS = (torch.tensor, torch.as_tensor, Tensor.new_tensor)


@contextmanager
def watched_by(recording: Recording) -> Iterator[None]:
    """A recording makes many small objects. They would set off a full collection of garbage, which takes longer."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        with (
            set_to(RECORDING, recording),
            set_to(RECORDER, recording),
            _Operations(recording),
            _Reads(recording),
        ):
            yield
    finally:
        if was_collecting:
            gc.enable()


class _Operations(TorchDispatchMode):
    def __init__(self, recording: Recording) -> None:
        super().__init__()
        self._recording = recording

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise torch would import its compiler, which takes a second."""
        return False

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not self._recording.is_active:
            return operation(*args, **kwargs or {})
        return self._recording.operated(operation, args, kwargs or {})


class _Reads(TorchFunctionMode):
    """These do not reach the dispatcher."""

    def __init__(self, recording: Recording) -> None:
        super().__init__()
        self._recording = recording

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        recording = self._recording
        kwargs = kwargs or {}
        if Number in map(type, args):
            dtypes = (each.dtype for each in args if isinstance(each, Tensor) and each.is_floating_point())
            dtype = kwargs.get("dtype") or next(dtypes, torch.float64)
            args = [recording.as_tensor(each, dtype) if isinstance(each, Number) else each for each in args]
        if not recording.is_active:
            return function(*args, **kwargs)
        if function in (Tensor.tolist, Tensor.item, Tensor.__bool__) and args[0].dtype in REAL_DTYPES:
            if function is Tensor.tolist:
                return recording.entries(args[0])
            number = recording.entries(args[0].reshape(()))
            return number if function is Tensor.item else bool(number)
        if function is Tensor.tolist:
            return recording.called(function, *args)
        if function in _EXPORTS:
            recording.refuse("it hands a tensor to NumPy")
        if function in _IMPORTS and any(isinstance(each, Tensor) for each in _listed(args)):
            recording.refuse("it makes a tensor from a list of tensors")
        return function(*args, **kwargs)


def _listed(args: Any) -> list[Any]:
    return tree_leaves([each for each in args if isinstance(each, list | tuple)])
