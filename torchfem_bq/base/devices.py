"""Checking a device before any work is put on it."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from torchfem_bq.base.exceptions import InputError, notice


def usable_device(name: torch.device | str, dtype: torch.dtype) -> torch.device:
    """The device, if this machine has it and it can compute in `dtype`. A GPU gets its index, as its tensors have."""
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"the precision must be float64 or float32, not {dtype}")
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"{name!r} is not a device: use cpu, cuda, cuda:1 and so on") from None
    if device.type == "mps" and dtype == torch.float64:
        raise InputError("Apple's GPU (mps) has no float64: use float32, or the cpu")
    if device.type != "cpu":
        backend: Any = getattr(torch, device.type, None)
        count = backend.device_count() if backend and hasattr(backend, "device_count") and backend.is_available() else 0
        if (device.index or 0) >= count:
            raise InputError(
                f"the device {str(device)!r} is not available: PyTorch {torch.__version__} finds {count} of type "
                f"{device.type} here. Use the cpu, or install a build of PyTorch for your GPU"
            )
        if device.index is None:
            device = torch.device(device.type, backend.current_device() if count > 1 else 0)
    if device.type not in ("cpu", "cuda"):
        _require_sparse(device, dtype)
    use_full_float32(device, dtype)
    return device


def use_full_float32(device: torch.device, dtype: torch.dtype) -> None:
    """Switch off TF32, which some containers switch on. Its three digits would spoil the geometry and stall solves.

    Some CPUs have bfloat16 in its place, which a flow in float64 never meets but in its preconditioners.
    """
    if device.type == "cpu":
        precision = getattr(getattr(torch.backends.mkldnn, "matmul", None), "fp32_precision", None)
        if dtype == torch.float32 and precision == "bf16":
            torch.set_float32_matmul_precision("highest")
            notice("products in bfloat16 have been switched off for this process, since they are too coarse for a flow")
        return
    products = torch.backends.cuda.matmul
    # PyTorch 2.9 brought a second switch, and refuses to read the first once the second has been set.
    if getattr(products, "fp32_precision", None) == "tf32" or (
        not hasattr(products, "fp32_precision") and products.allow_tf32
    ):
        torch.set_float32_matmul_precision("highest")  # It sets both, so that they agree.
        notice("TF32 has been switched off for this process, since it is too coarse for a flow")


@contextmanager
def repeatable(wanted: bool) -> Iterator[None]:
    """Within this, torch's own operations on a GPU add in a fixed order, if that is `wanted`."""
    if not wanted or torch.are_deterministic_algorithms_enabled():
        yield
        return
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def _require_sparse(device: torch.device, dtype: torch.dtype) -> None:
    try:
        index = torch.tensor([0, 1], dtype=torch.int32, device=device)
        one = torch.ones(1, dtype=dtype, device=device)
        with warnings.catch_warnings(action="ignore"):  # torch warns that its sparse matrices are in beta
            torch.sparse_csr_tensor(index, index[:1], one, (1, 1)) @ one
    except (NotImplementedError, RuntimeError):
        raise InputError(f"this PyTorch has no sparse CSR matrices on {device}: use cuda or the cpu") from None
