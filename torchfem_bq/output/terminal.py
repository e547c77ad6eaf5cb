"""What a run tells its user while it goes. All of it goes to stderr, and users' text is never read as markup."""

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from copy import copy
from datetime import timedelta
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, cast

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from torchfem_bq.base.exceptions import Notice
from torchfem_bq.base.text import printable

if TYPE_CHECKING:
    from torchfem_bq.flow.model import Model

_LOG_SECONDS = 20  # between two lines of progress where stderr is a file
_NOTEBOOK_SECONDS = 0.2
_FIRST = "First step, which compiles its kernels"


def with_bar(value: float, error: float) -> str:
    """A value with the digits that its error leaves it, and that error."""
    if not math.isfinite(error):
        return f"{value:.6g} +- unknown"
    if not (value and error):
        return f"{value:.10g} +- {error:.2g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 2), 15)}g}".rstrip(".") + f" +- {error:#.2g}".rstrip(".")


class _Stderr:
    """A terminal that has hung up takes no more text. That must not keep a run from saving itself."""

    def write(self, text: str) -> None:
        with suppress(OSError):
            self._stream.write(text)

    def flush(self) -> None:
        with suppress(OSError):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @property
    def _stream(self) -> Any:
        return getattr(sys.stderr, "rich_proxied_file", sys.stderr)


class Terminal:
    def __init__(self, quiet: bool = False) -> None:
        self._console = Console(
            file=cast(IO[str], _Stderr()),
            force_jupyter=False,
            quiet=quiet,
            markup=False,
            highlight=False,
            emoji=False,
            soft_wrap=True,
        )
        self.noticed: list[str] = []
        self._shows_notices = True

    def part(self) -> "Terminal":
        """One for a part of the work, which keeps its own notices, and does not print them."""
        other = copy(self)
        other.noticed = []
        other._shows_notices = False
        return other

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
                    self.say(f"Notice: {message}" if self._shows_notices else "")

            warnings.simplefilter("always", Notice)
            warnings.showwarning = shown  # type: ignore[assignment]
            yield

    def describe(self, title: str, model: "Model") -> None:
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
    def meter(self, first: str) -> Iterator[Callable[[float, str], None]]:
        """Gives a function of the fraction done and a line of text. It moves a bar, or logs the line now and then."""
        console = self._console
        if console.is_terminal:
            with Progress(
                BarColumn(bar_width=24), TextColumn("{task.description}", markup=False), console=console
            ) as bar:
                task = bar.add_task(first, total=1)
                yield lambda done, line: bar.update(task, completed=done, description=line)
            return
        # A notebook is no terminal, but it does go back to the start of a line.
        in_place = "ipykernel" in sys.modules and not console.quiet
        shown = -math.inf

        def show(done: float, line: str) -> None:
            nonlocal shown
            if done >= 1 or time.monotonic() - shown > (_NOTEBOOK_SECONDS if in_place else _LOG_SECONDS):
                shown = time.monotonic()
                if in_place:
                    print(f"\r{'#' * round(24 * done):-<24} {line:<50}", end="", file=sys.stderr, flush=True)
                else:
                    self.say(line)

        self.say(first)
        try:
            yield show
        finally:
            if in_place:
                print(file=sys.stderr)

    @contextmanager
    def progress(
        self, start: float, end: float, is_new: bool = True
    ) -> Iterator[Callable[[Mapping[str, float]], None]]:
        """Gives a function that shows how far a run has come, by its newest row of history."""
        first: list[float] = []

        def advance(row: Mapping[str, float]) -> None:
            t = row["time"]
            now = time.monotonic()
            first[:] = first or [now, t]
            nusselt = f"Nu {row['nusselt']:.4f}" if "nusselt" in row else ""
            parts = [f"t {t:.6g}/{end:g}", nusselt, f"CFL {row['cfl']:.2f}"]
            if t > first[1]:
                left = (now - first[0]) * (end - t) / (t - first[1])
                parts.append(f"{timedelta(seconds=round(min(left, 1e9)))} left")
            show((t - start) / (end - start), "  ".join(filter(None, parts)))

        with self.meter(_FIRST if is_new else "") as show:
            yield advance

    def results(self, summary: Mapping[str, Any], folder: Path) -> None:
        taken = f"steps to t = {summary['time']:g}" if summary["time"] else "iterations"
        self.say(f"{summary['steps']} {taken}, {summary['seconds']['step']:.3g} s each")
        for table in ("nusselt", "errors"):
            if values := [f"{key} {value:.6g}" for key, value in summary.get(table, {}).items() if value is not None]:
                self.say(f"{table.title()}: {', '.join(values)}")
        statistics = summary.get("statistics", {})
        for key in (key for key in statistics if f"{key}_error" in statistics and statistics[key] is not None):
            self.say(f"{key:17}{statistics[key]:.6g} +- {statistics[f'{key}_error'] or 0:.2g}")
        self.say(f"Results are in {folder}")
