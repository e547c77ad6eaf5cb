"""Refusing work that cannot fit in this machine's memory, before it is allocated."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path

import torch

from torchfem_bq.base.exceptions import InputError

# A share of the memory. An estimate can be too high, so by default only one half again above the memory is refused.
USABLE: ContextVar[float] = ContextVar("usable", default=1.5)
_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


class TooLarge(InputError):
    """Work that would not fit in the memory."""


def is_out_of_memory(error: Exception) -> bool:
    """torch has no class of error for that on the CPU."""
    kinds = TooLarge | MemoryError | torch.OutOfMemoryError
    return isinstance(error, kinds) or "can't allocate memory" in str(error)


def available(device: torch.device | None = None) -> float:
    """Bytes of memory in a GPU, or else in the machine, its container or its job. Infinity if that cannot be told."""
    limits = [math.inf]
    if device is not None and device.type != "cpu":
        with suppress(AttributeError, AssertionError, RuntimeError):
            limits.append(getattr(torch, device.type).get_device_properties(device).total_memory)
        return min(limits)
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min(limits)


def require(estimate: float, what: str, device: torch.device | None = None) -> None:
    """Refuse `what`, if its `estimate` in bytes is above the `USABLE` memory."""
    if estimate > USABLE.get() * (memory := available(device)):
        place = "this machine" if device is None or device.type == "cpu" else device
        raise TooLarge(
            f"{what} needs about {min(estimate, 1e30) / 1e9:.3g} GB of memory, and {place} has "
            f"{memory / 1e9:.3g} GB: use fewer cells or a lower degree"
        )


def _limit_files() -> Iterator[Path]:
    """Those of this process's control group and of all above it, such as a SLURM job's, in versions 2 and 1."""
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        yield from (_GROUPS / controller / each / name for each in (own, *own.parents))
