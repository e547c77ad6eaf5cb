"""Compiled kernels, kept on disk for later runs."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

_MOST_FILES = 5000  # which take some 50 MB. A run needs about a hundred.


def kept(description: str, build: Callable[[], bytes]) -> bytes:
    """What `build` gives, now or in an earlier run. The `description` must have all that this depends on."""
    name = hashlib.sha256(description.encode()).hexdigest()
    code = _stored(name)
    if code is None:
        code = build()
        _store(name, code)
    return code


def _folder() -> Path | None:
    """None if the user has switched the cache off."""
    given = os.environ.get("TORCHFEM_BQ_CACHE")
    if given is None:
        return platformdirs.user_cache_path("torchfem-bq", appauthor=False)
    return Path(given) if given else None


def _stored(name: str) -> bytes | None:
    """A file ends in a digest of its name and its code, so one that is damaged counts as missing."""
    if folder := _folder():
        with suppress(OSError):
            content = (folder / f"{name}.kernel").read_bytes()
            if content[-32:] == _digest(name, content[:-32]):
                return content[:-32]
    return None


def _store(name: str, code: bytes) -> None:
    """A folder that is full or read-only keeps nothing. Other runs see a whole file or none."""
    if folder := _folder():
        with suppress(OSError):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            _prune(folder)
            with tempfile.NamedTemporaryFile(dir=folder, suffix=".kernel", delete=False) as file:
                file.write(code + _digest(name, code))
            Path(file.name).replace(folder / f"{name}.kernel")


@cache
def _prune(folder: Path) -> None:
    """Remove the oldest files, once in each process."""
    files = list(folder.glob("*.kernel"))
    if len(files) > _MOST_FILES:
        for file in sorted(files, key=os.path.getmtime)[: -_MOST_FILES // 2]:
            file.unlink()


def _digest(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()
