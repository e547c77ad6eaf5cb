"""The threads that share the work of kernels. They stay in machine code from one launch to the next.

The launching thread offers each share to one worker, does the first itself, and then takes any that is still on offer.
So it never waits for a worker that has no core. A worker with nothing to do gives way to other programs, and soon
goes to sleep.
"""

import atexit
import ctypes
import os
import platform
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

from torchfem_bq.codegen.cpu.compiler import Library

MOST_SHARES = 1024
_LINE = 16  # words from one share's ticket to the next, so that no two lie in one line of the cache
_SPINS = 1000  # looks at a ticket, some 30 microseconds, after which a thread offers its core between two looks
_PATIENCE = 5000  # looks, some milliseconds, after which a worker sleeps
_FUNCTION, _PARAMETERS, _YIELD, _STOP = range(4)  # the words before the first ticket
_DONE, _OFFERED, _TAKEN = range(3)  # the values of a ticket
_PAUSE = platform.machine().lower() in ("x86_64", "amd64")

_ASSEMBLY = f"""
{"declare void @llvm.x86.sse2.pause()" if _PAUSE else ""}

define void @launch(ptr %team, ptr %function, ptr %parameters, i64 %shares) {{
entry:
  %alone = icmp eq ptr %team, null
  br i1 %alone, label %serial, label %publish
serial:
  %own = phi i64 [0, %entry], [%own.next, %serial]
  call void %function(ptr %parameters, i64 %own)
  %own.next = add i64 %own, 1
  %own.more = icmp slt i64 %own.next, %shares
  br i1 %own.more, label %serial, label %end
publish:
  store ptr %function, ptr %team
  %at.parameters = getelementptr i64, ptr %team, i64 {_PARAMETERS}
  store ptr %parameters, ptr %at.parameters
  br label %offer
offer:
  %offered = phi i64 [1, %publish], [%offered.next, %offer]
  %offered.ticket = getelementptr [{_LINE} x i64], ptr %team, i64 %offered
  store atomic i64 {_OFFERED}, ptr %offered.ticket release, align 8
  %offered.next = add i64 %offered, 1
  %offered.more = icmp slt i64 %offered.next, %shares
  br i1 %offered.more, label %offer, label %first
first:
  call void %function(ptr %parameters, i64 0)
  br label %steal
steal:
  %stolen = phi i64 [1, %first], [%stolen.next, %steal]
  call i1 @take(ptr %team, i64 %stolen)
  %stolen.next = add i64 %stolen, 1
  %stolen.more = icmp slt i64 %stolen.next, %shares
  br i1 %stolen.more, label %steal, label %wait
wait:
  %awaited = phi i64 [1, %steal], [%awaited, %busy], [%awaited.next, %finished]
  %looks = phi i64 [0, %steal], [%looks.next, %busy], [%looks, %finished]
  %awaited.ticket = getelementptr [{_LINE} x i64], ptr %team, i64 %awaited
  %state = load atomic i64, ptr %awaited.ticket acquire, align 8
  %done = icmp eq i64 %state, {_DONE}
  br i1 %done, label %finished, label %busy
busy:
  %looks.next = call i64 @idle(ptr %team, i64 %looks)
  br label %wait
finished:
  %awaited.next = add i64 %awaited, 1
  %awaited.more = icmp slt i64 %awaited.next, %shares
  br i1 %awaited.more, label %wait, label %end
end:
  ret void
}}

define void @work(ptr %team, i64 %share) {{
entry:
  %at.stop = getelementptr i64, ptr %team, i64 {_STOP}
  br label %look
look:
  %looks = phi i64 [0, %entry], [0, %look], [%looks.next, %nothing]
  %worked = call i1 @take(ptr %team, i64 %share)
  br i1 %worked, label %look, label %nothing
nothing:
  %looks.next = call i64 @idle(ptr %team, i64 %looks)
  %stop = load atomic i64, ptr %at.stop monotonic, align 8
  %running = icmp eq i64 %stop, 0
  %patient = icmp slt i64 %looks.next, {_PATIENCE}
  %more = and i1 %running, %patient
  br i1 %more, label %look, label %end
end:
  ret void
}}

; Do a share if it is on offer. The launch cannot end before it is done, so its words stay as they are.
define private i1 @take(ptr %team, i64 %share) {{
  %ticket = getelementptr [{_LINE} x i64], ptr %team, i64 %share
  %state = load atomic i64, ptr %ticket monotonic, align 8
  %offered = icmp eq i64 %state, {_OFFERED}
  br i1 %offered, label %claim, label %none
claim:
  %exchange = cmpxchg ptr %ticket, i64 {_OFFERED}, i64 {_TAKEN} acquire monotonic
  %won = extractvalue {{i64, i1}} %exchange, 1
  br i1 %won, label %work, label %none
work:
  %function = load ptr, ptr %team
  %at.parameters = getelementptr i64, ptr %team, i64 {_PARAMETERS}
  %parameters = load ptr, ptr %at.parameters
  call void %function(ptr %parameters, i64 %share)
  store atomic i64 {_DONE}, ptr %ticket release, align 8
  ret i1 true
none:
  ret i1 false
}}

define private i64 @idle(ptr %team, i64 %looks) {{
  %next = add i64 %looks, 1
  %early = icmp slt i64 %looks, {_SPINS}
  br i1 %early, label %spin, label %yield
spin:
  {"call void @llvm.x86.sse2.pause()" if _PAUSE else ""}
  ret i64 %next
yield:
  %at.yield = getelementptr i64, ptr %team, i64 {_YIELD}
  %function = load ptr, ptr %at.yield
  call i32 %function()
  ret i64 %next
}}
"""


def shares_of(work: int, least: int) -> int:
    """The number of threads for some work, so that each has `least` of it."""
    return max(min(torch.get_num_threads(), work // least, MOST_SHARES), 1)


class Team:
    """The process's workers, which start when they are first needed.

    Attributes:
        launch: The machine code `launch(team, function, parameters, shares)`, for two shares or more. It calls
            `function(parameters, share)` for each. Without a team it does all of them itself.
    """

    def __init__(self) -> None:
        self._library = Library(_ASSEMBLY)
        address, number = ctypes.c_void_p, ctypes.c_int64
        self.launch = ctypes.CFUNCTYPE(None, address, address, ctypes.c_char_p, number)(self._library.address("launch"))
        self._work = ctypes.CFUNCTYPE(None, address, number)(self._library.address("work"))
        self._reset()
        atexit.register(self._stop)
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    @contextmanager
    def ready(self, shares: int) -> Iterator[int | None]:
        """Wake the workers for so many shares, and give the team's address. That is None if another thread has them."""
        threads = min(shares, torch.get_num_threads())
        if threads == 1 or not self._lock.acquire(blocking=False):
            yield None
            return
        try:
            while len(self._workers) < threads - 1:
                awake = threading.Event()
                worker = threading.Thread(target=self._serve, args=(len(self._workers) + 1, awake), daemon=True)
                worker.start()
                self._workers.append((worker, awake))
            for _, awake in self._workers[: threads - 1]:
                if not awake.is_set():
                    awake.set()
            yield ctypes.addressof(self._words)
        finally:
            self._lock.release()

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._workers: list[tuple[threading.Thread, threading.Event]] = []
        self._words = (ctypes.c_int64 * (_LINE * MOST_SHARES))()
        self._words[_YIELD] = ctypes.cast(_yielding(), ctypes.c_void_p).value or 0

    def _serve(self, share: int, awake: threading.Event) -> None:
        while not self._words[_STOP]:
            awake.wait()
            self._work(self._words, share)
            awake.clear()

    def _stop(self) -> None:
        """No thread may be left in machine code that is about to be freed."""
        self._words[_STOP] = 1
        for worker, awake in self._workers:
            awake.set()
            worker.join()


@cache
def team() -> Team:
    return Team()


def _yielding() -> Any:
    """The system's function that offers a thread's core to others."""
    if sys.platform == "win32":
        return ctypes.windll.kernel32.SwitchToThread
    return ctypes.CDLL(None).sched_yield
