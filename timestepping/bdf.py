"""Weights of backward differences and of extrapolation, for any spacing of the time levels."""

from collections.abc import Sequence
from math import prod

from torch import Tensor


def extrapolation_weights(time: float, past: Sequence[float]) -> list[float]:
    """Weights that give the value at `time` of the polynomial through values at the `past` times."""
    return [prod((time - s) / (t - s) for j, s in enumerate(past) if j != i) for i, t in enumerate(past)]


def bdf_weights(time: float, past: Sequence[float]) -> list[float]:
    """Weights of the values at `time` and at the `past` times in the derivative at `time`.

    The order is the number of past times: two at distance dt give 3/(2 dt), -2/dt and 1/(2 dt).
    """
    earlier = [weight / (t - time) for weight, t in zip(extrapolation_weights(time, past), past)]
    return [-sum(earlier), *earlier]


def combine(weights: Sequence[float], values: Sequence[Tensor]) -> Tensor:
    """The weighted sum of the values."""
    total = weights[0] * values[0]
    for weight, value in zip(weights[1:], values[1:], strict=True):
        total = total.add(value, alpha=weight)
    return total
