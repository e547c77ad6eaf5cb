"""Following one branch of steady states as a parameter changes."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, SolveError
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.start import initial_solution
from torchfem_bq.linalg.newton import Iterate, newton
from torchfem_bq.solvers.levels import level_of
from torchfem_bq.solvers.stability.pencil import TOLERANCE, Pencil, Workspace, steady_solver
from torchfem_bq.solvers.steady.driver import SteadySolver
from torchfem_bq.solvers.steady.iterations import AllFields
from torchfem_bq.solvers.steady.linear import Linearisation

_SHORTEST = 1e-6  # step in the place, and so the accuracy of a fold
_BEYOND = 0.01  # a step that is well past a fold
# A relative change in the state that needs no check. Near an onset, an asymmetry of the mesh causes less.
_SLIGHT = 0.05
_RESIZED = 0.25  # the same for the size of a pattern that is free to shift
_SETTLED = 1e-6  # the last correction of Newton's method, which leaves a far smaller error
_MOST_ITERATIONS = 7
_PARTS = 8  # into which a step is cut for its check


class BranchEnd(SolveError):
    """The branch cannot be followed beyond `place`, in the `direction` +1 or -1."""

    def __init__(self, place: float, direction: float) -> None:
        super().__init__("the steady state cannot be followed: it does not change smoothly with the parameter")
        self.place = place
        self.direction = direction


@dataclass(frozen=True, eq=False)
class _Point:
    """A steady `state`, and its `unknowns` in the system that was set up from `start`."""

    start: Solution | None
    unknowns: Tensor
    state: Solution


class Branch:
    """That through the steady state of `model_at(0)` which is nearest to `start`."""

    def __init__(self, model_at: Callable[[float], Model], start: Solution | None) -> None:
        self._model_at = model_at
        self._start = start
        self._workspace: Workspace | None = None
        self._points: dict[float, _Point] = {}
        self._correct = _corrected

    def pencil(self, place: float) -> Pencil:
        """The eigenvalue problem at a place. The first must be 0. It raises `BranchEnd` if the branch ends before."""
        if self._points:
            point = self._followed_to(place)
            pencil = Pencil(point.state.model, point.start, self._workspace, point.unknowns)
        else:
            model = self._model_at(place)
            start = None if self._start is None else _moved(self._start, model)
            pencil = Pencil(model, start)
            self._points[place] = _Point(start, pencil.y, pencil.state)
        self._workspace = pencil.workspace
        return pencil

    def _followed_to(self, place: float) -> _Point:
        """A step that leaves the branch is halved. After two that do not, it is doubled."""
        here = min(self._points, key=lambda other: abs(other - place))
        step = place - here
        growth = 1
        while here != place:
            there = place if abs(step) >= abs(place - here) else here + step
            if point := self._step(self._points[here].state, self._model_at(there)):
                self._points[there] = point
                here = there
                step *= growth
                growth = 2
            elif abs(there - here) > _SHORTEST:
                step = (there - here) / 2
                growth = 1
            elif self._can_shift(here, math.copysign(_BEYOND, step)):
                step = place - here
            else:
                raise BranchEnd(here, math.copysign(1, step))
        return self._points[place]

    def _can_shift(self, place: float, step: float) -> bool:
        """Whether Newton's matrix is singular only because a pattern is free to shift along a periodic axis.

        If so, the steady solver takes the steps from now on. It copes with that, but is slow to give up at a fold.
        """
        state = self._points[place].state
        if self._correct is _solved or not state.model.mesh.periodic:
            return False
        self._correct = _solved
        if self._step(state, self._model_at(place + step)):
            return True
        self._correct = _corrected
        return False

    @torch.no_grad()
    def _step(self, state: Solution, model: Model) -> _Point | None:
        """The steady state of a nearby model on the same branch, or None."""
        start = _moved(state, model)
        solver = steady_solver(model, start)
        system = solver.system
        system.least_speed = system.diffusion_speed  # That of a steady state nearby is a fair scale for any viscosity.
        self._workspace = Workspace.of(solver, self._workspace)
        linear = self._workspace.newton
        first = system.fit(level_of(start, system.background).evolving)
        with suppress(InputError, SolveError):
            if (found := self._correct(solver, linear, first)) is not None:
                return _Point(start, found, system.reported(found))
        linear.point = None
        return None


def _moved(state: Solution, model: Model) -> Solution:
    return initial_solution(model, {each.name: state.fields[each.name] for each in model.transported})


def _solved(solver: SteadySolver, linear: Linearisation, first: Tensor) -> Tensor | None:
    """The steady solver's state. Its pattern may have shifted, so only the sizes of its fields are checked."""
    found = solver.unknowns(near=True, linear=linear)
    ratios = (solver.system.weights(found) / solver.system.weights(first)).nan_to_num(1)
    return found if ratios.log().abs().max() <= _RESIZED else None


def _corrected(solver: SteadySolver, linear: Linearisation, first: Tensor) -> Tensor | None:
    """The state that Newton's method reaches from `first`. None or a `SolveError` if it leaves the branch."""
    problem = AllFields(linear, 1e-13)
    if linear.point is not None:
        change = problem.solve(first, problem.residual(first))
        if problem.norm_at(first)(change) <= TOLERANCE:
            return first + change
    changes: list[Tensor] = []

    def whole_step(problem: AllFields, start: Iterate, change: Tensor, tolerance: float) -> Iterate:
        y = start.x + change
        norm = problem.norm_at(y)
        if changes and not (norm(change) < norm(changes[-1]) / 2 or norm(y - first) <= _SLIGHT):
            raise SolveError("Newton's method leaves the branch")
        changes.append(change)
        residual = problem.residual(y)
        following = problem.solve(y, residual)
        error = norm(following)
        return Iterate(y + following if error <= tolerance else y, residual, error)

    last = newton(problem, first, _SETTLED, whole_step, limit=_MOST_ITERATIONS)
    return last.x if last.error <= _SETTLED and _is_continuous(linear, first, last.x) else None


def _is_continuous(linear: Linearisation, first: Tensor, found: Tensor) -> bool:
    """Whether Newton's correction falls steadily on the line from `first` to `found`. Between two folds it rises."""
    system = linear.system
    weights = system.weights(found)
    chord = weights * (found - first)
    if chord.norm() <= _SLIGHT:
        return True
    points = (first.lerp(found, part / _PARTS) for part in range(_PARTS + 1))
    left = torch.stack([chord @ (weights * linear.solve(system.residual(y))) for y in points])
    falls = -left.diff()
    return bool(falls.min() > falls.abs().mean() / 4)
