"""Compiling by numba, which is imported only when it is first needed."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any


@cache
def compiled(function: Callable[..., Any], *, parallel: bool = False) -> Any:
    """Compile on first use, and cache on disk."""
    import numba

    dispatcher = numba.njit(parallel=parallel, cache=True, no_cfunc_wrapper=True, error_model="numpy", nogil=parallel)(
        function
    )
    stored = dispatcher._cache
    # numba writes its index and then the code. Without a lock, a process can get code that was meant for other types.
    lock = Path(stored.cache_path) / "kernels.lock"
    stored.save_overload = partial(_locked, lock, stored.save_overload)
    stored.load_overload = partial(_locked, lock, stored.load_overload)
    return dispatcher


def _locked(lock: Path, work: Callable[..., Any], *arguments: Any) -> Any:
    from filelock import FileLock

    with FileLock(lock):
        return work(*arguments)
