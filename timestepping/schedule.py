"""Output times, and steps that land on them without slivers."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from timestepping.arithmetic import chosen, larger, log10, smaller

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Every:
    """A schedule: the whole multiples of a time.

    Args:
        interval: That time.

    Examples:
        >>> Every(0.5).after(0.7), Every(0.5).due(0.4, 0.6)
        (1.0, True)
    """

    interval: float

    def __post_init__(self) -> None:
        if not 0 < self.interval < math.inf:
            raise ValueError(f"an interval must be positive and finite, not {self.interval}")

    def after(self, time: float) -> float:
        """The first scheduled time later than `time`."""
        if self._is_dense(time):
            return math.nextafter(time, math.inf)
        return _tidy((self._passed(time) + 1) * self.interval)

    def due(self, previous: float, time: float) -> bool:
        """Whether a step from `previous` to `time` reached or passed a scheduled time."""
        if self._is_dense(previous) or self._is_dense(time):
            return time > previous
        return self._passed(time) > self._passed(previous)

    def _is_dense(self, time: float) -> bool:
        """Whether the scheduled times lie closer together than the floating-point numbers do there."""
        return self.interval < 1e-15 * abs(time) and self.interval < math.ulp(time)

    def _passed(self, time: float) -> int:
        return math.floor(time / self.interval + _ROUNDING)


def next_time(time: float, step: float, end: float, schedules: Iterable[Every] = ()) -> float:
    """Where the next step ends: the way to the next scheduled time, or to `end`, is cut into equal steps.

    No step is longer than `step` or shorter than half of it, unless `end` itself is nearer than that. So a
    scheduled time within half a step of `time` or of `end` is not aimed at, nor is a schedule finer than the
    step: these fall due on the step that passes them.

    Args:
        time: The present time.
        step: The longest step.
        end: The time at which the run ends.
        schedules: Those whose times the steps should land on.

    Examples:
        >>> next_time(0, 0.3, end=10, schedules=[Every(0.5)])
        0.25
    """
    stops = [s.after(time + step / 2) for s in schedules if s.interval >= step * (1 - _ROUNDING)]
    stop = smaller(end, *(stop for stop in stops if stop <= end - step / 2))
    if step <= 0 or abs((stop - time) / step) == math.inf:  # Such steps cannot be counted.
        return time + step
    steps = math.ceil((stop - time) / step * (1 - _ROUNDING))
    is_shortened = abs((stop - time) / step - steps) > _ROUNDING * steps
    shortened = time + (stop - time) / larger(steps, 1)
    # Where the step fits, the times do not depend on the stops, so a run that is extended repeats a longer one exactly.
    count = round(time / step)
    whole = _tidy(chosen(abs(time / step - count) < 1e-6, (count + 1) * step, time + step))
    return chosen(steps <= 1, stop, chosen(is_shortened, shortened, whole))


def _tidy(time: float) -> float:
    """0.3 for 3 * 0.1, which is how a user would write it as an end time."""
    if not 1e-290 < abs(time) < 1e15:
        return time
    scale = 10.0 ** (14 - math.floor(log10(abs(time))))
    return round(time * scale) / scale
