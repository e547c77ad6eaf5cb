"""Stopping on SIGINT or SIGTERM at a moment when the run is whole."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def stopping(*, patient: bool) -> Iterator[threading.Event]:
    """Turn both signals into a `KeyboardInterrupt`. If `patient`, the first one only sets the event."""
    asked = threading.Event()

    def handle(*_: object) -> None:
        if asked.is_set() or not patient:
            raise KeyboardInterrupt
        asked.set()

    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, handle) for number in signals}
    try:
        yield asked
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
