"""A sweep over the wavenumber, for the one at which a flow is least stable."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

from scipy.optimize import minimize_scalar

from torchfem_bq.base.exceptions import SolveError, notice
from torchfem_bq.solvers.stability.leading import Spectrum

_ACCURACY = 1e-3  # of the wavenumber. The value at a minimum errs by about its square.


def least_stable(
    spectrum_at: Callable[[float], Spectrum],
    margin: Callable[[Spectrum], float],
    wavenumbers: Sequence[float],
    are_whole: bool,
) -> tuple[float, dict[str, list[float]]]:
    """The wavenumber with the least `margin` to instability, and the columns of all that were tried.

    Unless they `are_whole`, it is sought between the given `wavenumbers` too. One at which no result is found gets NaN.
    """
    rows: dict[float, tuple[float, float, float]] = {}
    errors: list[SolveError] = []

    @cache
    def margin_at(wavenumber: float) -> float:
        try:
            spectrum = spectrum_at(wavenumber)
        except SolveError as error:
            errors.append(error)
            notice(f"the wavenumber {wavenumber:g} has no result, since {error}")
            rows[wavenumber] = (math.nan,) * 3
            return math.inf
        leader = spectrum.values[0].value
        rows[wavenumber] = math.nan if spectrum.critical is None else spectrum.critical, leader.real, leader.imag
        return margin(spectrum)

    given = sorted(set(wavenumbers))
    best = min(given, key=margin_at)
    if len(errors) == len(given):
        raise errors[0]
    place = given.index(best)
    if best and place in (0, len(given) - 1):
        notice(f"the least stable wavenumber, {best:g}, is at an end of those given: one beyond may be less stable")
    elif best and not are_whole:
        with suppress(ValueError):  # The curve is flat, or has no value on one side.
            minimize_scalar(margin_at, given[place - 1 : place + 2], method="brent", options={"xtol": _ACCURACY})
        best = min(rows, key=margin_at)
    columns = zip(*((wavenumber, *rows[wavenumber]) for wavenumber in sorted(rows)))
    names = "wavenumber", "critical", "growth_rate", "frequency"
    return float(best), {name: list(map(float, column)) for name, column in zip(names, columns)}
