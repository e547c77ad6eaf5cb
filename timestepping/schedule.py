"""Output times, and steps that land on them without slivers."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Every:
    """The whole multiples of `interval`."""

    interval: float

    def __post_init__(self) -> None:
        if not 0 < self.interval < math.inf:
            raise ValueError(f"an interval must be positive and finite, not {self.interval}")

    def after(self, time: float) -> float:
        """The first scheduled time later than `time`."""
        return (self._passed(time) + 1) * self.interval

    def due(self, previous: float, time: float) -> bool:
        """Whether a step from `previous` to `time` reached or passed a scheduled time."""
        return self._passed(time) > self._passed(previous)

    def _passed(self, time: float) -> int:
        return math.floor(time / self.interval + _ROUNDING)


def next_time(time: float, step: float, end: float, schedules: Iterable[Every] = ()) -> float:
    """Where the next step ends: the way to the next scheduled time, or to `end`, is cut into equal steps.

    No step is longer than `step` or shorter than half of it, unless `end` itself is nearer than that. So a
    scheduled time within half a step of `time` or of `end` is not aimed at, nor is a schedule finer than the
    step: these fall due on the step that passes them.
    """
    stops = [s.after(time + step / 2) for s in schedules if s.interval >= step * (1 - _ROUNDING)]
    stop = min([end, *(stop for stop in stops if stop <= end - step / 2)])
    steps = math.ceil((stop - time) / step * (1 - _ROUNDING))
    return stop if steps <= 1 else time + (stop - time) / steps
