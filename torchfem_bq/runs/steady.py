"""A case without a [time] table, solved into its folder."""

import math
import shlex
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from threading import Event
from typing import Any

from torch import Tensor

from torchfem_bq.base.exceptions import InputError, SolveError
from torchfem_bq.case.advice import advise
from torchfem_bq.case.build import build_model, build_state, build_steady_solver
from torchfem_bq.case.schema import Case
from torchfem_bq.diagnostics.moments import Moments
from torchfem_bq.diagnostics.norms import rms_velocity
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.output.checkpoint import Checkpoint, write
from torchfem_bq.output.folder import CHECKPOINT, Kept, RunFolder
from torchfem_bq.output.grid import Grid
from torchfem_bq.output.terminal import Terminal
from torchfem_bq.runs import statistics
from torchfem_bq.runs.adaptation import Adaptation
from torchfem_bq.runs.interrupts import stopping
from torchfem_bq.runs.report import Report, size
from torchfem_bq.runs.resuming import Course
from torchfem_bq.runs.tracers import check_tracers
from torchfem_bq.solvers.checks.audit import audit_steady
from torchfem_bq.solvers.steady.iterations import Iteration

_LONGEST_UNSAVED = 60  # seconds
_LONGEST_UNSHOWN = 2  # seconds between two lines of results
_AFFORDABLE = 20  # Saving and showing each take no more than one part in so many of the time.
_CROSSINGS = 20  # of the domain, in the run in time that is suggested


class SteadyRun:
    """If the iteration fails or is stopped, the folder gets its last iterate, but the summary has no results."""

    state: Solution  # once it is solved

    def __init__(
        self,
        case: Case,
        device: str,
        folder: RunFolder,
        terminal: Terminal,
        saved: Checkpoint | None,
        course: Course,
        marks: Sequence[Tensor],
    ) -> None:
        self._case = case
        self._folder = folder
        self._terminal = terminal
        self._course = course
        if saved and saved.transient:
            raise InputError(f"{saved.path} holds a run in time, not a steady one: start from it with [initial] from")
        self._adaptation = Adaptation(case, build_model(case, device), marks, terminal)
        model = self._adaptation.model
        terminal.describe(case.title, model)
        start = saved.state(model) if saved else build_state(case, model)
        check_tracers(case, start)
        self._prepare(start)
        advise(case, start)
        self._communicator = model.mesh.communicator
        self._steps = 0
        self._showing = _Pace(_LONGEST_UNSHOWN)
        self._saving = _Pace(_LONGEST_UNSAVED)
        # After a finished solve, the checkpoint stays until there is a new one. Rows and field files start afresh.
        if saved and (unfinished := saved.output.get("iteration")):
            self._solver.restore(unfinished)
            self._steps = unfinished["steps"]
            terminal.say(f"Resuming after iteration {self._steps}")
        self._first = self._steps
        self.kept = Kept(self._steps, -math.inf) if saved else None

    @property
    def model(self) -> Model:
        return self._adaptation.model

    @property
    def marks(self) -> list[Tensor]:
        return self._adaptation.marks

    @property
    def origin(self) -> Mapping[str, Tensor]:
        """As in `solvers.checks.significance`."""
        return self.state.origin

    @property
    def tolerance(self) -> float:
        return self._solver.tolerance

    def solve(self, began: float, near: bool = False) -> dict[str, Any]:
        """A start that is `near` is the same steady state on a coarser mesh."""
        ready = time.perf_counter()

        def finish(outcome: dict[str, Any]) -> dict[str, Any]:
            each = (time.perf_counter() - ready) / max(self._steps - self._first, 1)
            run = size(self._adaptation.model) | {"steps": self._steps, "time": 0.0}
            run |= {"seconds": {"setup": ready - began, "step": each}}
            summary = {"title": self._case.title} | run | outcome | {"notices": self._terminal.noticed}
            return self._communicator.from_root(self._folder.write_summary, summary)

        folder = shlex.quote(str(self._folder.path))
        try:
            with stopping(patient=True) as interrupted:
                state = self._solver.solve(partial(self._record, interrupted), near=near)
                while finer := self._adaptation.refined(state):
                    self._prepare(finer)
                    state = self._solver.solve(partial(self._record, interrupted), near=True)
        except _Stopped:
            self._keep(self._solver.latest(), finished=False)
            finish({"status": "interrupted"})
            self._terminal.say(f"Interrupted after iteration {self._steps}. Go on with: {self._folder.resuming}")
            raise KeyboardInterrupt from None
        except SolveError as error:
            last = self._solver.latest()
            self._keep(last, finished=False)
            finish({"status": "failed", "error": str(error)})
            raise SolveError(f"{error}. The last iterate is in {self._folder.path}{_in_time(last, folder)}") from error
        self.state = state
        audit_steady(state)
        grid = self._keep(state, finished=True)
        for name, columns in self.report.tables(state).items():
            self._communicator.on_root(self._folder.write_table, name, columns)
        results = self.report.summary(state, {})
        if self.report.has_statistics:
            results["statistics"] = statistics.written(Moments.of(state), {}, self.report, self._folder, grid)
        return finish({"status": "finished"} | results)

    def _prepare(self, start: Solution) -> None:
        self._solver = build_steady_solver(self._case, start)
        self.report = Report(self._case, start)

    def _record(self, interrupted: Event, iteration: Iteration) -> None:
        self._steps += 1
        residuals = {f"residual_{name.replace(' ', '_')}": value for name, value in iteration.residuals.items()}
        row = {"step": self._steps, "load": iteration.load, "change": iteration.change} | residuals
        self._communicator.on_root(self._folder.add_rows, [row])
        shown = "".join(f"  {name} {value:.0e}" for name, value in iteration.residuals.items())
        self._terminal.say(f"{self._steps:4}  {iteration.kind:8}  change {iteration.change:.1e}  residuals:{shown}")
        stop, show, save = self._communicator.any(interrupted.is_set(), self._showing.is_due, self._saving.is_due)
        if stop:
            raise _Stopped
        if show:
            with self._showing, suppress(InputError):  # A user's formula may fail on an iterate.
                results = self.report.row(self._solver.latest())
                self._terminal.say(" " * 6 + "  ".join(f"{name} {value:.5g}" for name, value in results.items()))
        if save:
            with self._saving:
                self._checkpoint(self._solver.latest(), finished=False)

    def _checkpoint(self, state: Solution, finished: bool) -> None:
        self._communicator.on_root(self._folder.flush)
        output = None if finished else {"iteration": self._solver.snapshot() | {"steps": self._steps}}
        write(self._folder.path / CHECKPOINT, state, None, self._adaptation.marks, self._course.as_dict(), output)

    def _keep(self, state: Solution, finished: bool) -> Grid | None:
        """Write a checkpoint and a field file. Only the root rank has the grid of that."""
        self._checkpoint(state, finished)
        grid = Grid(state.model) if self._communicator.is_root else None
        fields = self.report.fields(state)
        self._communicator.on_root(self._folder.add_fields, 0.0, grid and partial(grid.write, fields))
        return grid


def _in_time(last: Solution, folder: str) -> str:
    """The command that goes on in time from the `last` iterate, if that moves at all."""
    speed = float(rms_velocity(last))
    if not 0 < speed < math.inf:
        return ""
    end = _CROSSINGS * float(last.model.mesh.extent.max()) / speed
    rounded = round(end, -math.floor(math.log10(end)))
    settings = f"--set time.end={rounded:g} --set initial.from={folder}"
    return f". To run in time from there: torchfem-bq run {folder} {settings} --out {folder}-in-time"


class _Pace:
    """Says when some work `is_due`: after so many `seconds`, or later if it is slow. It is done within `with`."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._next = time.monotonic() + seconds

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    def __enter__(self) -> None:
        self._began = time.monotonic()

    def __exit__(self, *_: object) -> None:
        now = time.monotonic()
        self._next = now + max(self._seconds, _AFFORDABLE * (now - self._began))


class _Stopped(Exception):
    """A signal has been heeded between two iterations."""
