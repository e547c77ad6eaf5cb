"""Time means of series, with error bars."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import trapezoid
from scipy.signal import correlate


def time_mean(times: ArrayLike, values: ArrayLike) -> tuple[float, float]:
    """The mean over time, and its standard error. Both need two samples or more.

    Successive samples are correlated, so the variance of the mean is a sum of autocovariances. The sum ends where
    they sink into noise, by the initial positive sequence of Geyer 1992.

    Args:
        times: Rising, and evenly spaced or not.
        values: The samples at those times.

    Examples:
        >>> mean, error = bq.time_mean([0, 1, 3], [2, 2, 5])
        >>> mean
        3.0
    """
    t = np.asarray(times, float)
    y = np.asarray(values, float)
    if len(t) < 2 or not np.isfinite(y).all():
        return np.nan, np.nan
    mean = float(trapezoid(y, t) / (t[-1] - t[0]))
    even = np.interp(np.linspace(t[0], t[-1], len(t)), t, y) - mean
    covariance = correlate(even, even)[len(t) - 1 :] / len(t)
    pairs = covariance[: len(t) // 2 * 2].reshape(-1, 2).sum(1)
    variance = 2 * pairs[np.logical_and.accumulate(pairs > 0)].sum() - covariance[0]
    return mean, float(np.sqrt(max(variance, covariance[0]) / len(t)))
