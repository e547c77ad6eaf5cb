"""Refusing work that cannot fit in this machine's memory, before it is allocated."""

import math
import os
from contextlib import suppress
from pathlib import Path

from torchfem_bq.exceptions import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> float:
    """Bytes of memory in the machine or its container, or infinity where that cannot be told."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require(estimate: float, what: str) -> None:
    """An estimate can be too high, so only one half again above the memory is refused."""
    if estimate > 1.5 * available():
        raise InputError(
            f"{what} needs about {min(estimate, 1e30) / 1e9:.3g} GB of memory, and this machine has "
            f"{available() / 1e9:.3g} GB: use fewer cells or a lower degree"
        )
