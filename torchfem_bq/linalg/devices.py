"""Checking a device before any work is put on it."""

import os

import torch

from torchfem_bq.exceptions import InputError
from torchfem_bq.linalg.sparse import csr
from torchfem_bq.linalg.team import launched


def own_device(name: str, dtype: torch.dtype) -> torch.device:
    """The usable device of this rank. Under torchrun, "cuda" is one GPU for each rank of a machine."""
    device = usable_device(name, dtype)
    if launched()[1] == 1 or device.type == "cpu":
        return device
    if device.type != "cuda" or device.index is not None:
        raise InputError(f"each rank needs a device of its own, so under torchrun use cpu or cuda, not {name}")
    return usable_device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}", dtype)


def usable_device(name: torch.device | str, dtype: torch.dtype) -> torch.device:
    """The device, if this machine has it and it can compute in `dtype`."""
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"the precision must be float64 or float32, not {dtype}")
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"{name!r} is not a device: use cpu, cuda, cuda:1 and so on") from None
    if device.type == "mps" and dtype == torch.float64:
        raise InputError("Apple's GPU (mps) has no float64: use float32, or the cpu")
    if device.type != "cpu":
        backend = getattr(torch, device.type, None)
        count = backend.device_count() if backend and hasattr(backend, "device_count") and backend.is_available() else 0
        if (device.index or 0) >= count:
            raise InputError(
                f"the device {str(device)!r} is not available: PyTorch {torch.__version__} finds {count} of type "
                f"{device.type} here. Use the cpu, or install a build of PyTorch for your GPU"
            )
    if device.type not in ("cpu", "cuda"):
        _require_sparse(device, dtype)
    return device


def _require_sparse(device: torch.device, dtype: torch.dtype) -> None:
    try:
        index, one = torch.tensor([0, 1], dtype=torch.int32, device=device), torch.ones(1, dtype=dtype, device=device)
        csr(index, index[:1], one, (1, 1)) @ one
    except (NotImplementedError, RuntimeError):
        raise InputError(f"this PyTorch has no sparse CSR matrices on {device}: use cuda or the cpu") from None
