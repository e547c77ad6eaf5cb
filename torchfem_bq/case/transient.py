"""A case with a [time] table, run into its folder."""

import time
from functools import partial
from typing import Any

from torchfem_bq.case.build import build_flow, build_simulation, build_state
from torchfem_bq.case.report import Report
from torchfem_bq.case.schema import Case
from torchfem_bq.exceptions import SolveError
from torchfem_bq.flow.flow import State
from torchfem_bq.output.folder import RunFolder, read_history
from torchfem_bq.output.grid import Grid
from torchfem_bq.output.terminal import Terminal


class TransientRun:
    def __init__(self, case: Case, device: str, folder: RunFolder, terminal: Terminal) -> None:
        self._case, self._folder, self._terminal = case, folder, terminal
        flow = build_flow(case, device)
        terminal.describe(case.title, flow)
        self._simulation = build_simulation(case, build_state(case, flow))
        self._report = Report(case, self._simulation.state)
        self._grid = Grid(flow)
        self._time = self._simulation.state.time
        self._clock: list[float] = []

    def solve(self, began: float) -> dict[str, Any]:
        simulation, schedule = self._simulation, self._case.time
        assert schedule is not None
        self._write_fields(simulation.state)
        simulation.every(None, self._record)
        if self._case.output.every:
            simulation.every(self._case.output.every, self._write_fields)
        self._clock = [time.perf_counter()]
        try:
            with self._terminal.progress(simulation.state.time, schedule.end):
                simulation.run(schedule.end, steady_tolerance=schedule.steady_tolerance)
        except KeyboardInterrupt:
            self._finish(began, {"status": "interrupted"})
            raise
        except SolveError as error:
            self._finish(began, {"status": "failed", "error": str(error)})
            raise
        return self._finish(began, {"status": "finished"})

    def _record(self, state: State) -> None:
        simulation = self._simulation
        row = {"step": simulation.steps, "time": state.time, "dt": state.time - self._time, "cfl": simulation.cfl}
        row |= self._report.row(state) | {f"{name}_iterations": n for name, n in simulation.iterations.items()}
        self._folder.add_row(row)
        self._terminal.advance(row)
        self._time = state.time
        self._clock.append(time.perf_counter())

    def _write_fields(self, state: State) -> None:
        self._folder.add_fields(state.time, partial(self._grid.write, state))

    def _finish(self, began: float, outcome: dict[str, str]) -> dict[str, Any]:
        state = self._simulation.state
        self._write_fields(state)
        # The first step builds preconditioners and may compile kernels, so it counts as set-up.
        clock = self._clock[1:] if len(self._clock) > 2 else self._clock
        seconds = {"setup": clock[0] - began, "step": (clock[-1] - clock[0]) / max(len(clock) - 1, 1)}
        run = {"unknowns": state.flow.unknowns, "steps": self._simulation.steps, "time": state.time, "seconds": seconds}
        results = self._report.summary(state, read_history(self._folder.path))
        return self._folder.write_summary({"title": self._case.title} | outcome | run | results)
