"""The error of a result, from its values on finer and finer meshes."""

import math
from collections.abc import Sequence
from typing import NamedTuple


class Sample(NamedTuple):
    spacing: float
    value: float
    sampling: float = 0.0


class Estimate(NamedTuple):
    error: float
    order: float | None
    is_asymptotic: bool
    is_stalled: bool = False
    is_sampled: bool = False


def estimate(samples: Sequence[Sample], formal: float, noise: float) -> Estimate:
    if len(samples) < 2:
        return Estimate(math.inf, None, False)
    change = abs(samples[-1].value - samples[-2].value)
    return Estimate(change + noise, None, True)
