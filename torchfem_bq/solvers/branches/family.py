"""The steady equations as a function of their unknowns and of a parameter.

A vector `x` has the unknowns, and after them the parameter's place in its interval.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import lru_cache

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, Notice, concerning
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.neutral import Mode
from torchfem_bq.flow.solution import Solution
from torchfem_bq.solvers.branches.interval import Interval
from torchfem_bq.solvers.stability.pencil import Pencil, Workspace, steady_solver
from torchfem_bq.solvers.steady.system import SteadySystem

STATE_WEIGHT = 0.15  # the arclength of a relative change of 1 in the fields. The whole interval has the length 1.
_DIFFERENCE = 1e-5  # of the place, for the derivative by it
_ACCURACY = 1e-13  # Near a branch point, the error of a linear solve grows into the mode.


class Family:
    """All its systems are set up from the same `anchor` state, so that their unknowns mean the same."""

    def __init__(self, model_at: Callable[[float], Model], interval: Interval, anchor: Solution) -> None:
        self.interval = interval
        self.anchor = anchor
        self._model_at = model_at
        self._set_up = lru_cache(4)(self._new_system)
        solver = steady_solver(anchor.model, anchor)
        self._spans = solver.system.spans
        self._workspace = Workspace.of(solver, None)
        for place in (1.0, interval.lowest):
            with concerning(f"at {interval.value(place):.9g}"):
                self.system(place)

    def system(self, place: float) -> SteadySystem:
        return self._set_up(place)[0]

    def residual(self, x: Tensor) -> Tensor:
        return self.system(float(x[-1])).residual(x[:-1])

    def slope(self, x: Tensor) -> Tensor:
        """The residual's derivative by the place. The difference goes inward, since the data may end at the ends."""
        place = float(x[-1])
        step = _DIFFERENCE if place < 0.5 else -_DIFFERENCE
        return (self.system(place + step).residual(x[:-1]) - self.residual(x)) / step

    def linearise(self, x: Tensor, held: Sequence[Mode] = ()) -> None:
        """Take the derivative by the unknowns for the solves that follow. They have none of the modes `held`."""
        system = copy(self.system(float(x[-1])))
        system.modes = [*system.modes, *held]
        linear = self._workspace.newton
        linear.follow(system)
        linear.update(x[:-1])

    def solve(self, residual: Tensor) -> Tensor:
        """The change in the unknowns that cancels it."""
        return self._workspace.newton.solve(residual, _ACCURACY)

    def pencil(self, x: Tensor) -> Pencil:
        """The eigenvalue problem, until the next call."""
        system, start = self._set_up(float(x[-1]))
        with warnings.catch_warnings(action="ignore", category=Notice):
            return Pencil(system.model, start, self._workspace, x[:-1])

    def sizes(self, x: Tensor) -> dict[str, float]:
        return self.system(float(x[-1])).sizes(x[:-1])

    def weights(self, sizes: Mapping[str, float]) -> Tensor:
        """Factors under which the Euclidean norm is the arclength, for fields of these `sizes`."""
        weights = STATE_WEIGHT * self._workspace.newton.system.weights_for(sizes)
        return with_place(weights, 1.0)

    def _new_system(self, place: float) -> tuple[SteadySystem, Solution]:
        """Notices about the data would come again for each value. The states that are reported get their own."""
        with warnings.catch_warnings(action="ignore", category=Notice):
            model = self._model_at(self.interval.value(place))
            start = _carried(self.anchor, model)
            system = steady_solver(model, start).system
        if system.spans != self._spans:
            raise _other_unknowns()
        system.least_speed = system.diffusion_speed  # That of a steady state is a fair scale for any viscosity.
        return system, start


class Bordered:
    """The equations of a family, on a plane whose `normal` is given. Without one, the place stays as it is."""

    def __init__(self, family: Family, sizes: Mapping[str, float], normal: Tensor | None, held: Sequence[Mode]) -> None:
        self._family = family
        self._sizes = sizes
        self._normal = normal
        self._held = held

    def residual(self, x: Tensor) -> Tensor:
        return self._family.residual(x)

    def linearise(self, x: Tensor) -> None:
        self._family.linearise(x, self._held)
        self._point = x
        self._tangent: Tensor | None = None

    def tangent(self) -> Tensor:
        """The change in `x` for a unit of the place, where the equations were last linearised."""
        if self._tangent is None:
            self._tangent = with_place(self._family.solve(self._family.slope(self._point)), 1.0)
        return self._tangent

    def solve(self, x: Tensor, residual: Tensor) -> Tensor:
        """By Keller's bordering: the change at a fixed place, and so much of the tangent that it stays on the plane."""
        change = with_place(self._family.solve(residual), 0.0)
        if self._normal is None:
            return change
        tangent = self.tangent()
        return change - tangent * (self._normal @ change) / (self._normal @ tangent)

    def norm_at(self, x: Tensor) -> Callable[[Tensor], float]:
        weights = self._family.weights(larger(self._sizes, self._family.sizes(x))) / STATE_WEIGHT
        return lambda change: float((weights * change).norm())


def with_place(y: Tensor, place: float) -> Tensor:
    return torch.cat([y, y.new_full((1,), place)])


def larger(first: Mapping[str, float], second: Mapping[str, float]) -> dict[str, float]:
    return {name: max(size, second.get(name, 0.0)) for name, size in first.items()}


def _carried(state: Solution, model: Model) -> Solution:
    """With the same coefficients, so that it moves with a mesh that the parameter changes."""
    fields = {}
    for equation in model.transported:
        field = state.fields.get(equation.name)
        if field is None or not field.space.dofs.equal(equation.space.dofs):
            raise _other_unknowns()
        fields[equation.name] = equation.function(field.coefficients)
    return Solution(model, state.time, fields)


def _other_unknowns() -> InputError:
    return InputError("the parameter changes the cells or the unknowns, so no branch can be followed")
