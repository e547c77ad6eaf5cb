"""The file of a run folder that has the tracers' positions, with a row for each step."""

import os
from functools import partial
from pathlib import Path

from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.expressions.coefficient import AXES
from torchfem_bq.output.writing import replacing, synchronise, when_free, writing

_OPENING = b"step,time,x_1,"


class PathFile:
    """It leaves a file of the same name alone, unless a run has written that."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "tracers.csv"

    def reserve(self) -> None:
        if self.path.exists() and not self._is_own():
            raise InputError(f"{self.path} belongs to no run, and would be replaced: move it, or choose another --out")

    def remove(self) -> None:
        if self._is_own():
            when_free(self.path, self.path.unlink)

    def begin(self, step: int, time: float, points: Tensor) -> None:
        """Start the file anew, with `points`, (count, dim), as its first row."""
        names = [f"{axis}_{number}" for number in range(1, len(points) + 1) for axis in AXES[: points.shape[1]]]
        with replacing(self.path) as temporary:
            temporary.write_bytes(",".join(["step", "time", *names]).encode() + b"\n" + _row(step, time, points))

    def cut_after(self, step: int) -> bool:
        """Remove the later rows. Returns False, and does nothing, if the file has no path that leads to this step."""
        if not self._is_own():
            return False
        with self.path.open("rb") as file:
            rows = (number for number, row in enumerate(file) if row.startswith(b"%d," % step) and row.endswith(b"\n"))
            if next(rows, 0) < 2:
                return False
            size = file.tell()
        with writing(self.path):
            when_free(self.path, partial(os.truncate, self.path, size))
        return True

    def add(self, step: int, time: float, points: Tensor) -> None:
        def append() -> None:
            with self.path.open("ab") as file:
                file.write(_row(step, time, points))

        with writing(self.path):
            when_free(self.path, append)

    def flush(self) -> None:
        """Make sure that the rows so far would outlast a power cut."""
        with writing(self.path):
            when_free(self.path, partial(synchronise, self.path))

    def _is_own(self) -> bool:
        if not self.path.is_file():
            return False
        with self.path.open("rb") as file:
            return file.read(len(_OPENING)) == _OPENING


def _row(step: int, time: float, points: Tensor) -> bytes:
    return ",".join(map(repr, [step, time, *points.flatten().tolist()])).encode() + b"\n"
