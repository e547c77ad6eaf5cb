"""Messages through shared memory, between the ranks of one Linux machine.

Gloo hands each message to a thread of its own, which has to wait for a core while every core computes. That takes
longer than the work between two messages.
"""

import ctypes
import mmap
import os
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

LARGEST = 2**20  # bytes in a message. Only the pages that are used take memory.
_EAGER = 5e-3  # seconds of polling before a rank sleeps, since waking takes longer than most waits
_BOX = mmap.ALLOCATIONGRANULARITY + 2 * LARGEST


class _Box:
    """What one rank writes for one other: a semaphore that counts the messages, and two slots to use in turn."""

    def __init__(self, file: int, reader: int) -> None:
        self._memory = np.frombuffer(mmap.mmap(file, _BOX, offset=reader * _BOX), np.uint8)
        self.semaphore = ctypes.c_void_p(self._memory.ctypes.data)
        self._slots: dict[Any, ndarray] = {}
        self._turn = 0

    def next_slot(self, like: ndarray) -> ndarray:
        self._turn = 1 - self._turn
        key = self._turn, like.dtype, like.shape
        if key not in self._slots:
            start = _BOX - (1 + self._turn) * LARGEST
            self._slots[key] = self._memory[start : start + like.nbytes].view(like.dtype).reshape(like.shape)
        return self._slots[key]


class Link:
    """Both ends must `send` and `receive` in turn. Neither can then be two messages ahead, so two slots are enough."""

    def __init__(self, outbox: _Box, inbox: _Box, alive: Callable[[], bool], patience: float) -> None:
        self._outbox, self._inbox, self._alive, self._patience = outbox, inbox, alive, patience
        libc = ctypes.CDLL(None)
        self._post, self._take = libc.sem_post, libc.sem_trywait
        libc.sem_init(outbox.semaphore, 1, 0)

    def send(self, values: ndarray) -> None:
        self._outbox.next_slot(values)[...] = values
        self._post(self._outbox.semaphore)

    def receive(self, like: ndarray) -> ndarray:
        """The result is overwritten after the next `send`."""
        began = time.monotonic()
        while self._take(self._inbox.semaphore):
            waited = time.monotonic() - began
            if waited < _EAGER:
                os.sched_yield()
            elif waited > self._patience:
                raise TimeoutError("timed out")
            elif self._alive():
                time.sleep(min(waited / 20, 0.05))
            elif self._take(self._inbox.semaphore):
                raise ConnectionError("its process has ended")
            else:  # It sent the message and then ended, as at the end of a run.
                break
        return self._inbox.next_slot(like)


def connect(rank: int, size: int, collect: Callable[[Any], list[Any]], patience: float) -> dict[int, Link]:
    """Links to the ranks that can be reached. `collect` gives every rank's item, in their order."""
    address, links = None, {}
    with suppress(AttributeError, OSError):
        # A file without a name on any disk. It stays open, and so can be found, for as long as this process lives.
        name = f"torchfem-bq-{secrets.token_hex(16)}"
        file = os.memfd_create(name)
        os.ftruncate(file, size * _BOX)
        address = Path(f"/proc/{os.getpid()}/fd/{file}"), name
    for other, theirs in enumerate(collect(address)):
        if other != rank and address and theirs and _found(*theirs):
            with suppress(OSError), theirs[0].open("r+b") as opened:
                boxes = _Box(file, other), _Box(opened.fileno(), rank)
                links[other] = Link(*boxes, partial(_found, *theirs), patience)
    reached = collect(list(links))
    return {other: link for other, link in links.items() if rank in reached[other]}


def _found(path: Path, name: str) -> bool:
    try:
        return name in str(path.readlink())
    except OSError:
        return False
