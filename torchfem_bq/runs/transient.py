"""A case with a [time] table, run into its folder."""

import time
from collections.abc import Mapping, Sequence
from functools import partial
from threading import Event
from typing import Any

from torch import Tensor

from timestepping import Every
from torchfem_bq.base.exceptions import InputError, SolveError, notice
from torchfem_bq.case.advice import advise
from torchfem_bq.case.build import build_integrator, build_model, build_state
from torchfem_bq.case.schema import Case
from torchfem_bq.diagnostics.moments import Moments
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.output.checkpoint import Checkpoint, write
from torchfem_bq.output.folder import CHECKPOINT, Kept, RunFolder, read_history
from torchfem_bq.output.grid import Grid
from torchfem_bq.output.terminal import Terminal
from torchfem_bq.runs import statistics
from torchfem_bq.runs.adaptation import Adaptation
from torchfem_bq.runs.history import History
from torchfem_bq.runs.interrupts import stopping
from torchfem_bq.runs.report import Report, size
from torchfem_bq.runs.resuming import Course
from torchfem_bq.runs.tracers import RunTracers, resumed_tracers
from torchfem_bq.solvers.transient.run import Run

_LONGEST_UNSAVED = 600  # seconds


class TransientRun:
    """`kept` says what a resumed run keeps of its folder."""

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
        assert case.time is not None
        self._case = case
        self._schedule = case.time
        self._folder = folder
        self._terminal = terminal
        self._course = course
        self._adaptation = Adaptation(case, build_model(case, device), marks, terminal)
        model = self._adaptation.model
        self._communicator = model.mesh.communicator
        terminal.describe(case.title, model)
        start = saved.state(model) if saved else build_state(case, model)
        while not saved and (finer := self._adaptation.refined(start)):
            start = build_state(case, finer.model)
        self._prepare(start)
        advise(case, start)
        if course.since is not None and case.time.average_from is not None and case.time.average_from <= course.since:
            notice(f"the case changed at t = {course.since:g}, so the time means begin after that")
        self.kept: Kept | None = None
        moments = self._resume(saved) if saved else None
        earlier = resumed_tracers(case, saved, folder.path)
        self._tracers = RunTracers(case, self._integrator, folder.path, earlier) if case.output.tracers else None
        interval = case.output.checkpoint_every or case.output.every
        self._time = self._integrator.state.time
        pauses = [Every(interval)] if interval else []
        self._history = History(self.report, folder, self._time, pauses, warns_of_cfl=case.method.grad_div == 0)
        self._history.moments = moments
        self._saved_at = time.monotonic()
        if (part := start.model.mesh.part) and not (self._communicator.is_root or case.adapt):
            part.global_mesh = None

    @property
    def model(self) -> Model:
        return self._adaptation.model

    @property
    def origin(self) -> Mapping[str, Tensor]:
        """As in `solvers.checks.significance`."""
        return self._integrator.audit.origin(self.state)

    @property
    def tolerance(self) -> float:
        return self._integrator.stepper.settings.implicit_tolerance

    @property
    def state(self) -> Solution:
        return self._integrator.state

    def solve(self, began: float) -> dict[str, Any]:
        if self._tracers:
            self._tracers.begin()
        if not self.kept:
            self._write_fields(self._integrator.state)
        with stopping(patient=True) as interrupted:
            self._history.start_clock()
            try:
                with self._terminal.progress(self._integrator.state.time, self._schedule.end) as self._history.show:
                    while self._run_on_one_mesh(interrupted):
                        self._save(interrupted)
            except _Stopped:
                self._finish(began, {"status": "interrupted"})
                again = self._folder.resuming
                self._terminal.say(f"Interrupted at t = {self._integrator.state.time:g}. Go on with: {again}")
                raise KeyboardInterrupt from None
            except SolveError as error:
                self._finish(began, {"status": "failed", "error": str(error)})
                raise SolveError(f"{error}. The last good state is in {self._folder.path}") from error
            return self._finish(began, {"status": "finished"})

    def _resume(self, saved: Checkpoint) -> Moments | None:
        """Go back to a checkpoint, and return its moments."""
        integrator = self._integrator
        end = self._schedule.end
        unchanged = self._course.since != saved.time
        saved.restore(integrator, audit=unchanged, settled=unchanged)
        now = integrator.state.time
        if end < now * (1 - 1e-12):
            raise InputError(f"time.end is {end:g}, but the run is already at t = {now:g}")
        self._terminal.say(f"Resuming at step {integrator.steps}, t = {now:g}")
        self.kept = Kept(integrator.steps, now, saved.output.get("frames"))
        goes_on = end > now * (1 + 1e-9)
        return statistics.resumed(saved.output, integrator.state, self.report, goes_on)

    def _prepare(self, start: Solution) -> None:
        self._integrator = build_integrator(self._case, start)
        self.report = Report(self._case, self._integrator.state, self._course.since)
        self._grid = Grid(start.model) if self._communicator.is_root else None

    def _run_on_one_mesh(self, interrupted: Event) -> bool:
        """Step to the end, or until the mesh has been refined. Returns whether it has."""
        case = self._case
        integrator = self._integrator
        history = self._history
        end = self._schedule.end

        def adapt(state: Solution) -> None:
            if state.time < end and (finer := self._adaptation.refined(state)):
                self._prepare(finer)
                self._integrator.succeed(integrator)
                history.report = self.report
                history.moments = history.moments and history.moments.moved(self._integrator.state)
                if self._tracers:
                    self._tracers.move_to(self._integrator)
                raise _Refined

        if case.output.every:
            integrator.every(case.output.every, self._write_fields)
        if case.adapt:
            integrator.every(case.adapt.every or case.output.every or end / 20, adapt)
        try:
            # A checkpoint comes last in its step, so that the rows and files up to it are all there.
            save = partial(self._save, interrupted)
            Run(integrator, end, self._schedule.steady_tolerance, follower=history, watch=save).finish()
        except _Refined:
            return True
        return False

    def _write_fields(self, state: Solution) -> None:
        fields = self.report.fields(state)
        self._communicator.on_root(
            self._folder.add_fields, state.time, self._grid and partial(self._grid.write, fields)
        )

    def _save(self, interrupted: Event) -> None:
        now = self._integrator.state.time
        due = any(schedule.due(self._time, now) for schedule in self._history.pauses)
        self._time = now
        stop, overdue = self._communicator.any(
            interrupted.is_set(), time.monotonic() - self._saved_at > _LONGEST_UNSAVED
        )
        if stop:
            raise _Stopped
        if due or overdue:
            self._checkpoint()

    def _checkpoint(self, finished: bool = False) -> None:
        """Unless the run has `finished`, a field file that follows at this time only shows where it stopped."""
        self._communicator.on_root(self._folder.flush)
        integrator = self._integrator
        path = self._folder.path / CHECKPOINT
        moments = self._history.moments and self._history.moments.snapshot() | {"window": self.report.window}
        output = {"frames": None if finished else self._folder.frames, "moments": moments}
        if self._tracers:
            output["tracers"] = self._tracers.snapshot()
        write(path, integrator.state, integrator.snapshot(), self._adaptation.marks, self._course.as_dict(), output)
        self._saved_at = time.monotonic()

    def _finish(self, began: float, outcome: dict[str, str]) -> dict[str, Any]:
        state = self._integrator.state
        finished = outcome["status"] == "finished"
        self._checkpoint(finished)
        self._write_fields(state)
        for name, columns in self.report.tables(state).items():
            self._communicator.on_root(self._folder.write_table, name, columns)
        seconds = self._history.seconds(began)
        run = size(state.model) | {"steps": self._integrator.steps, "time": state.time, "seconds": seconds}
        history = self._communicator.on_root(read_history, self._folder.path) or {}
        results = self.report.summary(state, history)
        moments = self._history.moments
        moments = moments if moments and moments.begin < state.time else None
        if self.report.has_statistics and finished and not moments:
            if self._integrator.is_steady:
                moments = Moments.of(state)
            else:
                notice("there are no statistics yet: they need two steps after time.average_from, so go on for longer")
        if moments:
            results["statistics"] = statistics.written(moments, history, self.report, self._folder, self._grid)
        if self._tracers:
            results["tracers"] = self._tracers.summary()
        results["notices"] = self._terminal.noticed
        summary = self._communicator.on_root(
            self._folder.write_summary, {"title": self._case.title} | outcome | run | results
        )
        return self._communicator.gather_objects(summary or {})[0]


class _Refined(Exception):
    """The run goes on in a new simulation."""


class _Stopped(Exception):
    """A signal has been heeded between two steps."""
