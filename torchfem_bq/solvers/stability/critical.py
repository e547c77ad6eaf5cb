"""The value of a parameter at which a steady state loses its stability."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from torchfem_bq.base.context import set_to
from torchfem_bq.base.exceptions import InputError, SolveError
from torchfem_bq.expressions.coefficient import TRACING
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.solvers.stability.branch import Branch, BranchEnd
from torchfem_bq.solvers.stability.leading import Spectrum, leading, overlap
from torchfem_bq.solvers.stability.pencil import Pencil, Ritz

# A mode that grows more slowly than this, against the rate of diffusion, may be a mere shift along a periodic axis.
_NEUTRAL = 1e-3
_REACH = 14  # doublings or halvings of the parameter
_OCTAVE = math.log(2)  # the change in the place when the parameter doubles
_ALIKE = 0.3  # the least overlap of a mode with itself at a nearby place
_APART = 0.01  # from the root, of the nearest places at which the growth rate is taken
_NEAREST = 1e-5  # the least that this distance may shrink to
_CURVATURE = 0.2  # the change in the growth rate's slope between those places, above which they must be nearer
_SAME = 0.97  # the overlap at which no other mode can be alike
_BEFORE = 1e-3  # from a fold, where its eigenvalue is some 30 times that at the end of the branch
_FOLD = 0.02  # of the fastest rate: the most that is left of the eigenvalue which vanishes at a fold


@set_to(TRACING, False)
def critical_spectrum(
    model_at: Callable[[float], Model],
    guess: float,
    start: Solution | None,
    count: int,
    callback: Callable[[float, complex], object] | None,
    wavenumber: float | None,
) -> Spectrum:
    """That of `model_at(value)` at the critical value near `guess`, where its leading mode starts to grow.

    The steady state is followed from the one nearest to `start`, and a fold at which it ends is critical too. The value
    keeps the sign of `guess`. `callback` is told each value that is tried, and the eigenvalue there.
    """
    if not math.isfinite(guess) or guess == 0:
        raise InputError(f"the search goes by factors, so it cannot start from {guess}")
    search = _Search(model_at, guess, start, callback, wavenumber)
    stop = search.first_stop()
    for _ in range(8):
        pencil = search.pencil(stop.place)
        values = leading(pencil, count)
        ritz = values[0]
        vanishes = stop.fold and abs(ritz.value) < _FOLD * pencil.fastest
        if vanishes or ritz.value.real < max(_NEUTRAL * pencil.slowest, stop.gain / 10):
            return Spectrum(pencil, values, search.value(stop.place), bool(vanishes))
        stop = search.stop_from(stop.place, ritz, -stop.fold)
    raise SolveError(
        f"one mode after another is unstable near {search.value(stop.place):.6g}: start from a stable value"
    )


@dataclass(frozen=True)
class _Stop:
    """A `place` where a mode is neutral. It has the growth rate `gain` just beside that.

    At a `fold`, that is the direction in which the branch does not go on: +1 or -1.
    """

    place: float
    gain: float = 0.0
    fold: float = 0.0


class _Search:
    """A `place` is the logarithm of the parameter over the guess."""

    def __init__(
        self,
        model_at: Callable[[float], Model],
        guess: float,
        start: Solution | None,
        callback: Callable[[float, complex], object] | None,
        wavenumber: float | None,
    ) -> None:
        self._guess = guess
        self._tell = callback or (lambda value, eigenvalue: None)
        self._branch = Branch(lambda place: model_at(self.value(place)), start)
        self._wavenumber = wavenumber

    def pencil(self, place: float) -> Pencil:
        return self._branch.pencil(place).waving(self._wavenumber)

    def value(self, place: float) -> float:
        return self._guess * math.exp(place)

    def first_stop(self) -> _Stop:
        """The search first goes the way in which the leading mode fades more slowly, until one grows."""

        @cache
        def first(place: float) -> tuple[Ritz, bool]:
            pencil = self.pencil(place)
            values = leading(pencil, 3, repeated=False)
            least = _NEUTRAL * pencil.slowest
            ritz = next((ritz for ritz in values if abs(ritz.value) > least), values[0])
            self._tell(self.value(place), ritz.value)
            return ritz, ritz.value.real > least

        at_guess, growing = first(0.0)
        if growing:
            return self.stop_from(0.0, at_guess)
        try:
            above, _ = first(_OCTAVE / 2)
            upward = above.value.real > at_guess.value.real - 1e-3 * abs(at_guess.value)
        except (InputError, SolveError) as error:
            if fold := self._fold(error):
                return fold
            upward = False
        ends = [0.0]
        for step in (_OCTAVE, -_OCTAVE) if upward else (-_OCTAVE, _OCTAVE):
            for place in step * np.array([0.5, *range(1, _REACH + 1)]):
                try:
                    ritz, growing = first(place)
                except (InputError, SolveError) as error:
                    if fold := self._fold(error):
                        return fold
                    break
                if growing:
                    return self.stop_from(place, ritz)
                ends.append(place)
        low, high = sorted(map(self.value, (min(ends), max(ends))))
        raise SolveError(f"the steady state is stable as far as it could be followed, from {low:.6g} to {high:.6g}")

    def stop_from(self, place: float, ritz: Ritz, direction: float = 0.0) -> _Stop:
        """Where a growing mode stops growing, or its branch folds. By default the `direction` is downhill."""
        try:
            return self._crossing(place, ritz, direction)
        except BranchEnd as end:
            if fold := self._fold(end):
                return fold
            raise SolveError(
                f"the steady state cannot be followed beyond {self.value(end.place):.6g}: it does not change smoothly "
                "with the parameter there, or the mesh is too coarse for it"
            ) from None

    def _fold(self, end: Exception) -> _Stop | None:
        """None unless an eigenvalue vanishes at the end of a branch. That of a shift is next to zero before it too."""
        if not isinstance(end, BranchEnd):
            return None

        def least(pencil: Pencil) -> list[complex]:
            values = pencil.near(_FOLD * pencil.fastest)
            return sorted((ritz.value for ritz in values if ritz.vector is not None), key=abs)

        before = least(self.pencil(end.place - end.direction * _BEFORE))
        pencil = self.pencil(end.place)
        pairs = zip(least(pencil), map(abs, before))
        vanishing = [value for value, size in pairs if size > max(5 * abs(value), _NEUTRAL * pencil.slowest)]
        if not vanishing:
            return None
        self._tell(self.value(end.place), vanishing[0])
        return _Stop(end.place, fold=end.direction)

    def _crossing(self, place: float, ritz: Ritz, direction: float) -> _Stop:
        """The mode is followed by its shape."""
        modes = {place: ritz}

        def growth(place: float) -> float:
            if place not in modes:
                last = modes[min(modes, key=lambda other: abs(other - place))]
                pencil = self.pencil(place)
                assert last.vector is not None
                if len(last.vector) != pencil.size:
                    raise InputError("the parameter changes the number of unknowns, so no mode can be followed")
                if (found := followed(pencil, last)) is None:
                    raise SolveError(f"the leading mode was lost at {self.value(place):.6g}: start nearer to its onset")
                modes[place] = found
                self._tell(self.value(place), modes[place].value)
            return modes[place].value.real

        if not direction:
            direction = 1 if growth(place + 0.05) < growth(place) else -1
        step = 0.05 * direction
        for _ in range(4 * _REACH):
            if growth(place + step) <= 0:
                root = _root(growth, place, place + step)
                beside = min(modes, key=lambda other: abs(abs(other - root) - _APART))
                return _Stop(root, abs(growth(beside)))
            fall = growth(place) - growth(place + step)
            place = place + step
            # A little past where the secant meets zero, so that the next place brackets the root.
            ahead = growth(place) / fall * abs(step) + 2 * _APART if fall > 0 else _OCTAVE
            step = math.copysign(min(ahead, _OCTAVE / 2), step)
        raise SolveError(f"the leading mode still grows at {self.value(place):.6g}")


def followed(pencil: Pencil, last: Ritz) -> Ritz | None:
    """The leading eigenvalue whose modes are like the `last` one. A repeated eigenvalue's modes may be any mixture."""
    shift = complex(max(last.value.real, 0) + 0.1 * pencil.scale(last.value), last.value.imag)
    candidates: list[Ritz] = []

    def alike(values: list[Ritz], least: float) -> list[Ritz]:
        assert last.vector is not None
        converged = [ritz for ritz in values if ritz.vector is not None]
        return [ritz for ritz in converged if overlap(last.vector, ritz.value, converged, pencil) > least]

    for steps, start in ((20, last.vector), (80, last.vector), (80, None)):
        values = pencil.near(shift, steps, start, enough=lambda values: bool(alike(values, _SAME)))
        candidates += alike(values, _ALIKE)
        found = max(candidates, key=lambda ritz: ritz.value.real, default=None)
        if found and abs(found.value - shift) < 3 * min(abs(ritz.value - shift) for ritz in values):
            break
    return found


def _root(function: Callable[[float], float], first: float, second: float) -> float:
    """Between two places with opposite signs. The last digits come from a cubic through places around the root.

    At the root itself the Jacobian is singular, and the least asymmetry of the mesh sets the mode going.
    """
    apart = _APART
    for attempt in range(30):
        root = first - function(first) * (second - first) / (function(second) - function(first))
        if attempt % 3 == 2:  # The secant creeps where the function bends.
            root = (first + second) / 2
        if function(root - apart) * function(root + apart) > 0:
            near = min(root - apart, root + apart, key=lambda place: abs(function(place)))
            first, second = near, first if function(first) * function(near) <= 0 else second
            continue
        offsets = apart * np.array([-2, -1, 1, 2])
        values = np.array([function(root + offset) for offset in offsets])
        slopes = np.diff(values) / np.diff(offsets)
        if np.ptp(slopes) <= _CURVATURE * np.abs(slopes).min():
            zeros = np.polynomial.Polynomial.fit(offsets, values, 3).roots()
            return root + float(zeros[np.abs(zeros).argmin()].real)
        # A per cent of a temperature in kelvin is a long way.
        first, second = root - apart, root + apart
        if (apart := apart / 5) < _NEAREST:
            break
    raise SolveError("the growth rate jumps, so the steady state does not change smoothly with the parameter")
