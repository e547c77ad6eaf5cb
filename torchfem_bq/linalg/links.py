"""Messages through shared memory, between the ranks of one Linux machine.

Gloo hands each message to a thread of its own, which has to wait for a core while every core computes. That takes
longer than the work between two messages.
"""

import ctypes
import mmap
import os
import secrets
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from torchfem_bq.linalg import mailbox

_EAGER = 5e-3  # seconds of polling before a rank sleeps, since waking takes longer than most waits


class Links:
    """To the `ranks` that can be reached, for messages of up to `capacity` bytes.

    `collect` gives every rank's item, in their order.
    """

    capacity = mailbox.LARGEST

    def __init__(self, rank: int, size: int, collect: Callable[[Any], list[Any]], patience: float) -> None:
        self._rank, self._patience = rank, patience
        self._boxes, self._memory = np.zeros((size, 3), np.intp), {}
        address = None
        with suppress(AttributeError, OSError):
            # A file without a name on any disk. It stays open, and so can be found, for as long as this process lives.
            name = f"torchfem-bq-{secrets.token_hex(16)}"
            file = os.memfd_create(name)
            os.ftruncate(file, size * mailbox.BOX)
            address = Path(f"/proc/{os.getpid()}/fd/{file}"), name
        self._addresses = collect(address)
        for other, theirs in enumerate(self._addresses):
            if other != rank and address and theirs and _found(*theirs):
                with suppress(OSError), theirs[0].open("r+b") as opened:
                    self._memory[other] = outbox, inbox = _box(file, other), _box(opened.fileno(), rank)
                    self._boxes[other, [mailbox.OUT, mailbox.IN]] = outbox.ctypes.data, inbox.ctypes.data
                    ctypes.CDLL(None).sem_init(ctypes.c_void_p(outbox.ctypes.data), 1, 0)
        reached = collect(list(self._memory))
        self.ranks = np.array([other for other in self._memory if rank in reached[other]], np.intp)

    def adder(self, places: Mapping[int, ndarray], late: ndarray) -> Callable[[ndarray], None]:
        """A function that swaps a flat array's values in these places with each rank, and adds theirs in place.

        In the places `late`, this rank adds its own share only after the lower ranks'.
        """
        starts, ranks = np.cumsum([0, *map(len, places.values())]), np.array(list(places), np.intp)
        flat = np.concatenate([*places.values(), late]).astype(np.uint32)
        return partial(self._exchange, mailbox.add_shares, ranks, int((ranks < self._rank).sum()), starts, flat)

    def reduce(self, values: ndarray, largest: bool) -> ndarray:
        """The sum or the largest of the values of all ranks, which must all be linked."""
        result = np.empty(values.shape, values.dtype)
        self._exchange(mailbox.reduce, self.ranks, self._rank, largest, values.ravel(), result.ravel())
        return result

    def _exchange(self, kernel: Callable[..., int], ranks: ndarray, *arguments: Any) -> None:
        heard = kernel(self._boxes, ranks, mailbox.UNSENT, *arguments)
        if heard == len(ranks):
            return
        began = time.monotonic()
        while heard < len(ranks):
            waited, before = time.monotonic() - began, heard
            if waited > self._patience:
                raise TimeoutError("timed out")
            # Asked before the last look, since a rank may send its message and then end, as at the end of a run.
            ended = waited > _EAGER and not _found(*self._addresses[ranks[heard]])
            if waited > _EAGER and not ended:
                time.sleep(min(waited / 20, 0.05))
            heard = kernel(self._boxes, ranks, heard, *arguments)
            if ended and heard == before:
                raise ConnectionError("its process has ended")


def _box(file: int, reader: int) -> ndarray:
    return np.frombuffer(mmap.mmap(file, mailbox.BOX, offset=reader * mailbox.BOX), np.uint8)


def _found(path: Path, name: str) -> bool:
    try:
        return name in str(path.readlink())
    except OSError:
        return False
