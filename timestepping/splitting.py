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
        problem, levels, last = self.problem, self.levels, self.levels[0]
        if not time > last.time:
            raise ValueError(f"a step must go forward in time, not from {last.time} to {time}")
        times = [level.time for level in levels]
        rate, *weights = bdf_weights(time, times)
        forecast = extrapolation_weights(time, times)

        def stage(values: Sequence[Tensor]) -> Stage:
            return Stage(time, rate, combine(weights, values), combine(forecast, values))

        scalars = [level.scalar for level in levels if level.scalar is not None]
        scalar = stage(scalars) if scalars else None
        # The backward difference is one of solenoidal velocities. Their gradient parts join the pressure, which
        # at a constant step gives the thesis' p + 4/3 phi[n-1] - 1/3 phi[n-2], with phi = rate * potential.
        potentials = [torch.zeros_like(last.pressure) if old.potential is None else old.potential for old in levels]
        predicted = last.pressure - combine(weights, potentials)

        velocity = problem.momentum(
            stage([level.velocity for level in levels]), predicted, scalar.extrapolated if scalar else None
        )
        potential = problem.potential(velocity)
        pressure = last.pressure + rate * potential
        if self.rotational:
            pressure = pressure - problem.viscous_pressure(velocity)
        new = Level(time, velocity, pressure, problem.transport(scalar, velocity) if scalar else None, potential)

        self.levels = (new, last)
        return new
