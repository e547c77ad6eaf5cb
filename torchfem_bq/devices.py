"""Checking a device before any work is put on it."""

import warnings

import torch

from torchfem_bq.exceptions import InputError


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
        index = torch.tensor([0, 1], dtype=torch.int32, device=device)
        one = torch.ones(1, dtype=dtype, device=device)
        with warnings.catch_warnings(action="ignore"):  # torch warns that its sparse matrices are in beta
            torch.sparse_csr_tensor(index, index[:1], one, (1, 1)) @ one
    except (NotImplementedError, RuntimeError):
        raise InputError(f"this PyTorch has no sparse CSR matrices on {device}: use cuda or the cpu") from None
