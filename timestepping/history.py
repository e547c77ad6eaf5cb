"""Backward differences of any order, over a history of time levels with any number of scalars."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from torch import Tensor

from timestepping.bdf import bdf_weights, combine, extrapolation_weights


@dataclass(frozen=True)
class TimeLevel:
    """The solution at one time.

    Args:
        time: Its time.
        velocity: Any tensor, as are the other fields.
        pressure: The pressure.
        scalars: The transported scalars, by name.
        potential: `velocity - grad potential` has no divergence. None stands for zero.

    Examples:
        >>> level = TimeLevel(0.0, torch.zeros(3), torch.zeros(1), {"salt": torch.ones(3)})
        >>> list(level.evolving)
        ['velocity', 'salt']
    """

    time: float
    velocity: Tensor
    pressure: Tensor
    scalars: Mapping[str, Tensor] = field(default_factory=dict)
    potential: Tensor | None = None

    @property
    def evolving(self) -> dict[str, Tensor]:
        """The fields that have a time derivative, by name."""
        return {"velocity": self.velocity, **self.scalars}


@dataclass(frozen=True)
class Stage:
    """One field y in one step.

    Args:
        time: That of the new level.
        rate: The time derivative of y there is `rate * y + past`.
        past: The earlier levels' share of that derivative.
        extrapolated: An estimate of the new y.

    Examples:
        The implicit step of dy/dt = -y:

        >>> stage = Stage(time=0.25, rate=4.0, past=torch.tensor(-4.0), extrapolated=torch.tensor(1.0))
        >>> -stage.past / (stage.rate + 1)
        tensor(0.8000)
    """

    time: float
    rate: float
    past: Tensor
    extrapolated: Tensor


@dataclass(frozen=True)
class Bdf:
    """The backward differentiation formula, with its history. It never changes: a step gives a new one.

    Args:
        levels: The history, newest first. With fewer than `order` levels, a step has a lower order.
        order: The number of levels that are kept.

    Examples:
        >>> bdf = Bdf((TimeLevel(0.0, torch.tensor(0.0), torch.tensor(0.0)),), order=3)
        >>> for time in (1.0, 2.0, 3.0):
        ...     bdf = bdf.advanced(TimeLevel(time, torch.tensor(time**2), torch.tensor(0.0)))
        >>> len(bdf.levels), bdf.extrapolated(4.0).velocity
        (3, tensor(16.))
    """

    levels: tuple[TimeLevel, ...]
    order: int = 2

    def advanced(self, level: TimeLevel) -> "Bdf":
        """The formula after a step to `level`."""
        return replace(self, levels=(level, *self.levels[: self.order - 1]))

    def restarted(self) -> "Bdf":
        """The formula with its newest level alone, as after a jump in the data."""
        return replace(self, levels=self.levels[:1])

    def extrapolated(self, time: float) -> TimeLevel:
        """What the history says of a later `time`. The pressure is that of the newest level."""
        newest = self.levels[0]
        if not time > newest.time:
            raise ValueError(f"a step must go forward in time, not from {newest.time} to {time}")
        weights = extrapolation_weights(time, self._times)
        scalars = {name: self._combined(weights, name) for name in newest.scalars}
        return TimeLevel(time, self._combined(weights, "velocity"), newest.pressure, scalars)

    def stage(self, name: str, estimate: TimeLevel) -> Stage:
        """The stage of the field `name`, in the step to the time of an `estimate` of the new level."""
        rate, *weights = bdf_weights(estimate.time, self._times)
        return Stage(estimate.time, rate, self._combined(weights, name), estimate.evolving[name])

    def past_potential(self, time: float) -> Tensor:
        """The earlier levels' share of the potential's derivative at `time`.

        The backward difference is one of velocities without divergence, so their gradient parts join the pressure.
        """
        _, *weights = bdf_weights(time, self._times)
        zero = self.levels[0].pressure.new_zeros(self.levels[0].pressure.shape)
        return combine(weights, [zero if level.potential is None else level.potential for level in self.levels])

    @property
    def _times(self) -> list[float]:
        return [level.time for level in self.levels]

    def _combined(self, weights: list[float], name: str) -> Tensor:
        return combine(weights, [level.evolving[name] for level in self.levels])
