"""A flow running in time: its state, and the steps that it takes one by one or in blocks."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from timestepping import Every
from timestepping.arithmetic import is_finite, larger, negated
from torchfem_bq.base.exceptions import SolveError, fraction, positive
from torchfem_bq.expressions.controls import HeldControls, outside_of_run
from torchfem_bq.expressions.frozen import ControlValues, Freezer, FrozenData
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.timescales import Rates, change_rate
from torchfem_bq.kernels.choice import is_fused
from torchfem_bq.replay.blocks import WORTHWHILE, Block, Row
from torchfem_bq.replay.functions import Programs, unrepeatable
from torchfem_bq.replay.holders import Holder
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
from torchfem_bq.solvers.transient.snapshots import gathered, restricted
from torchfem_bq.solvers.transient.step import Plan, Step
from torchfem_bq.solvers.transient.stepper import Stepper
from torchfem_bq.solvers.transient.tape import Stretch, Tape

_UNSETTLED = 1e-3  # the relative change in a time of diffusion above which no flow is steady, whatever the units


class Follower(Holder, Protocol):
    """It gets a row of numbers from every step. A block of steps ends at each time of its `pauses`."""

    pauses: list[Every]

    def measure(self, integrator: "Integrator") -> Row:
        """The row of the step that was just taken, with its "time". This is a part of the step, also in a block."""

    def deliver(self, rows: Sequence[Row]) -> None:
        """Take the rows of one step, or of a block."""


class Course(NamedTuple):
    """Where the steps of a run lead, and what they must heed on the way."""

    end: float
    schedules: list[Every]
    data: Timetable | None
    steady_tolerance: float | None
    follower: Follower | None


class Integrator:
    """What a `Run` advances in time, from a `start`. `api.simulation.Simulation` describes the arguments.

    It shares the solvers and the replays of a `sibling` with the same arguments. The first must be told how many
    `members` there will be.

    Attributes:
        state: The newest state. After a failure it is the last good one.
        iterations: By equation, the operator applications in the last step, or Newton's iterations.
        is_steady: Whether the last run stopped at a steady state.
        controls: The values that hold from now on.
        programs: The replays of its steps. Only fused kernels in one process have any.
        seconds: The time that the last step took.
        settled: The end and the tolerance of the run that has found this state steady.
        restored: The same from a snapshot. That run has no step left.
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
        sibling: "Integrator | None" = None,
        members: int = 1,
    ) -> None:
        self._new_control = partial(StepControl, step, cfl, max_step, time_tolerance)
        control = self._new_control()
        fraction("tolerance", tolerance)
        if start is None:
            check_cold_start(model.heat, model.fluid)
        start = _checked(model, start)
        self.model = model
        self.controls = HeldControls(model.controls.first())
        self.stepper: Stepper
        self.programs: Programs | None
        if sibling:
            self.stepper = sibling.stepper.fork()
            self.programs = sibling.programs
        else:
            self.stepper = Stepper(start, scheme, rotational, tolerance, kernels, control.tolerance)
            self.programs = Programs(model.mesh.points.device, members) if _is_replayable(model, kernels) else None
        self.seconds = math.inf
        self._earlier_steps = 0  # those before the last reset
        self.callbacks: list[tuple[Every | None, Callable[[Solution], object]]] = []
        self.audit = Audit()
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
        stepper = self.stepper
        self.controls.values = controls
        self.control = self._new_control()
        with self.controls.active():
            self.tape = Tape(stepper, self.controls)
            # A coupled start reads the data again for its gradient, when they may have changed.
            with stepper.fusing(), self.frozen.active():
                stepper.begin(start, self.control.first_step(start))
            self._signals = signals(model, stepper.background)
            self.audit.begin(start)
        self._start: Solution | None = start  # until the run has gone on from it
        self._crossing: Tensor | None = None  # the newest state's rates of convection
        self._timetable: Timetable | None = None
        self._foreseen = Freezer(foreseen_data(model, self._signals))
        self.actions = Actions(self.control, self.frozen)
        self._heating: dict[str, Tensor] = {}  # dT/dt in the last step, from which a solid's heat flows are found
        self.state = self.newest()
        self.iterations = {equation.name: 0 for equation in model.transported}
        self._change = 0.0
        self.settled: list[float | None] | None = None
        self.restored: list[float | None] | None = None
        self.is_steady = False

    def detach(self) -> None:
        """Cut the fields and the controls from autograd's graph. That is no action, so the steps do not change."""
        self.actions.detect(self.tape.present())
        self.controls.values = self.controls.values.detached()
        self.tape.detach()
        self._start = None
        self.actions.seen = self.tape.present()
        self._heating = {name: each.detach() for name, each in self._heating.items()}
        self.state = self.newest()

    @property
    def frozen(self) -> FrozenData:
        """The users' tensors and functions as they were when the newest state was found."""
        return self.tape.frozen

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self.control.count

    @property
    def stride(self) -> int:
        """The number of the present scheme's steps that make up a typical implicit one."""
        return self.stepper.scheme.stride

    @property
    def cfl(self) -> float:
        """The CFL number of the last step."""
        return self.control.last * self.state.convection.crossing

    def every(self, interval: float | None, callback: Callable[[Solution], object]) -> None:
        """Call `callback` with the state at each multiple of `interval`, or after every step if that is None.

        Steps are shortened evenly so as to land on those times.
        """
        self.callbacks.append((None if interval is None else Every(positive("interval", interval)), callback))

    def act(self, given: Mapping[str, Any], end: float) -> None:
        """Set some controls, unless the walls' velocities would then not balance until the `end`."""
        values = self.model.controls.changed(self.controls.values, given)
        with FrozenData({}, controls=values).active():
            check_balance(self.model, balance_times(self.state.time, end))
        if given and self._start:
            self._begin(self._start, values)
        elif given:
            self.controls.values = values
            self._timetable = None
        self._start = None

    def step(self, course: Course) -> tuple[Row, bool]:
        """Take one. Return its row, and whether the flow has settled."""
        programs = self.programs_for(course)
        with programs.active(self.controls.values.surroundings) if programs else nullcontext():
            while True:
                if self.stepper.scheme.switch(failed=False):
                    self.tape.cut()
                stretch = self.tape.stretch(programs)
                try:
                    with self.tape.noting(stretch):
                        step = self._take(course)
                    break
                except SolveError:
                    self.tape.cut()
                    if not self.stepper.scheme.switch(failed=True):
                        raise
            with torch.no_grad():
                row, steady = self._conclude(step, course)
        self._tape_steps(stretch, [step.plan])
        return row, steady

    def block(self, course: Course, limit: int) -> tuple[Block, Stretch] | None:
        """Up to `limit` steps for one replay, unless Python must see each."""
        programs = self.programs_for(course)
        has_feedback = self.frozen.copies or not all(schedule for schedule, _ in self.callbacks)
        scheme = self.stepper.scheme
        opening = self.control.opening(scheme.order)
        if programs is None or has_feedback or opening is None:
            return None
        stretch = self.tape.stretch(programs)
        holders: list[Holder] = [self, self.control, self.stepper, self.audit, self.audit.lag, *scheme.holders()]
        holders.append(self.stepper.settling)
        if course.follower:
            holders.append(course.follower)
        pauses = course.follower and course.follower.pauses
        given = course, pauses, _Layout(scheme.order, stretch.is_tracked)
        surroundings = self.controls.values.surroundings
        limit = min(limit, stretch.most_steps)
        return Block(programs, Integrator._turn, holders, given, limit, opening, surroundings), stretch

    def rows_of(self, block: Block, stretch: Stretch) -> list[Row]:
        """Go on from a block that has taken some steps."""
        block.commit()
        self.state.remember(rates=self._crossing)
        self._tape_steps(stretch, [plan for _, plan in block.rows])
        return [row for row, _ in block.rows]

    def programs_for(self, course: Course) -> Programs | None:
        """None if the run has too few steps for recordings to pay."""
        length = self.control.last or self.control.step
        lacking = WORTHWHILE / (self.programs.members if self.programs else 1) - self.steps - self._earlier_steps
        return self.programs if lacking <= 0 or course.end - self.state.time >= lacking * length else None

    def _tape_steps(self, stretch: Stretch, plans: list[Plan]) -> None:
        """Let autograd follow the steps that have just been taken, if it must."""
        heating = self.tape.add(stretch, plans, self._heating)
        if heating is not None:
            self._heating = heating
            self.state = self.newest()
            self.state.remember(rates=self._crossing)

    def _turn(
        self, course: Course, pauses: list[Every] | None, layout: "_Layout"
    ) -> tuple[tuple[Row, Plan | None], bool]:
        """A step within a block: its row, its plan if the tape needs that, and whether the block may go on."""
        since = self.state.time
        self.state.remember(rates=self._crossing)
        if self.stepper.scheme.is_switching:
            unrepeatable("the scheme changes")
        step = self._take(course)
        row, steady = self._conclude(step, course)
        if steady:
            unrepeatable("the flow has settled")
        now = self.state.time
        stops = [schedule.due(since, now) for schedule in (*course.schedules, *(pauses or ()))]
        reach = course.data.reach if course.data else math.inf
        is_going = negated(larger(course.end - now <= self.slack(course.end), now >= reach, *stops))
        return (row, step.plan if layout.is_taped else None), is_going

    def _take(self, course: Course) -> Step:
        end = self._next_stop(course.end, course.schedules)
        return self.control.take(self.stepper, self.state, end, course.schedules, course.data, self.tape.were_edited)

    def _conclude(self, step: Step, course: Course) -> tuple[Row, bool]:
        """Accept a step, and work out the new state."""
        stepper = self.stepper
        audit = self.audit
        old = self.state
        history = stepper.history(step.plan.restart)
        stepper.accept(step)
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
            audit.lag.observe(self.state, forecast, self.control.last)
        if not step.converged and audit.unsettled is None:
            audit.unsettled = step.level.time
        tolerance = course.steady_tolerance
        steady = tolerance is not None and self._has_settled(old, course.end, course.data, tolerance)
        if stepper.scheme.iterates and stepper.settling.observe(self.state, self.control.last, steady):
            self.control.pass_over()
            steady = False
        return course.follower.measure(self) if course.follower else {"time": self.state.time}, steady

    def _next_stop(self, end: float, schedules: list[Every]) -> float:
        """Steps pass over a scheduled time near another stop. Long ones must not, if a callback can change the data."""
        if not ((self.frozen.copies or self.frozen.controls) and self.control.adaptive and self.steps):
            return end
        times = (schedule.after(self.state.time + self.slack(end)) for schedule in schedules)
        return min((time for time in times if time < end - self.slack(end)), default=end)

    def call_back(self, since: float, end: float) -> None:
        """Call the callbacks that are due. What they change in the data counts as if a new run began."""
        time = self.state.time
        due = [(schedule, each) for schedule, each in self.callbacks if schedule is None or schedule.due(since, time)]
        if not due:
            return
        before = self._foreseen()
        for schedule, callback in due:
            self.actions.seen = self.tape.present()
            with outside_of_run():
                callback(self.state)
            if schedule:  # What changes after every step is feedback, and counts as smooth.
                self.actions.detect(self.tape.present())
        if self._foreseen() != before:
            self._timetable = None
            check_balance(self.model, balance_times(time, end))

    def snapshot(self) -> dict[str, Any]:
        """All that decides the next steps, as a tree of numbers and tensors."""
        timetable = self._timetable and [self._timetable.begin, self._timetable.end]
        own = {
            "audit": self.audit.snapshot(self.model),
            "timetable": timetable,
            "change": self._change,
            "settled": self.settled,
            "heating": self._heating,
            "last_action": self.actions.last,
            "controls": [[name, each.detach()] for name, each in self.controls.values.tensors.items()],
        }
        return gathered(self.control.snapshot() | self.stepper.snapshot() | own, self.model)

    def restore(self, snapshot: dict[str, Any], iterations: dict[str, int] | None = None) -> None:
        """Go back to a snapshot. A fixed step stays as this simulation has it."""
        snapshot = restricted(snapshot, self.model)
        controls = self.model.controls
        saved = {name: value for name, value in snapshot.get("controls", ()) if name in controls.given}
        self.controls.values = controls.changed(self.controls.values, saved)
        with self.controls.active():
            self._restore(snapshot, iterations)

    def _restore(self, snapshot: dict[str, Any], iterations: dict[str, int] | None) -> None:
        self._start = None
        self.stepper.restore(snapshot)
        self.control.restore(snapshot)
        self.tape.cut()
        self.tape.frozen = self.tape.present()
        self.actions = Actions(self.control, self.frozen, snapshot.get("last_action", 0))
        self.iterations = iterations or self.iterations
        self._change = snapshot["change"]
        self.restored = self.settled = snapshot.get("settled")
        self._heating = snapshot.get("heating", {})
        self._timetable = None
        if self._signals and snapshot["timetable"]:
            begin, end = snapshot["timetable"]
            self._timetable = Timetable(self._signals, begin, end, self.control.errors.tolerance)
        if snapshot["audit"]:
            self.audit.restore(snapshot["audit"])
        else:
            self.audit.begin(self.newest())
        self.state = self.newest()
        self.seconds = math.inf

    def succeed(self, earlier: "Integrator") -> None:
        """Take over the steps and the audit from a simulation on another mesh."""
        self.control.succeed(earlier.control)
        self.stepper.settling = earlier.stepper.settling
        self.audit = earlier.audit
        self.state = self.newest()

    def slack(self, end: float) -> float:
        """A time too short for a step."""
        return larger(1e-9 * self.control.step, 1e-13 * abs(end) if is_finite(end) else 0.0)

    def newest(self) -> Solution:
        stepper = self.stepper
        state = state_of(self.model, stepper.background, stepper.newest, stepper.reactions)
        state = replace(state, basis_at=stepper.scheme.basis_at, stabilised=stepper.settling.since <= state.time)
        return replace(state, budget=self.audit.budget, heating=self._heating.get("temperature"))

    def data(self, end: float) -> Timetable | None:
        """What the data do from now to `end`, if they change in time."""
        table = self._timetable
        if self._signals and not (table and table.end == end and self.state.time < table.reach):
            self._timetable = Timetable(self._signals, self.state.time, end, self.control.errors.tolerance)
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


@dataclass(frozen=True)
class _Layout:
    """What tells blocks apart, besides the forms of their arguments."""

    order: int
    is_taped: bool


def _checked(model: Model, start: Solution | None) -> Solution:
    start = checked_start(model, start)
    check_starting_phase(model, start.evaluated)
    return start


def _is_replayable(model: Model, kernels: str) -> bool:
    """A GPU's powers and logarithms round otherwise than the host's, so a run that must repeat gets no graphs."""
    device = model.mesh.points.device
    must_repeat = device.type != "cpu" and torch.are_deterministic_algorithms_enabled()
    return is_fused(kernels, device) and not (model.mesh.part or must_repeat)
