"""Weights of backward differences and of extrapolation, for any spacing of the time levels."""

from collections.abc import Sequence
from math import prod

from torch import Tensor


def extrapolation_weights(time: float, past: Sequence[float]) -> list[float]:
    """Weights that give the value at `time` of the polynomial through values at the `past` times.

    Args:
        time: The time to extrapolate to.
        past: The times of the values.

    Examples:
        >>> extrapolation_weights(2, [1, 0])
        [2.0, -1.0]
    """
    return [prod((time - s) / (t - s) for j, s in enumerate(past) if j != i) for i, t in enumerate(past)]


def bdf_weights(time: float, past: Sequence[float]) -> list[float]:
    """Weights of the values at `time` and at the `past` times in the derivative at `time`.

    Args:
        time: That of the new value.
        past: The times of the earlier values. Their number is the order.

    Examples:
        >>> bdf_weights(2, [1, 0])
        [1.5, -2.0, 0.5]
    """
    earlier = [weight / (t - time) for weight, t in zip(extrapolation_weights(time, past), past)]
    return [-sum(earlier), *earlier]


def combine(weights: Sequence[float], values: Sequence[Tensor]) -> Tensor:
    """The weighted sum of the values."""
    total = weights[0] * values[0]
    for weight, value in zip(weights[1:], values[1:], strict=True):
        total = total.add(value, alpha=weight)
    return total
