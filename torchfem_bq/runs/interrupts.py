"""Stopping on a signal at a moment when the run is whole."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_HANG_UP = getattr(signal, "SIGHUP", None)
SIGNALS = [signal.SIGINT, signal.SIGTERM, *filter(None, [_HANG_UP])]


@contextmanager
def stopping(*, patient: bool) -> Iterator[threading.Event]:
    """Turn the `SIGNALS` into a `KeyboardInterrupt`. If `patient`, the first one only sets the event.

    A terminal that closes sends SIGHUP more than once, so that never counts as a second. Under nohup it stays ignored.
    """
    asked = threading.Event()

    def handle(number: int, _: object) -> None:
        if not patient or (asked.is_set() and number != _HANG_UP):
            raise KeyboardInterrupt
        asked.set()

    heeded = [number for number in SIGNALS if number != _HANG_UP or signal.getsignal(number) != signal.SIG_IGN]
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handle) for number in heeded if is_main}
    try:
        yield asked
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
