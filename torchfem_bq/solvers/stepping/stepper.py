"""The history of a run, and the choice of the scheme for each of its steps."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

from torch import Tensor

from timestepping import Level
from torchfem_bq.exceptions import InputError, SolveError, unknown
from torchfem_bq.flow.exterior import is_subcritical
from torchfem_bq.flow.flow import Flow, State
from torchfem_bq.flow.methods import TaylorHood
from torchfem_bq.flow.size import LARGEST_DIRECT, require_memory
from torchfem_bq.solvers.budget import Budgets
from torchfem_bq.solvers.datum import Datum, typical_temperature
from torchfem_bq.solvers.levels import has_total_pressure, level_of
from torchfem_bq.solvers.stepping.coupled import Coupled
from torchfem_bq.solvers.stepping.norms import Norms
from torchfem_bq.solvers.stepping.passes import Passes
from torchfem_bq.solvers.stepping.step import Plan, Step
from torchfem_bq.solvers.timescales import Rates, diffusion_speed
from torchfem_bq.solvers.transient import Boussinesq

SCHEMES = ("auto", "pressure-correction", "coupled")

# By dimension, the unknowns up to which a coupled step is cheaper than many passes, and up to which it is factorised.
_SMALL = {2: 150_000, 3: 20_000}
_FACTORISED = {2: 1_500_000, 3: LARGEST_DIRECT}
# The errors of splitting that "auto" accepts, relative to that of extrapolation: of one pass, and of several.
_ONE_PASS = 1.5
_SEVERAL = 0.05
_DIVERGENT = 0.5  # under error control, the same for one pass, relative to the tolerance times the speed
_LAG = 0.4  # of the temperature behind its extrapolation, relative to its change in the step
_LEAK = 5e-5  # of the flow through an open domain
_FEW = 4  # passes, after which a small problem is coupled
_STAY = 20  # steps for which it then stays coupled
_MANY = 60  # passes, after which "auto" makes do with what it has
_MOST = 400  # passes, after which a coupled step has failed


def scheme_for(flow: Flow, scheme: str, rotational: bool) -> str:
    """The scheme that runs when this one is asked for."""
    if scheme not in SCHEMES:
        raise unknown("time scheme", scheme, SCHEMES)
    obstacle = None
    if not isinstance(flow.method, TaylorHood):
        obstacle = f"taylor-hood, not {flow.method.scheme}"
    elif flow.method.pressure_jump is not None:
        obstacle = "a continuous pressure, without pressure_jump"
    elif not flow.fluid.inertia:
        obstacle = "inertia"
    if scheme == "auto" and not rotational:
        scheme = "pressure-correction"
    if scheme == "coupled" and not rotational:
        raise InputError('rotational = false is a form of the pressure correction, so it cannot go with "coupled"')
    if obstacle and scheme == "pressure-correction":
        raise InputError(f'pressure correction needs {obstacle}: use the time scheme "coupled"')
    if obstacle:
        if flow.mesh.part:
            raise InputError(f"a run on several ranks needs {obstacle}: start it without torchrun")
        require_memory(flow.mesh.cell_type, len(flow.mesh.cells), flow.method, steady=True)
    return "newton" if obstacle else scheme


class Stepper:
    """`levels` are the last two, newest first, and `reactions` belong to the newest.

    A coupled step is taken by Newton's method where one CPU can factorise it, and else by passes of the pressure
    correction up to the same tolerance. So the result does not depend on the device or the number of ranks.
    """

    def __init__(self, start: State, scheme: str, rotational: bool, tolerance: float, kernels: str) -> None:
        self.flow = flow = start.flow
        self.scheme = scheme_for(flow, scheme, rotational)
        self.tolerance = tolerance
        self._rotational = rotational
        self.datum = Datum.of(flow, typical_temperature(start))
        self.levels: tuple[Level, ...] = (level_of(start, self.datum),)
        if is_subcritical(start):
            self.datum = replace(self.datum, exterior=self.levels[0].scalar)
        self.reactions: dict[str, Tensor] = {}
        self.problem = None if self.scheme == "newton" else Boussinesq(flow, self.datum, tolerance, kernels)
        large = flow.unknowns > _FACTORISED[flow.mesh.dim]
        self.coupled = None
        if self.problem is None or not (large or flow.mesh.part or not flow.mesh.points.is_cpu):
            blocks = isinstance(flow.method, TaylorHood) and flow.method.pressure_jump is None
            self.coupled = Coupled(flow, tolerance, float(diffusion_speed(start)), large and blocks)
        self._staying = 0

    def begin(self, step: float, has_pressure: bool) -> None:
        """Give the start what follows from its other fields: the pressure, and without inertia the velocity."""
        (level,) = self.levels
        if self.problem and has_pressure:
            level = replace(level, pressure=self.problem.pressure.normalised(level.pressure))
        elif self.problem:
            level = replace(level, pressure=self.problem.balancing_pressure(level, step))
        elif not (has_pressure and self.flow.fluid.inertia) or has_total_pressure(self.flow):
            level = self._consistent(level, max(1e-4 * step, 1e-11 * abs(level.time)))
        self.levels = (level,)

    def attempt(self, time: float, restart: bool, rates: Rates, accuracy: float) -> Step:
        """A step to `time`, which is not yet part of the history. `accuracy` is error control's tolerance, or 0."""
        step = time - self.levels[0].time
        response = 1 / (1.5 / step * rates.inertia + rates.braking)
        plan = Plan(time, restart, response=response, lift=rates.lift * response)
        if self.scheme == "pressure-correction":
            return self.repeat(replace(plan, passes=1))
        if self.scheme != "auto":
            return self._coupled(plan)
        small = self.flow.unknowns <= _SMALL[self.flow.mesh.dim]
        self._staying = max(self._staying - 1, 0)
        if small and (self._staying or rates.viscous * step > 0.5 or rates.slowed(rates.stable) * step > 0.7):
            return self._coupled_if_possible(plan, rates, accuracy)
        before = self.solvers()
        taken = self._iterated(plan, rates, accuracy, _FEW if small else _MANY)
        if taken.settled or not small:
            return taken
        self.reset(before)
        self._staying = _STAY
        return self._coupled_if_possible(plan, rates, accuracy)

    def repeat(self, plan: Plan, known: Tensor | None = None) -> Step:
        """The step of a plan, without any choices. The solution of a coupled one may be `known`."""
        if not plan.passes:
            assert self.coupled is not None
            return self.coupled.step(self.history(plan), plan, self.datum, known)
        passes = self._passes(plan)
        for _ in range(plan.passes):
            passes.take()
        return passes.step()

    def accept(self, step: Step) -> None:
        self.levels = (step.level, self.levels[0])
        self.reactions = step.reactions

    def history(self, plan: Plan) -> Sequence[Level]:
        """The levels that a step is taken from."""
        return self.levels[:1] if plan.restart else self.levels

    def solvers(self) -> Any:
        """What the linear solvers have learnt so far, for `reset` to go back to after an attempt."""
        return self.problem and [solver.fork() for solver in self.problem.solvers]

    def reset(self, solvers: Any) -> None:
        if self.problem:
            self.problem.solvers = [solver.fork() for solver in solvers]

    def fork(self) -> "Stepper":
        """A stepper that goes on from here by itself."""
        other = copy(self)
        other.problem = self.problem and self.problem.fork()
        other.coupled = self.coupled and self.coupled.fork()
        other.reactions = {}
        return other

    def snapshot(self) -> dict[str, Any]:
        return {
            "levels": [vars(level) for level in self.levels],
            "datum": self.datum.temperature.item(),
            "exterior": self.datum.exterior,
            "reactions": self.reactions,
            "solvers": [solver.snapshot() for solver in self.problem.solvers] if self.problem else [],
            "coupled": self.coupled and self.coupled.snapshot(),
            "staying": self._staying,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.levels = tuple(Level(**level) for level in snapshot["levels"])
        self.datum = Datum.of(self.flow, self.flow.mesh.tensor(snapshot["datum"]), snapshot.get("exterior"))
        self.reactions = snapshot["reactions"]
        self._staying = snapshot["staying"]
        for solver, saved in zip(self.problem.solvers if self.problem else (), snapshot["solvers"]):
            solver.restore(saved)
        if self.coupled and snapshot["coupled"]:
            self.coupled.restore(snapshot["coupled"])

    def _consistent(self, level: Level, moment: float) -> Level:
        """By very short steps. With inertia, the first takes the divergence out of the velocity, by a pressure blow."""
        assert self.coupled is not None
        solver = self.coupled.fork()
        later = level
        for _ in range(2 if self.flow.fluid.inertia else 1):
            later = solver.step([later], Plan(later.time + moment, restart=True), self.datum).level
        return replace(level, pressure=later.pressure, velocity=(level if self.flow.fluid.inertia else later).velocity)

    def _passes(self, plan: Plan) -> Passes:
        assert self.problem is not None
        self.problem.begin_step(self.datum)
        return Passes(self.problem, self.history(plan), plan, self._rotational)

    def _coupled(self, plan: Plan) -> Step:
        if self.coupled:
            return self.repeat(plan)
        passes = self._passes(plan)
        while passes.count < _MOST:
            passes.take()
            sizes = passes.sizes()
            goal = min(0.1 * self.tolerance * sizes["speed"], _SEVERAL * sizes["surprise"])
            if sizes["defect"] <= goal + self._rounding(sizes, plan):
                return passes.step()
        raise SolveError(f"the coupled step has not converged in {_MOST} passes")

    def _coupled_if_possible(self, plan: Plan, rates: Rates, accuracy: float) -> Step:
        before = self.solvers()
        try:
            return self._coupled(plan)
        except SolveError:
            self.reset(before)
            return self._iterated(plan, rates, accuracy, _MANY)

    def _iterated(self, plan: Plan, rates: Rates, accuracy: float, limit: int) -> Step:
        """As many passes as make the error of splitting smaller than that of BDF2 itself."""
        passes = self._passes(plan)
        best: tuple[float, Step] | None = None
        while passes.count < limit:
            passes.take()
            sizes = passes.sizes()
            floor = 10 * self.tolerance * sizes["speed"] + self._rounding(sizes, plan)
            if passes.count == 1:
                noise = (10 * self.tolerance + self.flow.kept(Norms).rounding) * sizes["scalar"]
                # A change in the number of passes disturbs the next surprise, which error control would then chase.
                allowed = _DIVERGENT * accuracy * sizes["speed"] if accuracy else _ONE_PASS * sizes["surprise"]
                settled = (
                    sizes["divergent"] <= allowed + floor
                    and (not plan.lift or sizes["lag"] <= _LAG * sizes["change"] + noise)
                    and plan.time - self.levels[0].time <= rates.longest_explicit
                )
            else:
                settled = sizes["defect"] <= _SEVERAL * (sizes["surprise"] + plan.lift * sizes["lag"]) + floor
            step = replace(passes.step(), divergent=sizes["divergent"])
            if settled and not self._leaks(step.level):
                return step
            if best is None or sizes["defect"] < best[0]:
                best = sizes["defect"], step
        assert best is not None
        return replace(best[1], settled=False)

    def _rounding(self, sizes: dict[str, float], plan: Plan) -> float:
        """The defect that no pass can remove."""
        return sizes["noise"] + self.flow.kept(Norms).rounding * (sizes["speed"] + plan.lift * sizes["scalar"])

    def _leaks(self, level: Level) -> bool:
        if not self.flow.momentum.open:
            return False
        made, passed = self.flow.kept(Budgets).rates(replace(level, scalar=None), {}, self.datum)[1].tolist()
        return abs(made) > max(_LEAK, self.flow.kept(Norms).rounding) * passed
