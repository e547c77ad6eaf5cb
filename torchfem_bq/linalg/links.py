"""Direct connections between the ranks of one machine.

Gloo hands each message to a thread of its own, which has to wait for a core while every core computes. That took more
than ten times as long as a message on a Unix socket, and a time step sends about a hundred.
"""

import os
import select
import socket
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from torch import Tensor

_EAGER = 1e-3  # seconds of polling before a rank sleeps, since waking takes longer than most waits


class Links:
    """Sockets to the `ranks` that can be reached. `collect` gives every rank's item, in their order."""

    def __init__(self, rank: int, collect: Callable[[Any], list[Any]], patience: float) -> None:
        self._sockets: dict[int, socket.socket] = {}
        self._patience = patience
        with ExitStack() as stack:
            address = None
            with suppress(AttributeError, OSError):
                # The folder is this user's alone, and exists on no other machine.
                path = str(Path(stack.enter_context(tempfile.TemporaryDirectory())) / "rank")
                door = stack.enter_context(socket.socket(socket.AF_UNIX))
                door.bind(path)
                door.listen()
                address = path
            for other, theirs in enumerate(collect(address)[:rank]):
                with suppress(AttributeError, OSError, TypeError), ExitStack() as attempt:
                    link = attempt.enter_context(socket.socket(socket.AF_UNIX))
                    link.connect(theirs)
                    link.sendall(rank.to_bytes(4))
                    self._sockets[other] = link
                    attempt.pop_all()
            for _ in range(sum(rank in reached for reached in collect(list(self._sockets)))):
                link = door.accept()[0]
                self._sockets[int.from_bytes(link.recv(4, socket.MSG_WAITALL))] = link
        for link in self._sockets.values():
            link.setblocking(False)
        self.ranks = frozenset(self._sockets)

    def swap(self, outgoing: Mapping[int, Tensor], incoming: Mapping[int, Tensor]) -> None:
        """Send and fill contiguous tensors. Both go on at once, or two full sockets would wait for each other."""
        unsent, unfilled = (
            {self._sockets[rank]: tensors[rank].numpy().reshape(-1).data.cast("B") for rank in outgoing}
            for tensors in (outgoing, incoming)
        )
        patient = time.monotonic() + _EAGER
        while True:
            unsent, unfilled = _advanced(unsent, socket.socket.send), _advanced(unfilled, socket.socket.recv_into)
            if not (unsent or unfilled):
                return
            if time.monotonic() < patient:
                os.sched_yield()
            elif not any(select.select(list(unfilled), list(unsent), [], self._patience)):
                raise TimeoutError("timed out")


def _advanced(pending: dict[socket.socket, memoryview], move: Callable[..., int]) -> dict[socket.socket, memoryview]:
    """What is left after moving as many bytes as need no waiting."""
    left = {}
    for link, view in pending.items():
        try:
            moved = move(link, view)
        except BlockingIOError:
            left[link] = view
            continue
        if not moved:
            raise ConnectionError("connection closed")
        if moved < len(view):
            left[link] = view[moved:]
    return left
