"""A flow running in time: the clock and the callbacks."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from timestepping import Bdf, Every
from timestepping.arithmetic import is_finite, larger, negated
from torchfem_bq.base.devices import use_full_float32
from torchfem_bq.base.exceptions import InputError, SolveError, fraction, positive
from torchfem_bq.expressions.controls import HeldControls, outside_of_run
from torchfem_bq.expressions.frozen import ControlValues, Freezer, FrozenData
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.timescales import Rates, change_rate
from torchfem_bq.kernels.choice import is_fused
from torchfem_bq.replay.blocks import WORTHWHILE, Blocks, Holder, Row
from torchfem_bq.replay.functions import Programs, unrepeatable
from torchfem_bq.solvers.checks.audit import Audit
from torchfem_bq.solvers.checks.wellposed import (
    balance_times,
    check_balance,
    check_cold_start,
    check_starting_phase,
    checked_start,
)
from torchfem_bq.solvers.levels import state_of
from torchfem_bq.solvers.transient.actions import Actions
from torchfem_bq.solvers.transient.changes import foreseen_data
from torchfem_bq.solvers.transient.control.controller import StepControl
from torchfem_bq.solvers.transient.control.signals import signals
from torchfem_bq.solvers.transient.control.timetable import Timetable
from torchfem_bq.solvers.transient.outcome import Taken, outcome
from torchfem_bq.solvers.transient.reachable import check_count
from torchfem_bq.solvers.transient.snapshots import gathered, restricted
from torchfem_bq.solvers.transient.step import Step
from torchfem_bq.solvers.transient.stepper import Stepper
from torchfem_bq.solvers.transient.tape import Tape

_UNSETTLED = 1e-3  # the relative change in a time of diffusion above which no flow is steady, whatever the units
_BLOCK = 0.2  # seconds, so that signals and progress need not wait. Results do not depend on the length of blocks.
_FEWEST = 8  # steps in that time, below which a block would only take memory
_INACCURATE = 0.05  # the errors of all steps, relative to the fields' change, from which the steps are too long


class Follower(Holder, Protocol):
    """It gets a row of numbers from every step. A block of steps ends at each time of its `pauses`."""

    pauses: list[Every]

    def measure(self, integrator: "Integrator") -> Row:
        """The row of the step that was just taken, with its "time". This is a part of the step, also in a block."""

    def deliver(self, rows: Sequence[Row]) -> None:
        """Take the rows of one step, or of a block."""


class _Course(NamedTuple):
    """Where the steps of a run lead, and what they must heed on the way."""

    end: float
    schedules: list[Every]
    data: Timetable | None
    steady_tolerance: float | None
    follower: Follower | None


class Integrator:
    """Advances `start` in time. `api.simulation.Simulation` describes the arguments.

    Attributes:
        state: The newest state. After a failure it is the last good one.
        iterations: By equation, the operator applications in the last step, or Newton's iterations.
        is_steady: Whether the last `run` stopped at a steady state.
        controls: The values that hold from now on.
        programs: The replays of its steps. Only fused kernels in one process have any.
        blocks: The same for many steps at once.
    """

    changing = ("state", "iterations", "_crossing", "_heating", "_change")

    def __init__(
        self,
        model: Model,
        start: Solution | None = None,
        *,
        step: float | None = None,
        cfl: float | None = None,
        max_step: float | None = None,
        time_tolerance: float | None = None,
        scheme: str = "auto",
        rotational: bool = True,
        tolerance: float = 1e-6,
        kernels: str = "auto",
    ) -> None:
        self._new_control = partial(StepControl, step, cfl, max_step, time_tolerance)
        control = self._new_control()
        fraction("tolerance", tolerance)
        if start is None:
            check_cold_start(model.heat, model.fluid)
        start = _checked(model, start)
        self.model = model
        self.controls = HeldControls(model.controls.first())
        self._stepper = Stepper(start, scheme, rotational, tolerance, kernels, control.tolerance)
        self.programs = Programs(model.mesh.points.device) if _is_replayable(model, kernels) else None
        self.blocks = Blocks(self.programs) if self.programs else None
        self._seconds = math.inf  # that the last step took
        self._earlier_steps = 0  # those before the last reset
        self._callbacks: list[tuple[Every | None, Callable[[Solution], object]]] = []
        self._audit = Audit()
        self._begin(start, self.controls.values)

    def reset(self, start: Solution) -> None:
        """Begin again as a new integrator would, but with the solvers, replays and callbacks that are there."""
        with outside_of_run():
            start = _checked(self.model, start)
        steps = self.steps
        self._begin(start, self.model.controls.first())
        self._earlier_steps += steps

    def _begin(self, start: Solution, controls: ControlValues) -> None:
        model = self.model
        stepper = self._stepper
        self.controls.set(controls)
        self._control = self._new_control()
        with self.controls.active():
            self._tape = Tape(stepper, self.controls)
            # A coupled start reads the data again for its gradient, when they may have changed.
            with stepper.fusing(), self.frozen.active():
                stepper.begin(start, self._control.first_step(start))
            self._signals = signals(model, stepper.background)
            self._audit.begin(start)
        self._start: Solution | None = start  # until the run has gone on from it
        self._crossing: Tensor | None = None  # the newest state's rates of convection
        self._timetable: Timetable | None = None
        self._foreseen = Freezer(foreseen_data(model, self._signals))
        self._actions = Actions(self._control, self.frozen)
        self._heating: dict[str, Tensor] = {}  # dT/dt in the last step, from which a solid's heat flows are found
        self.state = self._newest()
        self.iterations = {equation.name: 0 for equation in model.transported}
        self._change = 0.0
        self._settled: list[float | None] | None = None  # the arguments of the `run` that found this state steady
        self._restored: list[float | None] | None = None  # the same from a snapshot: that run has no step left
        self.is_steady = False

    def detach(self) -> None:
        """Cut the fields and the controls from autograd's graph. That is no action, so the steps do not change."""
        self._actions.detect(self._tape.present())
        self.controls.set(self.controls.values.detached())
        self._tape.detach()
        self._start = None
        self._actions.seen = self._tape.present()
        self._heating = {name: each.detach() for name, each in self._heating.items()}
        self.state = self._newest()

    @property
    def frozen(self) -> FrozenData:
        """The users' tensors and functions as they were when the newest state was found."""
        return self._tape.frozen

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._control.count

    @property
    def stride(self) -> int:
        """The number of the present scheme's steps that make up a typical implicit one."""
        return self._stepper.scheme.stride

    @property
    def cfl(self) -> float:
        """The CFL number of the last step."""
        return self._control.last * self.state.convection.crossing

    def every(self, interval: float | None, callback: Callable[[Solution], object]) -> None:
        """Call `callback` with the state at each multiple of `interval`, or after every step if that is None.

        Steps are shortened evenly so as to land on those times.
        """
        self._callbacks.append((None if interval is None else Every(positive("interval", interval)), callback))

    def run(
        self,
        end: float,
        *,
        steady_tolerance: float | None = None,
        controls: Mapping[str, Any] | None = None,
        follower: Follower | None = None,
        watch: Callable[[], object] | None = None,
    ) -> Solution:
        """Advance to the time `end`, or to a steady state. `watch` is called last after each step or block."""
        if isinstance(end, Tensor) and end.requires_grad:
            raise InputError("end must be a plain number: a run cannot be differentiated by its length")
        if not self.state.time - self._slack(end) <= end < math.inf:
            raise InputError(f"end must be a finite time, not before the present {self.state.time:g}; it is {end}")
        if steady_tolerance is not None:
            positive("steady_tolerance", steady_tolerance)
        end = float(end)
        if steady_tolerance is None:
            check_count("the step", self._control.longest, end - self.state.time)
        self._act({} if controls is None else controls, end)
        use_full_float32(self.model.mesh.points.device, self.model.mesh.points.dtype)
        with suppress(torch.OutOfMemoryError), self._stepper.fusing(), self.controls.active():
            return self._run(end, steady_tolerance, follower, watch)
        # By now the failed step's tensors are free again, so the last level can be saved.
        self.state = self._newest()
        raise SolveError(
            f"{self.model.mesh.points.device} ran out of memory after t = {self.state.time:g}: "
            'use fewer cells, the precision "float32", or more GPUs'
        )

    def _act(self, given: Mapping[str, Any], end: float) -> None:
        """Set some controls, unless the walls' velocities would then not balance until the `end`."""
        values = self.model.controls.changed(self.controls.values, given)
        with FrozenData({}, controls=values).active():
            check_balance(self.model, balance_times(self.state.time, end))
        if given and self._start:
            self._begin(self._start, values)
        elif given:
            self.controls.set(values)
            self._timetable = None
        self._start = None

    def _run(
        self, end: float, steady_tolerance: float | None, follower: Follower | None, watch: Callable[[], object] | None
    ) -> Solution:
        schedules = [schedule for schedule, _ in self._callbacks if schedule]
        steady = self.is_steady = self._restored == [end, steady_tolerance]
        self._restored = None
        first_step = self.steps
        has_acted = self._actions.detect(self._tape.present())
        while not steady and end - self.state.time > self._slack(end):
            since = self.state.time
            data = self._data(end) if self._control.adaptive or steady_tolerance else None
            course = _Course(end, schedules, data, steady_tolerance, follower)
            began = perf_counter()
            if not (rows := self._block(course)):
                row, steady = self._step(course)
                rows = [row]
            self._seconds = (perf_counter() - began) / len(rows)
            self._settled = [end, steady_tolerance] if steady else None
            for row in rows:
                self._audit.deliveries.observe(row["time"])
            if follower:
                follower.deliver(rows)
            self._call_back(since, end)
            if watch:
                watch()
        self._actions.seen = self._tape.present()
        if self.steps > first_step or not has_acted:  # Otherwise the state does not fit the data yet.
            self._report_if_due(steady, has_acted)
        self.is_steady = steady
        return self.state

    def _step(self, course: _Course) -> tuple[Row, bool]:
        """Take one. Return its row, and whether the flow has settled."""
        with self.programs.active() if self.programs and self._is_long(course) else nullcontext():
            while True:
                if self._stepper.scheme.switch(failed=False):
                    self._tape.cut()
                before = self._stepper.history()
                try:
                    step = self._tape.advance(partial(self._take, course))
                except SolveError:
                    if not self._stepper.scheme.switch(failed=True):
                        raise
                    self._tape.cut()
                else:
                    return self._conclude(before, step, course)

    def _block(self, course: _Course) -> list[Row]:
        """Take some steps in one replay, unless Python must see each. Return their rows."""
        has_feedback = self.frozen.copies or not all(schedule for schedule, _ in self._callbacks)
        if not self.blocks or has_feedback or self._seconds * _FEWEST > _BLOCK or not self._is_long(course):
            return []
        is_tracking = torch.is_grad_enabled() and self.controls.values.tracked
        if is_tracking or not self._control.is_settled(self._stepper.scheme.order):
            return []
        holders: list[Holder] = [self, self._control, self._stepper, self._audit, self._audit.lag]
        holders += self._stepper.scheme.holders()
        if course.follower:
            holders.append(course.follower)
        given = course, course.follower and course.follower.pauses, self._stepper.background, self._stepper.scheme.order
        rows = self.blocks.run(Integrator._turn, holders, (self, *given), self._block_length(course))
        if rows:
            self.state.remember(rates=self._crossing)
        return rows

    def _block_length(self, course: _Course) -> int:
        """The steps that fill a block's time. A GPU launches them unseen, so they should not be many too many."""
        now = self.state.time
        schedules = [*course.schedules, *(course.follower.pauses if course.follower else ())]
        stop = min([course.end, *(schedule.after(now) for schedule in schedules)])
        return int(min(_BLOCK / self._seconds, 1.2 * (stop - now) / self._control.last + 2))

    def _is_long(self, course: _Course) -> bool:
        """Whether the run has enough steps for recordings to pay."""
        length = self._control.last or self._control.step
        lacking = WORTHWHILE - self.steps - self._earlier_steps
        return lacking <= 0 or course.end - self.state.time >= lacking * length

    def _turn(self, course: _Course, pauses: list[Every] | None, *layout: object) -> tuple[Row, bool]:
        """A step within a block: its row, and whether the block may go on. It needs no tape."""
        stepper = self._stepper
        since = self.state.time
        self.state.remember(rates=self._crossing)
        if stepper.scheme.is_switching:
            unrepeatable("the scheme changes")
        before = stepper.history()
        with torch.no_grad():
            step = self._take(course)
        stepper.accept(step)
        row, steady = self._conclude(before, step, course)
        if steady:
            unrepeatable("the flow has settled")
        now = self.state.time
        stops = [schedule.due(since, now) for schedule in (*course.schedules, *(pauses or ()))]
        reach = course.data.reach if course.data else math.inf
        return row, negated(larger(course.end - now <= self._slack(course.end), now >= reach, *stops))

    def _take(self, course: _Course) -> Step:
        end = self._next_stop(course.end, course.schedules)
        return self._control.take(self._stepper, self.state, end, course.schedules, course.data, self._tape.were_edited)

    def _conclude(self, before: Bdf, step: Step, course: _Course) -> tuple[Row, bool]:
        """Work out the new state, after the stepper has accepted a step from the history `before`."""
        stepper = self._stepper
        audit = self._audit
        old = self.state
        history = before.restarted() if step.plan.restart else before
        taken = Taken(history, step.plan.time, stepper.newest, step.reactions, step.data)
        found = outcome(self.model, stepper.background, stepper.scheme.basis_at, taken, audit.budget, audit.ranges)
        self.state, audit.ranges, velocity, self._crossing = found
        self.state.remember(velocity, self._crossing)
        self.iterations = step.iterations
        assert self.state.budget is not None
        audit.budget = self.state.budget
        if self.state.heating is not None:
            self._heating = {"temperature": self.state.heating}
        if stepper.scheme.lags and self.model.momentum.is_non_newtonian:
            forecast = state_of(self.model, stepper.background, history.extrapolated(taken.time), {})
            audit.lag.observe(self.state, forecast, self._control.last)
        if not step.converged and audit.unsettled is None:
            audit.unsettled = step.level.time
        tolerance = course.steady_tolerance
        steady = tolerance is not None and self._has_settled(old, course.end, course.data, tolerance)
        return course.follower.measure(self) if course.follower else {"time": self.state.time}, steady

    def _next_stop(self, end: float, schedules: list[Every]) -> float:
        """Steps pass over a scheduled time near another stop. Long ones must not, if a callback can change the data."""
        if not ((self.frozen.copies or self.frozen.controls) and self._control.adaptive and self.steps):
            return end
        times = (schedule.after(self.state.time + self._slack(end)) for schedule in schedules)
        return min((time for time in times if time < end - self._slack(end)), default=end)

    def _call_back(self, since: float, end: float) -> None:
        """Call the callbacks that are due. What they change in the data counts as if a new run began."""
        time = self.state.time
        due = [(schedule, each) for schedule, each in self._callbacks if schedule is None or schedule.due(since, time)]
        if not due:
            return
        before = self._foreseen()
        for schedule, callback in due:
            self._actions.seen = self._tape.present()
            with outside_of_run():
                callback(self.state)
            if schedule:  # What changes after every step is feedback, and counts as smooth.
                self._actions.detect(self._tape.present())
        if self._foreseen() != before:
            self._timetable = None
            check_balance(self.model, balance_times(time, end))

    def snapshot(self) -> dict[str, Any]:
        """All that decides the next steps, as a tree of numbers and tensors."""
        timetable = self._timetable and [self._timetable.begin, self._timetable.end]
        own = {
            "audit": self._audit.snapshot(self.model),
            "timetable": timetable,
            "change": self._change,
            "settled": self._settled,
            "heating": self._heating,
            "last_action": self._actions.last,
            "controls": [[name, each.detach()] for name, each in self.controls.values.tensors.items()],
        }
        return gathered(self._control.snapshot() | self._stepper.snapshot() | own, self.model)

    def restore(self, snapshot: dict[str, Any], iterations: dict[str, int] | None = None) -> None:
        """Go back to a snapshot. A fixed step stays as this simulation has it."""
        snapshot = restricted(snapshot, self.model)
        controls = self.model.controls
        saved = {name: value for name, value in snapshot.get("controls", ()) if name in controls.given}
        self.controls.set(controls.changed(self.controls.values, saved))
        with self.controls.active():
            self._restore(snapshot, iterations)

    def _restore(self, snapshot: dict[str, Any], iterations: dict[str, int] | None) -> None:
        self._start = None
        self._stepper.restore(snapshot)
        self._control.restore(snapshot)
        self._tape.cut()
        self._tape.frozen = self._tape.present()
        self._actions = Actions(self._control, self.frozen, snapshot.get("last_action", 0))
        self.iterations = iterations or self.iterations
        self._change = snapshot["change"]
        self._restored = self._settled = snapshot.get("settled")
        self._heating = snapshot.get("heating", {})
        self._timetable = None
        if self._signals and snapshot["timetable"]:
            begin, end = snapshot["timetable"]
            self._timetable = Timetable(self._signals, begin, end, self._control.errors.tolerance)
        if snapshot["audit"]:
            self._audit.restore(snapshot["audit"])
        else:
            self._audit.begin(self._newest())
        self.state = self._newest()
        self._seconds = math.inf

    def succeed(self, earlier: "Integrator") -> None:
        """Take over the steps and the audit from a simulation on another mesh."""
        self._control.succeed(earlier._control)
        self._audit = earlier._audit
        self.state = self._newest()

    def _slack(self, end: float) -> float:
        """A time too short for a step."""
        return larger(1e-9 * self._control.step, 1e-13 * abs(end) if is_finite(end) else 0.0)

    def _newest(self) -> Solution:
        stepper = self._stepper
        state = state_of(self.model, stepper.background, stepper.newest, stepper.reactions)
        return replace(
            state, budget=self._audit.budget, heating=self._heating.get("temperature"), basis_at=stepper.scheme.basis_at
        )

    def _data(self, end: float) -> Timetable | None:
        """What the data do from now to `end`, if they change in time."""
        table = self._timetable
        if self._signals and not (table and table.end == end and self.state.time < table.reach):
            self._timetable = Timetable(self._signals, self.state.time, end, self._control.errors.tolerance)
        return self._timetable

    def _has_settled(self, old: Solution, end: float, data: Timetable | None, tolerance: float) -> bool:
        before = self._change
        self._change = change_rate(self.state, old)
        if self.steps <= 2 or self._change >= tolerance or self._change > before:
            return False
        time = self.state.time
        rates = Rates.of(self.state)
        slowest = min(rates.braking if rates.inertia else math.inf, rates.diffusive or math.inf)
        if self._change * min(1 / slowest, end - time) > _UNSETTLED:
            return False
        return data is None or data.change_after(time) <= min(tolerance * (data.end - time), 1e-3)

    def _report_if_due(self, steady: bool, has_acted: bool) -> None:
        if is_new := self._actions.has_new_sign():
            self._audit.deliveries.recheck()
        if not self._actions.is_report_due(has_acted and not is_new):
            return
        if self.steps:
            self._audit.report(self.state)
            self._audit.report_outflow(self.state, self._stepper.background.exterior)
        topics = self._actions.advice()
        if rates := self._control.rates:
            topics |= self._stepper.scheme.advice(self._control.last, rates)
        for topic, text in topics.items():
            self._audit.notice(topic, text)
        tolerance = self._control.tolerance
        if not steady and (error := self._control.errors.total_error) > max(_INACCURATE, 30 * (tolerance or 0.0)):
            advice = "Give a shorter max_step" if tolerance else "Leave out the step, so that error control sets it"
            self._audit.notice(
                "steps",
                f"the steps are too long to follow this flow in time: their errors add up to {error:.0%} of its "
                f"change, which matters unless it ends steady. {advice}",
            )


def _checked(model: Model, start: Solution | None) -> Solution:
    start = checked_start(model, start)
    check_starting_phase(model, start.evaluated)
    return start


def _is_replayable(model: Model, kernels: str) -> bool:
    """A GPU's powers and logarithms round otherwise than the host's, so a run that must repeat gets no graphs."""
    device = model.mesh.points.device
    must_repeat = device.type != "cpu" and torch.are_deterministic_algorithms_enabled()
    return is_fused(kernels, device) and not (model.mesh.part or must_repeat)
