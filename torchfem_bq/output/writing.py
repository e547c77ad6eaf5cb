"""Writing files so that a reader never sees half of one, and a reader that holds one does not end a run."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from torchfem_bq.base.exceptions import notice

_READERS_LOCK = sys.platform == "win32"  # whether a program that has a file open can keep others from changing it
_PAUSE = 0.1  # seconds between two tries
_QUIET_TRIES = 20  # A virus scanner is done by then.


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path, which takes the place of `path` in one step if the block succeeds."""
    temporary = path.with_name(f".{path.name}.part")
    try:
        with writing(path):
            yield temporary
            when_free(temporary, lambda: synchronise(temporary))
            when_free(path, lambda: temporary.replace(path))
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file, and what is safe, when the disk refuses."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or str(error)
        remedy = "allow writing there" if isinstance(error, PermissionError) else "make room"
        raise OSError(f"cannot write {path}: {cause}. Earlier files are whole: {remedy}, then use --resume") from error


def if_free(path: Path, change: Callable[[], object]) -> bool:
    """Make a change to a file, unless another program holds it. Returns whether it was made."""
    try:
        change()
    except PermissionError:
        is_read_only = path.exists() and not os.access(path, os.W_OK)
        if is_read_only or not _READERS_LOCK:
            raise
        return False
    return True


def when_free(path: Path, change: Callable[[], object]) -> None:
    """Make a change to a file as soon as no other program holds it."""
    tries = 0
    while not if_free(path, change):
        tries += 1
        if tries == _QUIET_TRIES:
            notice(f"another program holds {path}, so the run waits until it is closed there")
        time.sleep(_PAUSE)


def synchronise(path: Path) -> None:
    """Make sure that the file would outlast a power cut."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())
