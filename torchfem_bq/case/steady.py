"""A case without a [time] table, solved into its folder."""

import time
from functools import partial
from typing import Any

from torchfem_bq.case.build import build_flow, build_state, build_steady_solver
from torchfem_bq.case.report import Report
from torchfem_bq.case.schema import Case
from torchfem_bq.exceptions import InputError, SolveError
from torchfem_bq.output.checkpoint import Checkpoint, write
from torchfem_bq.output.folder import CHECKPOINT, RunFolder
from torchfem_bq.output.grid import Grid
from torchfem_bq.output.terminal import Terminal
from torchfem_bq.solvers.steady.driver import Iteration


class SteadyRun:
    """If the iteration fails, the folder gets its history and a summary, but no fields and no results."""

    kept = None

    def __init__(
        self, case: Case, device: str, folder: RunFolder, terminal: Terminal, saved: Checkpoint | None
    ) -> None:
        self._title, self._folder, self._terminal = case.title, folder, terminal
        self._flow = build_flow(case, device)
        terminal.describe(case.title, self._flow)
        if saved and saved.transient:
            raise InputError(f"{saved.path} holds a run in time, not a steady one: start from it with [initial] from")
        start = saved.state(self._flow) if saved else build_state(case, self._flow)
        self._solver, self._report = build_steady_solver(case, start), Report(case, start)
        self._steps = 0

    def solve(self, began: float) -> dict[str, Any]:
        ready = time.perf_counter()

        def finish(outcome: dict[str, Any]) -> dict[str, Any]:
            seconds = {"setup": ready - began, "step": (time.perf_counter() - ready) / max(self._steps, 1)}
            run = {"title": self._title, "unknowns": self._flow.unknowns, "steps": self._steps, "time": 0.0}
            return self._folder.write_summary(run | {"seconds": seconds} | outcome)

        try:
            state = self._solver.solve(self._record)
        except KeyboardInterrupt:
            finish({"status": "interrupted"})
            raise
        except SolveError as error:
            finish({"status": "failed", "error": str(error)})
            raise
        write(self._folder.path / CHECKPOINT, state)
        self._folder.add_fields(0.0, partial(Grid(self._flow).write, state))
        return finish({"status": "finished"} | self._report.summary(state, {}))

    def _record(self, iteration: Iteration) -> None:
        self._steps = iteration.number
        self._folder.add_row({"step": iteration.number, "load": iteration.load, "change": iteration.change})
        load = f" at {iteration.load:.3g} of the forcing" if iteration.load < 1 else ""
        self._terminal.say(f"{iteration.number:4}  {iteration.kind:8}  change {iteration.change:.1e}{load}")
