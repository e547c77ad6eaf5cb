"""A sweep over the wavenumber, for the one at which a flow is least stable."""

import math
from collections.abc import Callable, Sequence

from scipy.optimize import minimize_scalar

from torchfem_bq.base.exceptions import SolveError, notice
from torchfem_bq.solvers.stability.critical import followed
from torchfem_bq.solvers.stability.leading import Spectrum

_ACCURACY = 1e-3  # of the wavenumber
_SETTLED = 0.03  # a change in it, which leaves an error of about its square
_MOST_ROUNDS = 4


def least_stable(
    spectrum_at: Callable[[float], Spectrum],
    margin: Callable[[Spectrum], float],
    wavenumbers: Sequence[float],
    are_whole: bool,
) -> tuple[Spectrum, dict[str, list[float]]]:
    """The spectrum with the least `margin` to instability, and the columns of all wavenumbers that were tried.

    Unless they `are_whole`, it is sought between the given `wavenumbers` too. One at which no result is found gets NaN.
    """
    rows: dict[float, tuple[float, float, float]] = {}
    errors: list[SolveError] = []
    best: tuple[float, Spectrum] | None = None

    def try_at(wavenumber: float) -> None:
        nonlocal best
        try:
            spectrum = spectrum_at(wavenumber)
        except SolveError as error:
            errors.append(error)
            notice(f"the wavenumber {wavenumber:g} has no result, since {error}")
            rows[wavenumber] = (math.nan,) * 3
            return
        leader = spectrum.values[0].value
        rows[wavenumber] = math.nan if spectrum.critical is None else spectrum.critical, leader.real, leader.imag
        if best is None or margin(spectrum) < best[0]:
            best = margin(spectrum), spectrum

    given = sorted(set(wavenumbers))
    for wavenumber in given:
        try_at(wavenumber)
    if best is None:
        raise errors[0]
    chosen = best[1].pencil.wavenumber
    place = given.index(chosen)
    if chosen and place in (0, len(given) - 1):
        notice(f"the least stable wavenumber, {chosen:g}, is at an end of those given: one beyond may be less stable")
    elif chosen and not are_whole:
        # At the lowest point of a neutral curve, no other wavenumber grows faster.
        for _ in range(_MOST_ROUNDS):
            last = best[1]
            try_at(fastest := _fastest(last, given[place - 1], given[place + 1]))
            if best[1] is last or not last.critical or abs(fastest / last.pencil.wavenumber - 1) < _SETTLED:
                break
    columns = zip(*((wavenumber, *rows[wavenumber]) for wavenumber in sorted(rows)))
    names = "wavenumber", "critical", "growth_rate", "frequency"
    return best[1], {name: list(map(float, column)) for name, column in zip(names, columns)}


def _fastest(spectrum: Spectrum, low: float, high: float) -> float:
    """The wavenumber between two others at which the leading mode grows fastest, in the same steady state."""
    pencil = spectrum.pencil

    def decay(wavenumber: float) -> float:
        ritz = followed(pencil.waving(wavenumber), spectrum.values[0])
        return pencil.fastest if ritz is None else -ritz.value.real

    options = {"xatol": _ACCURACY * abs(pencil.wavenumber)}
    return float(minimize_scalar(decay, bounds=(low, high), method="bounded", options=options).x)
