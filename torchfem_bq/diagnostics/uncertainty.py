"""The error of a result, from its values on finer and finer meshes.

It is the grid convergence index (Roache 1994): a factor of safety times what Richardson's extrapolation would still
add. docs/error-bars.md has the formulas, and how often such a bar holds.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

_SAFETY = 2
_ASYMPTOTIC = 0.5  # by which an observed order must be above 0, and may be above the formal one
_UNKNOWN = 1  # the lowest order that is assumed of values which swing, and of two values
_ORDERS = (-20.0, 29.0)  # between which the observed one is sought. No bisection of them lands on 0.
_BY_CHANCE = 0.5  # of the change that the one before lets expect. Two values that are nearer may agree by chance.
_STANDARD_ERRORS = 2  # of a time mean, in its bar
_STALLED = 0.7  # the share that the changes keep over two levels, if they do not settle


class Sample(NamedTuple):
    """A `value` on a mesh with some `spacing`. A time mean has a standard error of `sampling`."""

    spacing: float
    value: float
    sampling: float = 0.0


class Orders(NamedTuple):
    """An observed order counts as no less than `lowest`, and no more than `highest`. The method's own is `formal`."""

    lowest: float
    highest: float
    formal: float


class Estimate(NamedTuple):
    """That of the last sample.

    Attributes:
        error: The half-width of its bar. It is infinite for a lone sample.
        order: That which the last three samples show, if they go one way.
        is_asymptotic: Whether that order is one which the method can have, or the samples agree within their noise.
        is_stalled: Whether the changes of the last five samples have hardly shrunk.
        is_sampled: Whether the sampling error hides that of the mesh.
    """

    error: float
    order: float | None = None
    is_asymptotic: bool = False
    is_stalled: bool = False
    is_sampled: bool = False


def estimate(samples: Sequence[Sample], orders: Orders, noise: float) -> Estimate:
    """`noise` is the error that a finer mesh would leave as it is, such as that of the solves."""
    if len(samples) < 2:
        return Estimate(math.inf)
    changes = [fine.value - coarse.value for coarse, fine in pairwise(samples)]
    spacings = [each.spacing / samples[-1].spacing for each in samples[-3:]]
    sampling = _STANDARD_ERRORS * samples[-1].sampling
    scatter = _STANDARD_ERRORS * math.hypot(samples[-2].sampling, samples[-1].sampling)
    change = abs(changes[-1])

    def bar(change: float, order: float) -> float:
        return math.hypot(_SAFETY * change / (spacings[-2] ** order - 1), sampling) + noise

    if len(samples) == 2:
        return Estimate(bar(change, max(_UNKNOWN, orders.lowest)))
    before = abs(changes[-2])
    if max(before, change) <= noise:
        return Estimate(sampling + noise, is_asymptotic=True)

    order = _observed_order(spacings, change / before if before else math.inf)
    is_monotone = changes[-1] * changes[-2] > 0
    is_hidden = change <= scatter
    lowest = orders.lowest if is_monotone else max(_UNKNOWN, orders.lowest)
    assumed = orders.highest if is_hidden else min(max(order, lowest), orders.highest)
    error = bar(max(change, _BY_CHANCE * before * _contraction(spacings, orders.highest)), assumed)
    sizes = list(map(abs, changes))
    return Estimate(
        error,
        order if is_monotone and change > noise + scatter else None,
        is_asymptotic=change <= noise + scatter
        or (is_monotone and _ASYMPTOTIC <= order <= orders.formal + _ASYMPTOTIC),
        is_stalled=len(sizes) >= 4 and max(sizes[-2:]) > _STALLED * max(sizes[-4:-2]),
        is_sampled=is_hidden and error <= 2 * sampling,
    )


def _contraction(spacings: Sequence[float], order: float) -> float:
    """The second change over the first, of three values whose errors have that order."""
    coarse, medium, fine = (each**order for each in spacings)
    return (medium - fine) / (coarse - medium)


def _observed_order(spacings: Sequence[float], contraction: float) -> float:
    """By bisection, since SciPy's root finders take a second to import."""
    low, high = _ORDERS
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if _contraction(spacings, middle) > contraction else (low, middle)
    return high
