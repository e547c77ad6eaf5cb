"""A case with a [time] table, run into its folder."""

import shlex
import time
from functools import partial
from threading import Event
from typing import Any

from timestepping import Every
from torchfem_bq.case.adaptation import Adaptation
from torchfem_bq.case.advice import RISKY_CFL, advise, notice
from torchfem_bq.case.build import build_flow, build_simulation, build_state
from torchfem_bq.case.interrupts import stopping
from torchfem_bq.case.report import Report, size
from torchfem_bq.case.resuming import Course
from torchfem_bq.case.schema import Case
from torchfem_bq.exceptions import InputError, SolveError
from torchfem_bq.flow.flow import State
from torchfem_bq.output.checkpoint import Checkpoint, write
from torchfem_bq.output.folder import CHECKPOINT, RunFolder, read_history
from torchfem_bq.output.grid import Grid
from torchfem_bq.output.terminal import Terminal

_LONGEST_UNSAVED = 600  # seconds


class TransientRun:
    """`kept` is the step and the time that a resumed run goes on from."""

    def __init__(
        self, case: Case, device: str, folder: RunFolder, terminal: Terminal, saved: Checkpoint | None, course: Course
    ) -> None:
        assert case.time is not None
        self._case, self._schedule, self._folder, self._terminal = case, case.time, folder, terminal
        self._course = course
        self._adaptation = Adaptation(case, build_flow(case, device), saved, terminal)
        flow = self._adaptation.flow
        self._team = flow.mesh.team
        terminal.describe(case.title, flow)
        start = saved.state(flow) if saved else build_state(case, flow)
        while not saved and (finer := self._adaptation.refined(start)):
            start = build_state(case, finer.flow)
        self._prepare(start)
        advise(case, start)
        self._watch_cfl = case.method.grad_div == 0
        simulation = self._simulation
        if saved:
            saved.restore(simulation, audit=course.since != saved.time)
            if case.time.end < simulation.state.time * (1 - 1e-12):
                raise InputError(
                    f"time.end is {case.time.end:g}, but the run is already at t = {simulation.state.time:g}"
                )
            terminal.say(f"Resuming at step {simulation.steps}, t = {simulation.state.time:g}")
        if course.since is not None and case.time.average_from is not None and case.time.average_from <= course.since:
            notice(f"the coefficients changed at t = {course.since:g}, so the time means begin after that")
        self.kept = (simulation.steps, simulation.state.time) if saved else None
        interval = case.output.checkpoint_every or case.output.every
        self._checkpoints = Every(interval) if interval else None
        self._time, self._saved_at = simulation.state.time, time.monotonic()
        self._clock: list[float] = []
        if (part := simulation.flow.mesh.part) and not (self._team.leading or case.adapt):
            part.whole = None

    def solve(self, began: float) -> dict[str, Any]:
        if not self.kept:
            self._write_fields(self._simulation.state)
        with stopping(patient=True) as interrupted:
            self._clock = [time.perf_counter()]
            try:
                with self._terminal.progress(self._simulation.state.time, self._schedule.end):
                    while self._run_on_one_mesh(interrupted):
                        self._save(interrupted, self._simulation.state)
            except _Stopped:
                self._finish(began, {"status": "interrupted"})
                again = f"torchfem-bq run {shlex.quote(str(self._folder.path))} --resume"
                self._terminal.say(f"Interrupted at t = {self._simulation.state.time:g}. Go on with: {again}")
                raise KeyboardInterrupt from None
            except SolveError as error:
                self._finish(began, {"status": "failed", "error": str(error)})
                raise SolveError(f"{error}. The last good state is in {self._folder.path}") from error
            return self._finish(began, {"status": "finished"})

    def _prepare(self, start: State) -> None:
        self._simulation = build_simulation(self._case, start)
        self._report = Report(self._case, self._simulation.state, self._course.since)
        self._grid = Grid(start.flow) if self._team.leading else None

    def _run_on_one_mesh(self, interrupted: Event) -> bool:
        """Step to the end, or until the mesh has been refined. Returns whether it has."""
        case, simulation, end = self._case, self._simulation, self._schedule.end

        def adapt(state: State) -> None:
            if state.time < end and (finer := self._adaptation.refined(state)):
                self._prepare(finer)
                self._simulation.succeed(simulation)
                raise _Refined

        # A checkpoint comes last in its step, so that the rows and files up to it are all there.
        simulation.every(None, self._record)
        if case.output.every:
            simulation.every(case.output.every, self._write_fields)
        if case.adapt:
            simulation.every(case.adapt.every or case.output.every or end / 20, adapt)
        simulation.every(None, partial(self._save, interrupted))
        try:
            simulation.run(end, steady_tolerance=self._schedule.steady_tolerance)
        except _Refined:
            return True
        return False

    def _record(self, state: State) -> None:
        simulation = self._simulation
        row = {"step": simulation.steps, "time": state.time, "dt": state.time - self._time, "cfl": simulation.cfl}
        row |= self._report.row(state) | {f"{name}_iterations": n for name, n in simulation.iterations.items()}
        self._team.lead(self._folder.add_row, row)
        self._terminal.advance(row)
        if self._watch_cfl and row["cfl"] > RISKY_CFL:
            self._watch_cfl = False
            notice(
                f"the CFL number is {row['cfl']:.2g} at t = {state.time:g}. Without grad-div, wiggles can then spoil "
                'the result: set method.grad_div = "auto", or time.cfl = 1'
            )
        self._clock.append(time.perf_counter())

    def _write_fields(self, state: State) -> None:
        fields = self._report.fields(state)
        self._team.lead(self._folder.add_fields, state.time, self._grid and partial(self._grid.write, fields))

    def _save(self, interrupted: Event, state: State) -> None:
        due = self._checkpoints is not None and self._checkpoints.due(self._time, state.time)
        self._time = state.time
        stop, overdue = self._team.any(interrupted.is_set(), time.monotonic() - self._saved_at > _LONGEST_UNSAVED)
        if stop:
            raise _Stopped
        if due or overdue:
            self._checkpoint()

    def _checkpoint(self) -> None:
        self._team.lead(self._folder.flush)
        simulation = self._simulation
        path = self._folder.path / CHECKPOINT
        write(path, simulation.state, simulation.snapshot(), self._adaptation.marks, self._course.as_dict())
        self._saved_at = time.monotonic()

    def _finish(self, began: float, outcome: dict[str, str]) -> dict[str, Any]:
        state = self._simulation.state
        self._checkpoint()
        self._write_fields(state)
        for name, columns in self._report.tables(state).items():
            self._team.lead(self._folder.write_table, name, columns)
        # The first step builds preconditioners and may compile kernels, so it counts as set-up.
        clock = self._clock[1:] if len(self._clock) > 2 else self._clock
        seconds = {"setup": clock[0] - began, "step": (clock[-1] - clock[0]) / max(len(clock) - 1, 1)}
        run = size(state.flow) | {"steps": self._simulation.steps, "time": state.time, "seconds": seconds}
        results = self._report.summary(state, self._team.lead(read_history, self._folder.path) or {})
        results["notices"] = self._terminal.noticed
        summary = self._team.lead(self._folder.write_summary, {"title": self._case.title} | outcome | run | results)
        return self._team.collect(summary or {})[0]


class _Refined(Exception):
    """The run goes on in a new simulation."""


class _Stopped(Exception):
    """A signal has been heeded between two steps."""
