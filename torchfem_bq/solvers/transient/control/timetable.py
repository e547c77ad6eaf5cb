"""What the data will do: when they jump, how long a step may be to follow them, and whether they have settled."""

import math
from collections.abc import Sequence

import numpy as np

from torchfem_bq.mesh.reference import Array
from torchfem_bq.replay.functions import interrupting
from torchfem_bq.solvers.transient.control.signals import Effect, Signal

_SAMPLES = 1000  # times at which the data are sampled first. A pulse between two of them can go unseen.
_MOST_SAMPLES = 10_000  # beyond which a timetable covers a shorter time
_FINE = 0.02  # the change between two samples above which there is another in between, relative to the data's size
_CHANGE = 0.1  # the same for one step
_NEAR = 1e6  # times the resolution: a corner that is nearer than this to another stop counts as that
_GOLDEN = (math.sqrt(5) - 1) / 2


class Timetable:
    """From `begin` to `reach`, which is `end` unless the data change too often for that.

    In a step that it allows, the data depart from a straight line by no more than `tolerance` of their size.
    `sizes` has the largest of these for each effect of a signal.
    """

    _times: Array
    _values: list[Array]
    _corners: Array

    def __init__(self, signals: Sequence[Signal], begin: float, end: float, tolerance: float) -> None:
        self.begin = begin
        self.end = self.reach = end
        self._signals = signals
        self._resolution = 4 * math.ulp(max(abs(begin), abs(end)))
        while not self._sample():
            self.reach = begin + (self.reach - begin) / 8
        self.sizes: dict[Effect, float] = {}
        for signal, values in zip(signals, self._values):
            if signal.effect:
                self.sizes[signal.effect] = max(self.sizes.get(signal.effect, 0.0), signal.scale(values))
        times = self._times
        changes = self._variations(self._values)
        jumping = changes > _FINE
        self._jumps = times[:-1][jumping]

        stops = np.concatenate([[-math.inf], self._jumps, [self.reach]])
        after = np.searchsorted(stops, self._corners).clip(1, len(stops) - 1)
        gaps = np.minimum(stops[after] - self._corners, self._corners - stops[after - 1])
        self._corners = self._corners[gaps > _NEAR * self._resolution]

        # The share of a step that each interval takes up, by the data's change and by their curvature.
        widths = np.diff(times)
        slopes = [np.diff(values, axis=0) / widths[:, None] * ~jumping[:, None] for values in self._values]
        curvatures = self._variations(slopes) / (widths[1:] + widths[:-1]) * 2
        curvatures = np.minimum(np.append(curvatures[:1], curvatures), np.append(curvatures, curvatures[-1:]))
        shares = np.maximum(changes / _CHANGE, widths * np.sqrt(curvatures / (8 * tolerance))) * ~jumping
        self._progress = np.append(0, shares.cumsum())

    @interrupting
    def longest_step(self, time: float) -> float:
        goal = np.interp(time, self._times, self._progress) + 1
        if goal >= self._progress[-1]:
            return math.inf if self.reach == self.end else max(self.reach - time, (self.reach - self.begin) / 8)
        return float(np.interp(goal, self._progress, self._times)) - time

    @interrupting
    def next_jump(self, time: float) -> float:
        """The last moment before the data next jump."""
        later = self._jumps[self._jumps > time + self._resolution]
        return float(later[0]) if len(later) else math.inf

    def next_corner(self, time: float) -> float:
        """The next time at which a table has a corner, unless the data jump there."""
        return self._corner_after(time) if len(self._corners) else math.inf

    @interrupting
    def _corner_after(self, time: float) -> float:
        place = np.searchsorted(self._corners, time + _NEAR * self._resolution)
        return float(self._corners[place]) if place < len(self._corners) else math.inf

    @interrupting
    def jumps_at(self, time: float) -> bool:
        return bool((np.abs(self._jumps - time) <= 2 * self._resolution).any())

    def rounded(self, jump: float) -> float:
        """The time of a jump as the user wrote it."""
        tidy = float(f"{jump:.12g}")
        return tidy if abs(tidy - jump) <= 2 * self._resolution else jump

    @interrupting
    def change_after(self, time: float) -> float:
        """How far the data will yet move from their present values, relative to their size."""
        if self.reach < self.end:
            return math.inf
        now = max(int(np.searchsorted(self._times, time, side="right")) - 1, 0)
        return float(self._distances([values[now:] - values[now] for values in self._values]).max())

    def _sample(self) -> bool:
        """Sample the data, and bisect where they change fast. False if that takes too many samples."""
        # The samples are uneven, so that no periodic data can hide between them.
        count = _SAMPLES // 4 if any(signal.coefficient.calls_python for signal in self._signals) else _SAMPLES
        inner = np.arange(1, count) + (np.arange(1, count) ** 2 * _GOLDEN % 1 - 0.5) / 2
        formulas = [formula for signal in self._signals for formula in signal.coefficient.formulas]
        self._corners = np.unique([time for formula in formulas for time in formula.corners(self.begin, self.reach)])
        self._times = new = np.unique(
            [self.begin, *(self.begin + inner / count * (self.reach - self.begin)), *self._corners, self.reach]
        )
        self._values = [signal(new) for signal in self._signals]
        while len(self._times) <= _MOST_SAMPLES:
            times = self._times
            self._scales = [signal.scale(values) or 1.0 for signal, values in zip(self._signals, self._values)]
            rough = self._variations(self._values) > _FINE
            for signal in self._signals:
                rough |= np.diff(signal.switches(times), axis=0).any(1)
            (places,) = np.nonzero(rough & (np.diff(times) > self._resolution))
            if not len(places):
                return True
            new = (times[places] + times[places + 1]) / 2
            self._times = np.insert(times, places + 1, new)
            self._values = [
                np.insert(old, places + 1, signal(new), 0) for signal, old in zip(self._signals, self._values)
            ]
        return False

    def _variations(self, series: list[Array]) -> Array:
        """The `_distances` from each time to the next."""
        return self._distances([np.diff(values, axis=0) for values in series])

    def _distances(self, differences: list[Array]) -> Array:
        """At each time, the largest of the signals' differences, relative to their scales."""
        return np.max([np.abs(each).mean(1) / scale for each, scale in zip(differences, self._scales)], axis=0)
