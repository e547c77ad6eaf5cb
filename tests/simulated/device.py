"""A second torch device, "gpu". Its tensors wrap the CPU's, beneath autograd, so every part of torch sees it.

As on a real one, mixing its tensors with the CPU's is an error, and so is handing them to NumPy. `LEDGER` counts the
launches, the bytes that they move, and the times that the host must wait.
"""

import ctypes
import math
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from torchfem_bq.replay.functions import active_recording

_setup_privateuseone_for_python_backend("gpu")
GPU = torch.device("gpu", 0)

_ALLOCATING = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view", "lift_fresh"}
_WRITING_ONLY = {"new_zeros", "new_ones", "new_full", "zeros_like", "ones_like", "full_like", "copy_", "fill_", "zero_"}
_READ_BY_HOST = {"_local_scalar_dense", "equal", "_linalg_check_errors", "isin", "allclose"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


@dataclass
class Ledger:
    """`launches` are the host's, also into a capture. `nodes` counts those within the `graphs`. `bytes` has both.

    While a graph is captured, `recording` has what repeats each launch. `named` has the bytes of each tensor whose
    address has been taken since the last launch.
    """

    launches: Counter = field(default_factory=Counter)
    bytes: int = 0
    waits: int = 0
    graphs: int = 0
    nodes: int = 0
    named: dict = field(default_factory=dict)
    recording: list | None = None
    is_full: bool = False

    def launch(self, name, size, again, is_skipped=lambda: False):
        def counted():
            self.bytes += 0 if is_skipped() else size
            again()

        self.launches[name] += 1
        if self.recording is not None:
            self.recording.append(counted)
        elif not is_skipped():
            self.bytes += size

    def named_bytes(self):
        named, self.named = self.named, {}
        return sum(named.values())

    def wait(self):
        if self.recording is not None:
            raise RuntimeError("the host has waited for the device while a graph was captured")
        self.waits += 1


LEDGER = Ledger()


def touched(tensor):
    """The bytes of its different entries."""
    return tensor.itemsize * math.prod(n for n, stride in zip(tensor.shape, tensor.stride()) if stride)


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        wrapper = cls._make_wrapper_subclass(cls, host.shape, device=GPU, **layout)
        wrapper.host = host
        return wrapper

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _dispatch(operation, args, kwargs or {})

    def tolist(self):
        if active_recording():
            return torch.overrides.handle_torch_function(torch.Tensor.tolist, (self,), self)
        LEDGER.wait()
        return self.host.tolist()

    def data_ptr(self):
        LEDGER.named[self.host.data_ptr()] = touched(self.host)
        return self.host.data_ptr()

    def untyped_storage(self):
        return self.host.untyped_storage()

    def set_(self, *source):
        return OnGpu(self.host.set_(*source))

    def __repr__(self):
        return f"OnGpu({self.host})"

    def __format__(self, spec):
        return format(self.host, spec)

    def __reduce_ex__(self, protocol):
        raise TypeError("a tensor on the GPU was pickled")


def _each_tensor(tree, change):
    if isinstance(tree, torch.Tensor):
        return change(tree)
    if isinstance(tree, list | tuple) and not isinstance(tree, torch.Size):
        return (list if isinstance(tree, list) else tuple)(_each_tensor(each, change) for each in tree)
    return tree


def _tensors_in(tree):
    found = []
    _each_tensor(tree, found.append)
    return found


def _dispatch(operation, args, kwargs):
    tensors = []

    def on_host(tensor):
        tensors.append(tensor)
        return tensor.host if type(tensor) is OnGpu else tensor

    plain = _each_tensor(args, on_host)
    options = {key: _each_tensor(value, on_host) for key, value in kwargs.items()}
    foreign = [each for each in tensors if type(each) is not OnGpu]
    target = kwargs.get("device")
    stays = target.type == "gpu" if target else len(foreign) < len(tensors)
    if not stays and len(foreign) == len(tensors):
        return operation(*args, **kwargs)
    if operation.is_view and stays and not foreign:
        return _each_tensor(operation(*plain, **options), OnGpu)

    name = operation._schema.name.removeprefix("aten::")
    if _needs_host(name, operation, args, foreign, tensors, stays):
        LEDGER.wait()
    if target:
        options["device"] = torch.device("cpu")
    result = operation(*plain, **options)
    if torch.Tag.inplace_view in operation.tags:
        return return_and_correct_aliasing(operation, args, kwargs, OnGpu(result))
    results = _tensors_in(result)

    if LEDGER.recording is not None:
        plain = _each_tensor(plain, _unowned)

    def again():
        for new, old in zip(_tensors_in(operation(*plain, **options)), results):
            old.copy_(new)

    if LEDGER.is_full:
        raise torch.OutOfMemoryError("the simulated GPU is out of memory")
    if name not in _ALLOCATING:
        read = tensors[1:] if name in _WRITING_ONLY else tensors
        LEDGER.launch(name, sum(map(touched, read + results)), again)
    if operation._schema.is_mutable:
        return kwargs.get("out", args[0])
    return _each_tensor(result, OnGpu) if stays else result


def _unowned(tensor):
    """A graph has addresses, and keeps no tensor alive but those that were made in it."""
    if not tensor.numel():
        return tensor
    entries = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride()))
    memory = (ctypes.c_char * (entries * tensor.itemsize)).from_address(tensor.data_ptr())
    return torch.frombuffer(memory, dtype=tensor.dtype).as_strided(tensor.shape, tensor.stride())


def _needs_host(name, operation, args, foreign, tensors, stays):
    """It also refuses the CPU's tensors where CUDA would."""
    if name in ("copy_", "_to_copy"):
        is_queued = name == "copy_" and type(args[0]) is OnGpu and args[2:] == (True,)
        return (bool(foreign) or not stays) and not is_queued
    if name in _INDEXING and type(args[0]) is OnGpu:
        if len(args) > 2 and type(args[2]) is not OnGpu and args[2].numel() > 1:
            raise RuntimeError(f"{name} mixes tensors on the CPU and on the GPU")
        return any(type(each) is not OnGpu or each.dtype == torch.bool for each in args[1] if each is not None)
    if foreign and len(foreign) < len(tensors):
        takes_numbers = torch.Tag.pointwise in operation.tags or name == "fill_"
        changes_host = name.endswith("_") and type(args[0]) is not OnGpu
        if changes_host or not takes_numbers or any(each.ndim for each in foreign):
            raise RuntimeError(f"{name} mixes tensors on the CPU and on the GPU")
    return name in _READ_BY_HOST or torch.Tag.dynamic_output_shape in operation.tags


class _Factories(TorchDispatchMode):
    """Operations that have no tensor to be dispatched by."""

    @classmethod
    def _should_skip_dynamo(cls):
        """Otherwise torch would import its compiler, and tell it of every operation."""
        return False

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _dispatch(operation, args, kwargs or {})


def _upload(target, source, non_blocking=False):
    LEDGER.wait()
    getattr(target, "host", target).copy_(getattr(source, "host", source))
    return target


def _fill(target, value):
    target.host.fill_(value)
    return target


# torch.tensor and assignments by index call these with Python's dispatch switched off.
_LIBRARY = torch.library.Library("aten", "IMPL")
for _name, _kernel in {
    "empty.memory_format": lambda shape, dtype=None, **_: OnGpu(torch.empty(shape, dtype=dtype)),
    "empty_strided": lambda shape, strides, dtype=None, **_: OnGpu(torch.empty_strided(shape, strides, dtype=dtype)),
    "copy_": _upload,
    "fill_.Scalar": _fill,
}.items():
    _LIBRARY.impl(_name, _kernel, "PrivateUse1")


class _SparseOnGpu:
    """A wrapper cannot have a sparse layout."""

    def __init__(self, matrix):
        self._matrix = matrix
        self.shape = matrix.shape

    def __matmul__(self, vector):
        result = self._matrix @ vector.host
        size = sum(map(touched, (self._matrix.values(), self._matrix.col_indices(), vector, result)))
        LEDGER.launch("csr", size, lambda: result.copy_(self._matrix @ vector.host))
        return OnGpu(result)

    def __getattr__(self, part):
        return lambda: OnGpu(getattr(self._matrix, part)())


@contextmanager
def simulated():
    """Within this, the device can be used. Its messages have a channel of their own, as NCCL's do beside gloo's."""
    sparse, message, all_reduce = torch.sparse_csr_tensor, dist.P2POp, dist.all_reduce

    def sparse_anywhere(starts, columns, values, shape, **options):
        if type(values) is not OnGpu:
            return sparse(starts, columns, values, shape, **options)
        return _SparseOnGpu(sparse(starts.host, columns.host, values.host, shape, check_invariants=True))

    torch.sparse_csr_tensor = sparse_anywhere
    dist.P2POp = lambda kind, x, peer: message(kind, getattr(x, "host", x), peer, tag=int(type(x) is OnGpu))
    dist.all_reduce = lambda x, *options: all_reduce(getattr(x, "host", x), *options)
    vars(LEDGER).update(vars(Ledger()))
    try:
        with _Factories(), torch.autograd.set_multithreading_enabled(False):
            yield LEDGER
    finally:
        torch.sparse_csr_tensor, dist.P2POp, dist.all_reduce = sparse, message, all_reduce
