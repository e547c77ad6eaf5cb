"""What a run tells its user while it goes. All of it goes to stderr, and users' text is never read as markup."""

import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from torchfem_bq.exceptions import Notice
from torchfem_bq.flow.model import Model
from torchfem_bq.text import printable

_LOG_SECONDS = 20  # between two lines of progress where stderr is a file
_FIRST = "First step (a new element compiles its kernels once)"


class Terminal:
    def __init__(self, quiet: bool = False) -> None:
        self._console = Console(stderr=True, quiet=quiet, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self.noticed: list[str] = []

    def say(self, text: str) -> None:
        if text:
            self._console.print(printable(text))

    def status(self, text: str) -> AbstractContextManager[object]:
        return self._console.status(text) if self._console.is_terminal else nullcontext()

    @contextmanager
    def notices(self) -> Iterator[None]:
        """Print each `Notice` raised inside as a line of its own, and add it to those `noticed`."""
        with warnings.catch_warnings():
            show = warnings.showwarning

            def shown(message: Any, category: type[Warning], *place: Any) -> None:
                if category is not Notice:
                    show(message, category, *place)
                elif str(message) not in self.noticed:
                    self.noticed.append(str(message))
                    self.say(f"Notice: {message}")

            warnings.simplefilter("always", Notice)
            warnings.showwarning = shown  # type: ignore[assignment]
            yield

    def describe(self, title: str, model: Model) -> None:
        mesh = model.mesh.global_mesh
        device = model.mesh.points.device
        ranks = model.mesh.communicator.size
        place = f"{ranks} ranks, on {device.type}" if ranks > 1 else f"on {device}"
        self.say(title)
        self.say(f"{len(mesh.cells):,} {mesh.cell_type} cells, {model.unknowns:,} unknowns, {place}")
        unlisted = [name for name in model.sides if name not in map(str, model.boundaries)]
        if unnamed := len(mesh.unnamed):
            unlisted.append(f"{unnamed} facets without a name")
        if unlisted:
            kind = "insulated no-slip" if model.heat else "no-slip"
            self.say(f"Boundaries without a condition are {kind} walls: {', '.join(unlisted)}")

    @contextmanager
    def progress(self, start: float, end: float) -> Iterator[None]:
        """While this is open, `advance` moves a bar, or logs a line now and then."""
        columns = BarColumn(bar_width=24), TextColumn("{task.description}", markup=False)
        self._bar = Progress(*columns, console=self._console, disable=not self._console.is_terminal)
        self._task = self._bar.add_task(_FIRST, total=end - start)
        if not self._console.is_terminal:
            self.say(_FIRST)
        self._span = (start, end)
        self._first = (0.0, start)
        self._logged = -float("inf")
        with self._bar if self._console.is_terminal else nullcontext():
            yield

    def advance(self, row: Mapping[str, float]) -> None:
        (start, end) = self._span
        t = row["time"]
        now = time.monotonic()
        if not self._first[0]:
            self._first = now, t
        parts = [f"t {t:.6g}/{end:g}", f"Nu {row['nusselt']:.4f}" if "nusselt" in row else "", f"CFL {row['cfl']:.2f}"]
        if t > self._first[1]:
            left = (now - self._first[0]) * (end - t) / (t - self._first[1])
            parts.append(f"{timedelta(seconds=round(min(left, 1e9)))} left")
        line = "  ".join(filter(None, parts))
        self._bar.update(self._task, completed=t - start, description=line)
        if not self._console.is_terminal and (now - self._logged > _LOG_SECONDS or t >= end):
            self.say(line)
            self._logged = now

    def results(self, summary: Mapping[str, Any], folder: Path) -> None:
        taken = f"steps to t = {summary['time']:g}" if summary["time"] else "iterations"
        self.say(f"{summary['steps']} {taken}, {summary['seconds']['step']:.3g} s each")
        for table in ("nusselt", "errors"):
            if values := [f"{key} {value:.6g}" for key, value in summary.get(table, {}).items() if value is not None]:
                self.say(f"{table.title()}: {', '.join(values)}")
        self.say(f"Results are in {folder}")
