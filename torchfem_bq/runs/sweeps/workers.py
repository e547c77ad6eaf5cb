"""The processes that solve a sweep's points. A crash, or a lack of memory, so costs only one point.

A worker reads one task to a line, as JSON, and answers in the same way. It heeds no signal, only its sweep: at the line
`STOP` it stops as a run does at SIGINT, and when the sweep has gone, it goes at once.
"""

import _thread
import json
import os
import queue
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import IO, Any

from torchfem_bq.runs.interrupts import SIGNALS

STOP = "stop"
_THREADS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "LP_NUM_THREADS")


class Worker:
    """The sweep's end of one process, which starts when it is first needed."""

    def __init__(self, one_thread: bool) -> None:
        self._environment = os.environ | dict.fromkeys(_THREADS if one_thread else (), "1")
        self._process: subprocess.Popen[str] | None = None
        self._lock = threading.Lock()
        self._stopped = False

    def __call__(self, task: dict[str, Any]) -> dict[str, Any]:
        """The answer, which has a "status"."""
        with self._lock:
            if self._stopped:
                return {"status": "interrupted"}
            if self._process is None or self._process.poll() is not None:
                self._process = self._started()
            process = self._process
            self._send(json.dumps(task))
        if answer := process.stdout and process.stdout.readline():
            return json.loads(answer)
        status = process.wait()
        cause = "was killed, perhaps for lack of memory" if status == -9 else f"ended with status {status}"
        return {"status": "interrupted"} if self._stopped else {"status": "failed", "error": f"its process {cause}"}

    def stop(self) -> None:
        """Have it save its run, and take no more tasks."""
        with self._lock:
            if not self._stopped:
                self._send(STOP)
            self._stopped = True

    def close(self) -> None:
        with self._lock:
            self._stopped = True
            if process := self._process:
                process.kill()
                process.wait()

    def _started(self) -> "subprocess.Popen[str]":
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            encoding="utf-8",
            env=self._environment,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def _send(self, line: str) -> None:
        with suppress(OSError):
            if self._process and self._process.stdin:
                print(line, file=self._process.stdin, flush=True)


def _listen(orders: IO[str], tasks: "queue.SimpleQueue[str]") -> None:
    for line in orders:
        if line.strip() == STOP:
            _thread.interrupt_main()
        tasks.put(line.strip())
    os._exit(1)


def _serve() -> None:
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Whatever a library prints must not come between the answers.
    answers = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)
    # On Windows, a library that looks at the standard input as it loads would wait for the thread that reads there.
    orders = os.fdopen(os.dup(0), encoding="utf-8")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    tasks: queue.SimpleQueue[str] = queue.SimpleQueue()
    with suppress(KeyboardInterrupt):
        threading.Thread(target=_listen, args=(orders, tasks), daemon=True).start()
        from torchfem_bq.runs.sweeps.task import perform

        while (task := tasks.get()) != STOP:
            print(json.dumps(perform(**json.loads(task))), file=answers, flush=True)
    os._exit(0)


if __name__ == "__main__":
    _serve()
