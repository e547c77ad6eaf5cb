"""A flow running in time: the clock, the step size and the callbacks."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from timestepping import CflController, Every, PressureCorrection, next_time
from torchfem_bq.exceptions import InputError, SolveError, positive
from torchfem_bq.flow.flow import Flow, State
from torchfem_bq.flow.methods import TaylorHood
from torchfem_bq.flow.wellposed import balance_times, check_balance
from torchfem_bq.solvers.snapshots import gathered, restricted
from torchfem_bq.solvers.tape import Tape
from torchfem_bq.solvers.timescales import buoyancy_rate, change_rate, crossing_rate
from torchfem_bq.solvers.transient import Boussinesq

_BLOWN_UP = 1e6  # a CFL number that no step means to have


def check_transient(flow: Flow, cfl: float | None, max_step: float | None) -> None:
    if not isinstance(flow.method, TaylorHood):
        raise InputError(f"{flow.method.scheme} solves steady flows only: use taylor-hood to step in time")
    if flow.method.pressure_jump is not None:
        raise InputError("pressure correction needs a continuous pressure: leave out pressure_jump, or solve steady")
    if not flow.fluid.inertia:
        raise InputError("pressure correction needs inertia: solve the steady flow, or give a large Prandtl number")
    if max_step is not None and cfl is None:
        raise InputError("max_step limits an adaptive step, so it needs cfl")


class Simulation:
    """Advances `start` by the BDF2 pressure-correction scheme, in its `rotational` or its standard form.

    `step` is the time step. With `cfl` it is the first step only, and later ones keep that CFL number without
    exceeding `max_step`. `tolerance` is that of each linear solve, relative to its right-hand side. `kernels` is
    "fused" (numba, on the CPU), "torch" (any device), "compiled" (that through torch.compile), or "auto".
    """

    def __init__(
        self,
        flow: Flow,
        start: State | None = None,
        *,
        step: float,
        cfl: float | None = None,
        max_step: float | None = None,
        rotational: bool = True,
        tolerance: float = 1e-6,
        kernels: str = "auto",
    ) -> None:
        check_transient(flow, cfl, max_step)
        start = flow.starting(start)
        if not positive("tolerance", tolerance) < 1:
            raise InputError(f"tolerance must be below 1, not {tolerance}")
        self.flow = flow
        self._step = positive("step", step)
        self._controller = None
        if cfl is not None:
            longest = math.inf if max_step is None else positive("max_step", max_step)
            self._controller = CflController(positive("cfl", cfl), longest)
        self._problem = Boussinesq(start, tolerance, kernels)
        self._splitting = PressureCorrection(self._problem, self._problem.level(start, step), rotational=rotational)
        self._tape = Tape(self._problem, self._splitting)
        self._callbacks: list[tuple[Every | None, Callable[[State], object]]] = []
        self._state = self._problem.state(self._splitting.levels[0])
        self._steps, self._last_step = 0, 0.0
        self._rate: float | None = None

    @property
    def state(self) -> State:
        """The newest state. After a failure it is the last good one."""
        return self._state

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._steps

    @property
    def cfl(self) -> float:
        """The CFL number of the last step."""
        return self._last_step * self._crossing_rate()

    @property
    def iterations(self) -> dict[str, int]:
        """Operator applications in the last step, for "velocity" and "temperature"."""
        solvers = (self._problem.velocity, self._problem.temperature)
        return {solver.equation.name: solver.applications for solver in solvers if solver}

    def every(self, interval: float | None, callback: Callable[[State], object]) -> None:
        """Call `callback` with the state at each multiple of `interval`, or after every step if that is None.

        Steps are shortened evenly so as to land on those times.
        """
        self._callbacks.append((None if interval is None else Every(positive("interval", interval)), callback))

    def run(self, end: float, *, steady_tolerance: float | None = None) -> State:
        """Advance to the time `end`, or until the fields' relative change in unit time is below `steady_tolerance`.

        It can be called again to go on.
        """
        if isinstance(end, Tensor) and end.requires_grad:
            raise InputError("end must be a plain number: a run cannot be differentiated by its length")
        if not self._state.time - 1e-9 * self._step <= end < math.inf:
            raise InputError(f"end must be a finite time, not before the present {self._state.time:g}; it is {end}")
        if steady_tolerance is not None:
            positive("steady_tolerance", steady_tolerance)
        schedules = [schedule for schedule, _ in self._callbacks if schedule]
        check_balance(self.flow.mesh, self.flow.patches, balance_times(self._state.time, end))
        self._tape.inputs.values.clear()
        while end - self._state.time > 1e-9 * self._step:
            old, step = self._state, self._next_step(schedules)
            self._advance(next_time(old.time, step, end, schedules))
            self._step = step
            for schedule, callback in self._callbacks:
                if schedule is None or schedule.due(old.time, self._state.time):
                    callback(self._state)
            if steady_tolerance and self._steps > 2 and change_rate(self._state, old) < steady_tolerance:
                break
        return self._state

    def snapshot(self) -> dict[str, Any]:
        """All that decides the next steps, as a tree of numbers and tensors. Not public: see `save_checkpoint`."""
        clock = {"steps": self._steps, "step": self._step, "last_step": self._last_step}
        return clock | gathered(self._problem.snapshot(self._splitting.levels), self.flow)

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go back to a snapshot. A fixed step stays as this simulation has it. Not public."""
        self._splitting.levels = self._problem.restore(restricted(snapshot, self.flow))
        self._tape.cut()
        self._steps, self._last_step = snapshot["steps"], snapshot["last_step"]
        if self._controller and self._steps:
            self._step = snapshot["step"]
        self._state, self._rate = self._problem.state(self._splitting.levels[0]), None

    def succeed(self, earlier: "Simulation") -> None:
        """Take over the count and the length of the steps from a simulation on another mesh. Not public."""
        self._steps, self._step, self._last_step = earlier._steps, earlier._step, earlier._last_step

    def _next_step(self, schedules: list[Every]) -> float:
        if self._controller is None:
            return self._step
        frequency = max(self._crossing_rate(), self._controller.target * buoyancy_rate(self._state))
        if self._steps == 0:
            step = min(self._step, self._controller.limit(frequency))
        else:
            step = min(self._controller.propose(self._step, frequency), 2 * self._last_step)
        return min([step, *(schedule.interval for schedule in schedules)])

    def _advance(self, time: float) -> None:
        step = time - self._state.time
        try:
            if not step > 1e-13 * abs(time):
                raise SolveError("the step has shrunk to nothing")
            if step * self._crossing_rate() > _BLOWN_UP:
                raise SolveError("the velocity has blown up")
            level = self._tape.advance(time)
        except (InputError, SolveError) as error:
            raise SolveError(
                f"step {self._steps + 1} (t = {time:g}, CFL {step * self._crossing_rate():.3g}) failed: {error}. "
                "Try a smaller step or an adaptive one (cfl), a finer mesh, or stabilisation (grad_div, LPS)"
            ) from error
        self._state, self._steps, self._last_step, self._rate = self._problem.state(level), self._steps + 1, step, None

    def _crossing_rate(self) -> float:
        if self._rate is None:
            self._rate = crossing_rate(self._state)
        return self._rate
