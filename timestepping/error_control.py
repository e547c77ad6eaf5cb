"""Steps whose length follows from an estimate of their local error."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from timestepping.arithmetic import chosen, larger, length, quotient, smaller

_STEADY = 0.02  # of a field's size, which counts as change in every step, so that a field near rest has long steps
_FADED = 1e-4  # of its largest size so far, which counts likewise, so that a decay is not followed for ever
_NOISY = 5  # times the allowed error: the noise above which an estimate says little
_SLIGHT = 1e-3  # of its scale: a field below this may be noise, or a tail, so no error in it is gross
_SAFETY = 0.7  # of the allowed error, which the next step aims at
_GROWTH = 2.0  # from one step to the next, at most. BDF2 is unstable from 1 + sqrt(2) on.
_SHORTEST = 1e-3  # of the floor. An error that is still gross in such a step is hopeless.


@dataclass(frozen=True)
class Estimate:
    """What one step did to one field. All numbers are norms of the same kind, such as root mean squares.

    Args:
        truncation: The local error of the backward differences.
        change: The difference between the new field and the last.
        size: The new field's spread about its mean, which a uniform stream or temperature does not change.
        splitting: The local error of a splitting, if no later step takes it out again.
        noise: What inexact solves and rounding may have added to the estimate.
        rounding: The share of rounding in that noise.
        scale: The size that the problem suggests for the field, also while it is at rest.

    Examples:
        >>> Estimate(truncation=3.0, change=100.0, size=1000.0, splitting=4.0).error
        5.0
    """

    truncation: float
    change: float
    size: float
    splitting: float = 0.0
    noise: float = 0.0
    rounding: float = 0.0
    scale: float = 0.0

    @property
    def error(self) -> float:
        """The whole local error."""
        return length(self.truncation, self.splitting)


class Verdict(NamedTuple):
    """Whether an attempt is `accepted`, and the `factor` on its length for the next one.

    An `abrupt` attempt has a gross error although it is short enough for any smooth motion: something jumps or blows
    up. If it is `hopeless`, much shorter steps have not helped.
    """

    accepted: bool
    factor: float
    abrupt: bool = False
    hopeless: bool = False


@dataclass(frozen=True)
class ErrorController:
    """Keeps each step's error below `tolerance` times its change, so that all errors add up to that share of the way.

    It never changes: `after` gives a new one, which remembers an accepted step.

    Args:
        tolerance: That share.
        peaks: By field, the largest size so far.
        errors: By field, the sum of all steps' errors.
        changes: By field, the sum of all steps' changes.

    Examples:
        The explicit Euler method for dy/dt = -y, whose local error is y h^2 / 2:

        >>> controller, y, time, step = ErrorController(1e-3), 1.0, 0.0, 0.5
        >>> while time < 1:
        ...     estimates = {"y": Estimate(truncation=y * step**2 / 2, change=y * step, size=y)}
        ...     verdict = controller.judge(estimates, order=1)
        ...     if verdict.accepted:
        ...         controller, y, time = controller.after(estimates), y - step * y, time + step
        ...     step *= verdict.factor
        >>> round(y, 2)
        0.37
    """

    tolerance: float
    peaks: Mapping[str, float] = field(default_factory=dict)
    errors: Mapping[str, float] = field(default_factory=dict)
    changes: Mapping[str, float] = field(default_factory=dict)

    def excess(self, estimates: Mapping[str, Estimate]) -> float:
        """The largest ratio of a field's error to what is allowed."""
        ratios = [0.0]
        for name, each in estimates.items():
            allowed = self.tolerance * (each.change + _STEADY * each.size + _FADED * self.peaks.get(name, 0.0))
            error = each.error
            # An estimate that is all noise must let the step grow, or it would hold it for ever.
            is_noisy = (each.noise > _NOISY * allowed) & (error <= allowed + each.noise)
            beyond_noise = quotient(larger(error - each.noise, 0.0), allowed, 0.0)
            plain = quotient(error, allowed + each.noise, chosen(error > 0, math.inf, 0.0))
            ratios.append(chosen(is_noisy, beyond_noise, plain))
        return larger(*ratios)

    def gross(self, estimates: Mapping[str, Estimate], shortening: float = 1.0) -> str | None:
        """The name of a field whose error in this one step is more than the whole run may have.

        That is `tolerance` times its size, or times its change if that is larger, as for a uniform field that grows.

        An estimate assumes a smooth motion, so it plays down even a jump in a step that is far shorter than the earlier
        ones. The `shortening` is that ratio of lengths, and makes up for it.
        """
        for name, each in estimates.items():
            before = larger(self.peaks.get(name, 0.0), each.size - each.change)
            size = larger(before, each.size, each.change, _SLIGHT * each.scale)
            error = larger(each.error, shortening * each.truncation)
            # In the step that a field appears in, its error is as large as itself at any length.
            if (before > each.rounding) & (error - each.noise > self.tolerance * size):
                return name
        return None

    def judge(
        self,
        estimates: Mapping[str, Estimate],
        order: int,
        *,
        least_growth: float = 0.0,
        floor: float = 0.0,
        gross: bool = False,
    ) -> Verdict:
        """The verdict on an attempt. It may have twice the allowed error, and then the next step is shorter.

        Args:
            estimates: The attempt's, by field.
            order: That of the method.
            least_growth: A step within the tolerance keeps its length unless it can grow by this factor.
            floor: The step that resolves any smooth motion, over the attempt's length. The relative error asks for less
                while a field rises from nothing, but only a gross error makes a step shorter than this.
            gross: Whether the error is gross. Such a step is never accepted.
        """
        excess = self.excess(estimates)
        factor = larger((_SAFETY / larger(excess, 1.0)) ** (1 / order), 0.1)
        at_floor = floor >= 0.9
        tolerable = (excess <= 2) | at_floor
        if gross and tolerable:
            return Verdict(False, min(factor, 0.5), abrupt=at_floor, hopeless=_SHORTEST * floor > 1)
        growth = smaller(quotient(_SAFETY, excess, math.inf) ** (1 / (order + 1)), _GROWTH)
        longer = chosen(growth >= least_growth, growth, 1.0)
        shorter = larger(factor, smaller(floor, _GROWTH))
        return Verdict(tolerable, chosen(excess <= 1, longer, shorter))

    def after(self, estimates: Mapping[str, Estimate], count: int = 1) -> "ErrorController":
        """The controller after `count` accepted steps with these estimates."""
        peaks = {}
        errors = {}
        changes = {}
        for name, each in estimates.items():
            peaks[name] = larger(self.peaks.get(name, 0.0), each.size)
            errors[name] = self.errors.get(name, 0.0) + count * larger(each.error - each.noise, 0.0)
            changes[name] = self.changes.get(name, 0.0) + count * each.change
        return replace(self, peaks=peaks, errors=errors, changes=changes)

    @property
    def total_error(self) -> float:
        """The sum of all steps' errors, relative to the field's total change or to its size, for the worst field."""
        ways = {name: max(self.changes[name], self.peaks[name]) for name in self.errors}
        return max((self.errors[name] / way for name, way in ways.items() if way), default=0.0)
