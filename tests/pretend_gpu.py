"""A stand-in for a CUDA device, with real values, on a machine that has none.

Tensors stay in CPU memory, but those made for "cuda" are marked and say that they are there. As on a real GPU,
mixing them with unmarked ones is an error, and so is handing them to NumPy. Every operation that would make the host
wait for the device is counted.
"""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

GPU = torch.device("cuda", 0)
READS = {"item", "tolist", "cpu", "__float__", "__int__", "__index__", "__bool__", "__format__", "equal", "allclose"}
SHAPED_BY_DATA = {"nonzero", "unique", "bincount", "masked_select", "linalg_inv", "linalg_eigh", "linalg_solve"}


def on_gpu(value):
    return getattr(value, "pretends", False)


def names_gpu(value):
    return isinstance(value, str | torch.device) and str(value).startswith("cuda")


class PretendGpu(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.waits = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        leaves = tree_leaves((args, kwargs))
        tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        marked = any(map(on_gpu, tensors))
        if function is torch.device:
            return function(*args, **kwargs)
        if name == "__get__" and function.__self__ is torch.Tensor.device:
            return GPU if marked else function(*args)
        if marked and name in ("numpy", "__array__"):
            raise TypeError("a tensor on the GPU was handed to NumPy")

        indexing = name in ("__getitem__", "__setitem__")
        operands = [value for value in (args[0], *args[2:]) if torch.is_tensor(value)] if indexing else tensors
        if marked and name not in ("to", "copy_") and any(not on_gpu(t) and t.ndim for t in operands):
            raise RuntimeError(f"{name} mixes tensors on the CPU and on the GPU")

        asked = [
            leaf for leaf in leaves if isinstance(leaf, str | torch.device) and str(leaf).startswith(("cpu", "cuda"))
        ]
        there = any(map(names_gpu, asked)) if asked else marked and name != "cpu"
        if name == "to" and len(tensors) == 2:
            there = on_gpu(tensors[1])
        masked = [
            leaf for leaf in leaves if isinstance(leaf, str | torch.device) and str(leaf).startswith(("cpu", "cuda"))
        ]
        uploads = there and not marked and name in ("tensor", "as_tensor", "to")
        self.waits += bool(uploads or (marked and (name in READS | SHAPED_BY_DATA or masked or not there)))

        args, kwargs = tree_map(lambda leaf: "cpu" if names_gpu(leaf) else leaf, (args, kwargs))
        result = function(*args, **kwargs)
        if torch.is_tensor(result) and any(result is t and on_gpu(t) != there for t in tensors):
            result = result.clone()
        for leaf in result if isinstance(result, tuple | list) else [result]:
            if there and torch.is_tensor(leaf):
                leaf.pretends = True
        return result
