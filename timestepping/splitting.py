"""The incremental BDF2 pressure-correction splitting (Dallmann 2015, section 2.3), with variable steps.

It advances a velocity u, a pressure p and, if there is one, a transported scalar s:

    du/dt + A(u, s) u + grad p = f(s, t),    div u = 0,    ds/dt + B(u, s) s = g(t).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from timestepping.bdf import bdf_weights, combine, extrapolation_weights


@dataclass(frozen=True)
class Level:
    """The solution at one time. `velocity - grad potential` is solenoidal; no potential means zero."""

    time: float
    velocity: Tensor
    pressure: Tensor
    scalar: Tensor | None = None
    potential: Tensor | None = None


@dataclass(frozen=True)
class Stage:
    """One field y in one step: at `time`, dy/dt is `rate * y + past`, and `extrapolated` estimates y."""

    time: float
    rate: float
    past: Tensor
    extrapolated: Tensor


class Problem(Protocol):
    """The four solves that a discretisation in space gives to the splitting."""

    def momentum(self, velocity: Stage, pressure: Tensor, scalar: Tensor | None) -> Tensor:
        """Solve for the new velocity, with the given pressure and scalar."""

    def potential(self, velocity: Tensor) -> Tensor:
        """Solve `div grad potential = div velocity`."""

    def viscous_pressure(self, velocity: Tensor) -> Tensor:
        """Project `viscosity * div velocity` onto the pressure space. Only the rotational form calls this."""

    def transport(self, scalar: Stage, velocity: Tensor) -> Tensor:
        """Solve for the new scalar, carried by the new velocity. Only called if there is a scalar."""


class PressureCorrection:
    """Advances a problem from `start`: the first step is BDF1 and all later ones are BDF2.

    `levels` is the whole history, newest first.
    """

    def __init__(self, problem: Problem, start: Level, *, rotational: bool = True) -> None:
        self.problem = problem
        self.rotational = rotational
        self.levels: tuple[Level, ...] = (start,)

    def advance(self, time: float) -> Level:
        """Take one step to `time`. If a solve raises, the history stays as it was."""
        new = corrected(self.problem, self.levels, extrapolated(self.levels, time), rotational=self.rotational)
        self.levels = (new, self.levels[0])
        return new


def extrapolated(levels: Sequence[Level], time: float) -> Level:
    """What the `levels`, newest first, say of a later `time`. The pressure is the newest level's."""
    if not time > levels[0].time:
        raise ValueError(f"a step must go forward in time, not from {levels[0].time} to {time}")
    weights = extrapolation_weights(time, [level.time for level in levels])
    scalars = [level.scalar for level in levels if level.scalar is not None]
    velocity = combine(weights, [level.velocity for level in levels])
    return Level(time, velocity, levels[0].pressure, combine(weights, scalars) if scalars else None)


def corrected(problem: Problem, levels: Sequence[Level], estimate: Level, *, rotational: bool = True) -> Level:
    """One pass of the splitting from `levels`, which takes all that it treats explicitly from an `estimate`.

    A level that is its own estimate solves the coupled BDF equations.
    """
    time = estimate.time
    rate, *weights = bdf_weights(time, [level.time for level in levels])
    # The backward difference is one of solenoidal velocities. Their gradient parts join the pressure, which
    # at a constant step gives the thesis' p + 4/3 phi[n-1] - 1/3 phi[n-2], with phi = rate * potential.
    potentials = [torch.zeros_like(estimate.pressure) if old.potential is None else old.potential for old in levels]
    predicted = estimate.pressure - combine(weights, potentials)

    past = combine(weights, [level.velocity for level in levels])
    velocity = problem.momentum(Stage(time, rate, past, estimate.velocity), predicted, estimate.scalar)
    potential = problem.potential(velocity)
    pressure = estimate.pressure + rate * potential
    if rotational:
        pressure = pressure - problem.viscous_pressure(velocity)
    scalar = None
    if estimate.scalar is not None:
        past = combine(weights, [level.scalar for level in levels if level.scalar is not None])
        scalar = problem.transport(Stage(time, rate, past, estimate.scalar), velocity)
    return Level(time, velocity, pressure, scalar, potential)
