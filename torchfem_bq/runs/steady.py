"""A case without a [time] table, solved into its folder."""

import math
import time
from functools import partial
from typing import Any

from torchfem_bq.base.exceptions import InputError, SolveError
from torchfem_bq.case.advice import advise
from torchfem_bq.case.build import build_model, build_state, build_steady_solver
from torchfem_bq.case.schema import Case
from torchfem_bq.diagnostics.moments import Moments
from torchfem_bq.flow.solution import Solution
from torchfem_bq.output.checkpoint import Checkpoint, write
from torchfem_bq.output.folder import CHECKPOINT, Kept, RunFolder
from torchfem_bq.output.grid import Grid
from torchfem_bq.output.terminal import Terminal
from torchfem_bq.runs import statistics
from torchfem_bq.runs.adaptation import Adaptation
from torchfem_bq.runs.report import Report, size
from torchfem_bq.runs.resuming import Course
from torchfem_bq.runs.tracers import check_tracers
from torchfem_bq.solvers.checks.audit import audit_steady
from torchfem_bq.solvers.steady.iterations import Iteration


class SteadyRun:
    """If the iteration fails, the folder gets its history and a summary, but no fields and no results."""

    def __init__(
        self, case: Case, device: str, folder: RunFolder, terminal: Terminal, saved: Checkpoint | None, course: Course
    ) -> None:
        self._case = case
        self._folder = folder
        self._terminal = terminal
        self._course = course
        if saved and saved.transient:
            raise InputError(f"{saved.path} holds a run in time, not a steady one: start from it with [initial] from")
        self._adaptation = Adaptation(case, build_model(case, device), saved, terminal)
        model = self._adaptation.model
        terminal.describe(case.title, model)
        start = saved.state(model) if saved else build_state(case, model)
        check_tracers(case, start)
        self._prepare(start)
        advise(case, start)
        self._steps = 0
        # The checkpoint stays until a new state has converged. Rows and field files start afresh.
        self.kept = Kept(0, -math.inf) if saved else None

    def solve(self, began: float) -> dict[str, Any]:
        ready = time.perf_counter()

        def finish(outcome: dict[str, Any]) -> dict[str, Any]:
            seconds = {"setup": ready - began, "step": (time.perf_counter() - ready) / max(self._steps, 1)}
            run = size(self._adaptation.model) | {"steps": self._steps, "time": 0.0, "seconds": seconds}
            notices = {"notices": self._terminal.noticed}
            return self._folder.write_summary({"title": self._case.title} | run | outcome | notices)

        try:
            state = self._solver.solve(self._record)
            while finer := self._adaptation.refined(state):
                self._prepare(finer)
                state = self._solver.solve(self._record, near=True)
        except KeyboardInterrupt:
            finish({"status": "interrupted"})
            raise
        except SolveError as error:
            finish({"status": "failed", "error": str(error)})
            raise
        audit_steady(state)
        write(self._folder.path / CHECKPOINT, state, marks=self._adaptation.marks, course=self._course.as_dict())
        grid = Grid(state.model)
        self._folder.add_fields(0.0, partial(grid.write, self._report.fields(state)))
        for name, columns in self._report.tables(state).items():
            self._folder.write_table(name, columns)
        results = self._report.summary(state, {})
        if self._report.has_statistics:
            results["statistics"] = statistics.written(Moments.of(state), {}, self._report, self._folder, grid)
        return finish({"status": "finished"} | results)

    def _prepare(self, start: Solution) -> None:
        self._solver = build_steady_solver(self._case, start)
        self._report = Report(self._case, start)

    def _record(self, iteration: Iteration) -> None:
        self._steps += 1
        self._folder.add_rows([{"step": self._steps, "load": iteration.load, "change": iteration.change}])
        load = f" at {iteration.load:.3g} of the forcing" if iteration.load < 1 else ""
        self._terminal.say(f"{self._steps:4}  {iteration.kind:8}  change {iteration.change:.1e}{load}")
