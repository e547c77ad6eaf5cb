"""The value of a parameter at which a steady state loses its stability."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from torchfem_bq.exceptions import InputError, SolveError, whole
from torchfem_bq.flow.flow import Flow, State
from torchfem_bq.solvers.stability.leading import Stability, described, leading
from torchfem_bq.solvers.stability.pencil import Pencil, Ritz

# A mode that grows more slowly than this, against the rate of diffusion, may be a mere shift along a periodic axis.
_NEUTRAL = 1e-3
_REACH = 14  # doublings or halvings of the parameter
_DOUBLE = math.log(2)


def critical_value(
    flow_at: Callable[[float], Flow],
    guess: float,
    start: State | None = None,
    *,
    count: int = 6,
    callback: Callable[[float, complex], object] | None = None,
) -> Stability:
    """The stability of `flow_at(value)` at the `critical` value near `guess` where its leading mode starts to grow.

    The steady state is followed from the one nearest to `start`. The value keeps the sign of `guess`. `callback` is
    told each value that is tried, and the eigenvalue there.
    """
    count = whole("count", count, 1, 100)
    if not math.isfinite(guess) or guess == 0:
        raise InputError(f"the search goes by factors, so it cannot start from {guess}")
    search = _Search(flow_at, guess, start, callback)
    place, ritz = search.unstable()
    for _ in range(8):
        place = search.crossing(place, ritz)
        pencil = search.pencil(place)
        values = leading(pencil, count)
        if (ritz := values[0]).value.real < _NEUTRAL * pencil.slowest:
            return replace(described(pencil, values), critical=search.value(place))
    raise SolveError(f"one mode after another is unstable near {search.value(place):.6g}: start from a stable value")


class _Search:
    """A `place` is the logarithm of the parameter over the guess."""

    def __init__(
        self,
        flow_at: Callable[[float], Flow],
        guess: float,
        start: State | None,
        callback: Callable[[float, complex], object] | None,
    ) -> None:
        self._flow_at, self._guess, self._tell = flow_at, guess, callback or (lambda value, eigenvalue: None)
        self._states = {} if start is None else {0.0: start}

    def value(self, place: float) -> float:
        return self._guess * math.exp(place)

    def pencil(self, place: float) -> Pencil:
        flow, start = self._flow_at(self.value(place)), None
        if self._states:
            near = self._states[min(self._states, key=lambda other: abs(other - place))]
            start = flow.state(velocity=near.velocity, temperature=near.temperature)
        pencil = Pencil(flow, start)
        self._states[place] = pencil.state
        return pencil

    def unstable(self) -> tuple[float, Ritz]:
        """A place with a growing mode. The search first goes the way in which the leading mode fades more slowly."""

        @cache
        def first(place: float) -> tuple[Ritz, bool]:
            pencil = self.pencil(place)
            values, least = leading(pencil, 3), _NEUTRAL * pencil.slowest
            ritz = next((ritz for ritz in values if abs(ritz.value) > least), values[0])
            self._tell(self.value(place), ritz.value)
            return ritz, ritz.value.real > least

        if first(0.0)[1]:
            return 0.0, first(0.0)[0]
        try:
            upward = first(_DOUBLE / 2)[0].value.real > first(0.0)[0].value.real - 1e-3 * abs(first(0.0)[0].value)
        except (InputError, SolveError):
            upward = False
        ends = [0.0]
        for step in (_DOUBLE, -_DOUBLE) if upward else (-_DOUBLE, _DOUBLE):
            for place in step * np.array([0.5, *range(1, _REACH + 1)]):
                try:
                    ritz, growing = first(place)
                except (InputError, SolveError):
                    break
                if growing:
                    return place, ritz
                ends.append(place)
        low, high = sorted(map(self.value, (min(ends), max(ends))))
        raise SolveError(f"the steady state is stable as far as it could be followed, from {low:.6g} to {high:.6g}")

    def crossing(self, place: float, ritz: Ritz) -> float:
        """Follow a growing mode, by its shape, to where it stops growing."""
        modes = {place: ritz}

        def growth(place: float) -> float:
            if place not in modes:
                last, pencil = modes[min(modes, key=lambda other: abs(other - place))], self.pencil(place)
                assert last.vector is not None
                if len(last.vector) != len(pencil.y):
                    raise InputError("the parameter changes the number of unknowns, so no mode can be followed")
                shift = complex(max(last.value.real, 0) + 0.1 * pencil.scale(last.value), last.value.imag)
                for steps in (20, 80):
                    values = pencil.near(shift, steps, last.vector)
                    likeness = {r: abs(np.vdot(r.vector, last.vector)) for r in values if r.vector is not None}
                    if max(likeness.values(), default=0) > 0.8:
                        break
                if not likeness:
                    raise SolveError(f"the leading mode was lost at {self.value(place):.6g}: start nearer to its onset")
                modes[place] = max(likeness, key=lambda ritz: likeness[ritz])
                self._tell(self.value(place), modes[place].value)
            return modes[place].value.real

        step = 0.05 if growth(place + 0.05) < growth(place) else -0.05
        for _ in range(4 * _REACH):
            if growth(place + step) <= 0:
                return brentq(growth, place, place + step, xtol=1e-8)
            fall, place = growth(place) - growth(place + step), place + step
            # A little past where the secant meets zero, so that the next place brackets the root.
            ahead = 1.3 * growth(place) / fall * abs(step) if fall > 0 else _DOUBLE
            step = math.copysign(min(max(ahead, 1e-3), _DOUBLE / 2), step)
        raise SolveError(f"the leading mode still grows at {self.value(place):.6g}")
