"""The time scheme with explicit convection."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from itertools import repeat
from typing import Any

import torch
from torch import Tensor

from timestepping import Bdf, ExplicitSplitting, TimeLevel
from timestepping.arithmetic import chosen, larger, quotient, smaller
from torchfem_bq.codegen.pointwise import pointwise, weighted_sum
from torchfem_bq.flow.background import Background
from torchfem_bq.flow.boundaries.axis import touches_axis
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.timescales import Rates, exchange_rate
from torchfem_bq.problem.methods import TaylorHood
from torchfem_bq.replay.functions import replayed
from torchfem_bq.solvers.levels import step_data
from torchfem_bq.solvers.transient.explicit.problem import ExplicitMomentum, ExplicitSolvers, ExplicitStep
from torchfem_bq.solvers.transient.scheme import Feedback, Settings, TimeScheme
from torchfem_bq.solvers.transient.step import Plan, Step

_STABLE = 0.6  # the step times a frequency, up to which third-order extrapolation lets no oscillation grow
_ERROR_CONSTANT = 3  # Extrapolation errs by 1, and the backward difference by -1/4.
_GROWTH = 1.3  # from step to step. Third-order backward differences are unstable from about 1.5 on.
_LARGEST_CFL_FACTOR = 2.5  # on the limit that follows from _STABLE


def obstacle(model: Model) -> str | None:
    """What the explicit scheme needs beyond what the pressure correction does, and the model lacks."""
    assert isinstance(model.method, TaylorHood)
    if model.mesh.reference.simplex or model.method.enriched:
        return "quadrilaterals or hexahedra without enrichment, whose mass can be lumped"
    if touches_axis(model.momentum.space):
        return "a mesh that stays off its axis, where a lumped mass would be zero"
    if model.method.lps_levels > 1:
        return "lps_levels = 1"
    if model.fluid.melting or not model.parts:
        return "a fluid, and one that does not melt"
    return None


class ExplicitScheme(TimeScheme):
    """Takes steps with explicit convection. A step depends on its plan and its history alone.

    The CFL limit assumes no viscosity, and the highest speed all over, so longer steps are mostly stable. Under error
    control, which sees an instability first, the limit is multiplied by a factor that falls while the error is large.
    """

    order = 3
    iterates = False
    stride = 4
    least_growth = 0.0
    lags = True
    changing = ("_cfl_factor",)

    def __init__(self, settings: Settings) -> None:
        self.model = settings.model
        self.solvers = ExplicitSolvers(self.model, settings.tolerance, settings.kernels)
        self.basis_at = self.solvers.basis_at
        self._is_controlled = settings.time_tolerance is not None
        self._cfl_factor = _LARGEST_CFL_FACTOR

    def start(self, level: TimeLevel, background: Background, step: float, has_pressure: bool) -> TimeLevel:
        """A start without divergence, under the pressure that keeps it so."""
        equation = self.model.momentum
        velocity = self.solvers.projection(level.velocity).velocity
        stream = equation.stream(velocity)
        linear, _ = ExplicitStep(self.solvers, background, {}).momentum_system(
            level.time, velocity, level.scalars, stream
        )
        at_walls = (equation.dirichlet(level.time + 1e-3 * step) - equation.dirichlet(level.time)) / (1e-3 * step)
        first = self.solvers.projection(
            self.solvers.diffusion["velocity"].acceleration(linear, velocity, stream) + at_walls
        )
        # A fluid at rest would be stirred by the error of that solve, so a second one removes it.
        second = self.solvers.projection(first.velocity)
        return replace(level, velocity=velocity, pressure=first.pressure + second.pressure)

    def replay(self, history: Bdf, plan: Plan, background: Background) -> Step:
        with torch.no_grad():
            return self._taken(history, plan, background, repeat({}))

    def differentiable(self, history: Bdf, step: Step, background: Background, reactions: Collection[str]) -> Step:
        known = (dict(zip(step.solutions, each)) for each in zip(*step.solutions.values()))
        return self._taken(history, step.plan, background, known)

    def _taken(self, history: Bdf, plan: Plan, background: Background, known: Iterator[dict[str, Tensor]]) -> Step:
        """For each splitting in the step, `known` has the solutions of its solves, or none."""

        def split(history: Bdf, plan: Plan) -> Step:
            solved = _solved(history, plan.time, background, next(known), solvers=self.solvers)
            return Step(plan, **solved, error_constant=_ERROR_CONSTANT)

        newest, *older = history.levels
        if len(older) == 1:  # The first level may have the pressure from before a jump in the data.
            history = replace(history, levels=(newest, replace(older[0], pressure=newest.pressure)))
        return split(history, plan) if older else _first_step(split, history, plan)

    def longest_step(self, state: Solution, history: Bdf, rates: Rates) -> float:
        """The longest that is stable for convection, for internal waves, for a rotation and for coupled sources."""
        factor = self._cfl_factor if self._is_controlled else 1.0
        frequency = larger(state.convection.frequency / factor, rates.slowed(rates.stable) + rates.turning)
        frequency = larger(frequency, exchange_rate(state))
        times = [level.time for level in history.levels]
        grown = _GROWTH * (times[0] - times[1]) if len(times) > 1 else math.inf
        return smaller(quotient(_STABLE, frequency, math.inf), grown)

    def observe(self, feedback: Feedback) -> None:
        """Errors count against the change alone here, or a flow at the edge of stability would never come to rest."""
        tolerance = feedback.controller.tolerance
        beyond_limit = feedback.length * feedback.state.convection.frequency > _STABLE * (1 + 1e-9)
        estimates = feedback.estimates.values()
        inaccurate = larger(*(each.error > tolerance * each.change + each.rounding for each in estimates))
        lower = larger(0.95 * self._cfl_factor, 1.0)
        higher = smaller(1.02 * self._cfl_factor, _LARGEST_CFL_FACTOR)
        self._cfl_factor = chosen(beyond_limit & inaccurate, lower, higher)

    def snapshot(self) -> dict[str, Any]:
        return {"explicit": True, "cfl_factor": self._cfl_factor}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self._cfl_factor = snapshot.get("cfl_factor", _LARGEST_CFL_FACTOR)


def _first_step(split: Callable[[Bdf, Plan], Step], history: Bdf, plan: Plan) -> Step:
    """One of first order would spoil the third order of the run, so it is extrapolated from two halves."""
    (start,) = history.levels
    first = split(history, replace(plan, time=(start.time + plan.time) / 2))
    second = split(replace(history, levels=(first.level,)), plan)
    # If the pressure has jumped, the first half errs by h^2 / 4 of that. With half the jump, this error cancels it.
    halfway = replace(start, pressure=(start.pressure + first.level.pressure) / 2)
    whole = split(replace(history, levels=(halfway,)), plan)
    fields = {name: _extrapolated(second.level.evolving[name], each) for name, each in whole.level.evolving.items()}
    reactions = {
        name: weighted_sum((1.0, 1.0, -1.0), tuple(each.reactions[name] for each in (first, second, whole)))
        for name in whole.reactions
    }
    pressure = _extrapolated(second.level.pressure, whole.level.pressure)
    level = TimeLevel(plan.time, fields.pop("velocity"), pressure, fields)
    solutions = {name: first.solutions[name] + second.solutions[name] + each for name, each in whole.solutions.items()}
    return replace(whole, level=level, reactions=reactions, solutions=solutions)


@replayed
def _solved(
    history: Bdf, time: float, background: Background, known: dict[str, Tensor], *, solvers: ExplicitSolvers
) -> dict[str, Any]:
    """What a `Step` has of the solves."""
    forecast = history.extrapolated(time)
    data = step_data(solvers.model, history, forecast, background, solvers.basis_at, explicit=True)
    problem = ExplicitStep(solvers, background, data, dict(known))
    result = ExplicitSplitting(history).solve(problem, forecast)
    solves = {"velocity": result.momentum, **result.scalars}
    length = history.weights(time).length
    return {
        "level": result.level,
        "reactions": {name: each.reaction for name, each in solves.items()},
        "iterations": {name: each.applications for name, each in solves.items()},
        "solutions": {name: [each] for name, each in problem.solutions.items()},
        "data": data,
        "splitting_error": None if known else _splitting_error(solvers, length, result.level.velocity, result.momentum),
    }


@torch.no_grad()
def _splitting_error(solvers: ExplicitSolvers, length: Tensor, projected: Tensor, momentum: ExplicitMomentum) -> Tensor:
    """The share of the projection's change that friction, which it leaves out, would have undone."""
    grid = solvers.diffusion["velocity"].grid
    drag, viscosity = grid.coefficients(momentum.transport)
    return _undone(projected, momentum.solution, length, drag, momentum.drag, viscosity, grid.stiffness)


@pointwise
def _extrapolated(by_halves: Any, by_whole: Any) -> Any:
    return 2 * by_halves - by_whole


@pointwise
def _undone(
    projected: Any, unprojected: Any, length: Any, drag: Any, least: Any, viscosity: Any, stiffness: Any
) -> Any:
    friction = length * (abs(drag - least) + abs(viscosity) * stiffness)
    return (projected - unprojected) * (friction / (friction + 1))
