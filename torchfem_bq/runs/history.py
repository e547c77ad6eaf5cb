"""What a run in time keeps of every step: a row of history, and its share of the statistics."""

import time
from collections.abc import Callable, Sequence
from functools import partial

from timestepping import Every
from torchfem_bq.base.exceptions import notice
from torchfem_bq.case.advice import RISKY_CFL
from torchfem_bq.diagnostics.moments import Moments
from torchfem_bq.output.folder import RunFolder
from torchfem_bq.replay.blocks import Row
from torchfem_bq.replay.functions import either
from torchfem_bq.runs import statistics
from torchfem_bq.runs.report import Report
from torchfem_bq.solvers.transient.integrator import Integrator

_STARTING = 5  # steps, after which every part of a scheme has run once


class History:
    """A `Follower` of a run that is at the time `now`. It `warns_of_cfl` once, if that is large.

    Attributes:
        report: That for the present mesh.
        show: It gets the newest row.
        pauses: The schedule of checkpoints, if there is one.
    """

    changing = ("moments", "_time")

    def __init__(self, report: Report, folder: RunFolder, now: float, pauses: list[Every], warns_of_cfl: bool) -> None:
        self.report = report
        self.pauses = pauses
        self.moments: Moments | None = None
        self.show: Callable[[Row], None] = lambda row: None
        self._folder = folder
        self._time = now
        self._warns_of_cfl = warns_of_cfl
        self._clock: list[tuple[int, float]] = []  # the steps and the seconds: after the first few, and after the last

    def start_clock(self) -> None:
        self._clock = [(0, time.perf_counter())]

    def seconds(self, began: float) -> dict[str, float]:
        """Of the set-up and of a step. The first steps build preconditioners and kernels, so they are set-up."""
        steps, now = self._clock[-1]
        skipped = _STARTING if steps >= 4 * _STARTING else int(steps > 1)
        first, then = self._clock[skipped]
        return {"setup": then - began, "step": (now - then) / max(steps - first, 1)}

    def measure(self, integrator: Integrator) -> Row:
        state = integrator.state
        report = self.report
        plain, averaged = (partial(report.row, state, averaged=each) for each in (False, True))
        if not report.is_averaged(state.time):
            results = plain()
        else:
            results = either(integrator.stride == 1 or integrator.steps % integrator.stride == 0, averaged, plain)
        self.moments = statistics.gathered(self.moments, state, report)
        row = {"step": integrator.steps, "time": state.time, "dt": state.time - self._time, "cfl": integrator.cfl}
        self._time = state.time
        return row | results | {f"{name}_iterations": count for name, count in integrator.iterations.items()}

    def deliver(self, rows: Sequence[Row]) -> None:
        self.report.communicator.on_root(self._folder.add_rows, rows)
        self.show(rows[-1])
        if self._warns_of_cfl and (row := next((row for row in rows if row["cfl"] > RISKY_CFL), None)):
            self._warns_of_cfl = False
            notice(
                f"the CFL number is {row['cfl']:.2g} at t = {row['time']:g}. Without grad-div, wiggles can then spoil "
                'the result: set method.grad_div = "auto", or time.cfl = 1'
            )
        reading = self._clock[-1][0] + len(rows), time.perf_counter()
        self._clock = [*self._clock[: _STARTING + 1], reading]
