"""The BDF2 pressure correction for at most one scalar, whose solves take and return plain tensors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

from timestepping.history import Bdf, Stage, TimeLevel
from timestepping.splitting import Splitting


@dataclass(frozen=True)
class Level:
    """The solution at one time, for a `PressureCorrection`.

    Args:
        time: Its time.
        velocity: Any tensor, as are the other fields.
        pressure: The pressure.
        scalar: The transported scalar, if there is one.
        potential: `velocity - grad potential` has no divergence. None stands for zero.

    Examples:
        >>> Level(0.0, torch.zeros(3), torch.zeros(1)).scalar is None
        True
    """

    time: float
    velocity: Tensor
    pressure: Tensor
    scalar: Tensor | None = None
    potential: Tensor | None = None


class Problem(Protocol):
    """The four solves that a discretisation in space gives to a `PressureCorrection`.

    Examples:
        See `PressureCorrection`.
    """

    def momentum(self, velocity: Stage, pressure: Tensor, scalar: Tensor | None) -> Tensor:
        """Solve for the new velocity, with the given pressure and scalar."""

    def potential(self, velocity: Tensor) -> Tensor:
        """Solve `div grad potential = div velocity`."""

    def viscous_pressure(self, velocity: Tensor) -> Tensor:
        """Project `viscosity * div velocity` onto the pressure space. Only the rotational form calls this."""

    def transport(self, scalar: Stage, velocity: Tensor) -> Tensor:
        """Solve for the new scalar, carried by the new velocity. Only called if there is a scalar."""


class PressureCorrection:
    """Advances a `Problem`. The first step is BDF1, and all later ones are BDF2.

    Args:
        problem: The solves.
        start: The first level.
        rotational: False gives the standard form, which leaves out the viscous pressure.

    Attributes:
        levels: The history, newest first.

    Examples:
        du/dt + u = 0, where there is no constraint:

        >>> class Decay:
        ...     def momentum(self, velocity, pressure, scalar):
        ...         return -velocity.past / (velocity.rate + 1)
        ...     def potential(self, velocity):
        ...         return torch.tensor(0.0)
        >>> scheme = PressureCorrection(Decay(), Level(0.0, torch.tensor(1.0), torch.tensor(0.0)), rotational=False)
        >>> for step in range(1, 101):
        ...     level = scheme.advance(step / 100)
        >>> round(float(level.velocity), 3)
        0.368
    """

    def __init__(self, problem: Problem, start: Level, *, rotational: bool = True) -> None:
        self.problem = problem
        self.rotational = rotational
        self.levels: tuple[Level, ...] = (start,)

    def advance(self, time: float) -> Level:
        """Take one step to `time`, and return the new level. If a solve raises, the history stays as it was."""
        history = Bdf(tuple(map(_with_named_scalar, self.levels)))
        splitting = Splitting(history, self.rotational)
        new = splitting.solve(_Adapter(self.problem), history.extrapolated(time)).level
        level = Level(time, new.velocity, new.pressure, new.scalars.get("scalar"), new.potential)
        self.levels = (level, self.levels[0])
        return level


def _with_named_scalar(level: Level) -> TimeLevel:
    scalars = {} if level.scalar is None else {"scalar": level.scalar}
    return TimeLevel(level.time, level.velocity, level.pressure, scalars, level.potential)


class _Solved(NamedTuple):
    solution: Tensor


@dataclass(frozen=True)
class _Adapter:
    """A `Problem` as a `SplitProblem`."""

    problem: Problem

    def momentum(self, stage: Stage, pressure: Tensor, scalars: Mapping[str, Tensor]) -> _Solved:
        return _Solved(self.problem.momentum(stage, pressure, scalars.get("scalar")))

    def potential(self, momentum: _Solved) -> Tensor:
        return self.problem.potential(momentum.solution)

    def viscous_pressure(self, momentum: _Solved, potential: Tensor) -> Tensor:
        return self.problem.viscous_pressure(momentum.solution)

    def transport(
        self, name: str, stage: Stage, momentum: _Solved, potential: Tensor, scalars: Mapping[str, Tensor]
    ) -> _Solved:
        return _Solved(self.problem.transport(stage, momentum.solution))
