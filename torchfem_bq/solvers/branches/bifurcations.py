"""Finding the folds, branch points and Hopf points on one step of a branch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

from scipy.optimize import brentq

from torchfem_bq.base.exceptions import notice
from torchfem_bq.solvers.branches.curve import Arc, Point
from torchfem_bq.solvers.branches.family import Family
from torchfem_bq.solvers.branches.spectrum import GrowthRates, spectrum_at

_ACCURACY = 1e-5  # of a fraction of the arc
_BESIDE = 0.05  # of the arc, from a turning point
_CROSSED = 1e-3  # of its change along the arc: the most that is left of a growth rate at its root


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """At a `fraction` of an arc, the eigenvalue of that `rank` in the `spectrum` is neutral."""

    kind: str
    fraction: float
    point: Point
    spectrum: GrowthRates
    rank: int


def bifurcations(family: Family, arc: Arc, before: GrowthRates, after: GrowthRates) -> list[Bifurcation]:
    """Those of an arc with these spectra at its ends, in their order."""
    search = _Search(family, arc, before, after)
    if len(arc.turns) != 1:
        return list(search.crossings(0.0, 1.0))
    (turn,) = arc.turns
    sides = 0.0, 1.0
    if abs(after.growing - before.growing) != 1:
        sides = max(turn - _BESIDE, 0.0), min(turn + _BESIDE, 1.0)
    return [*search.crossings(0.0, sides[0]), search.turning_point(*sides), *search.crossings(sides[1], 1.0)]


class _Search:
    def __init__(self, family: Family, arc: Arc, before: GrowthRates, after: GrowthRates) -> None:
        self._family = family
        self._arc = arc
        self._least = max(before.growing, after.growing) + 1
        self._ends = {0.0: (arc.start, before), 1.0: (arc.end, after)}
        self._at = cache(self._analysed)

    def turning_point(self, low: float, high: float) -> Bifurcation:
        """An eigenvalue changes its sign at a fold. Where the side of a pitchfork meets the stem, it only touches 0."""
        counts = [self._at(fraction)[1].growing for fraction in (low, high)]
        is_fold = (counts[1] - counts[0]) % 2 == 1
        arc = self._arc
        (turn,) = arc.turns
        point = arc.point(turn)
        if is_fold:
            # Newton's matrix is singular at the fold itself, but a cubic is all but exact so near to one of its ends.
            is_before = point.tangent[-1] * arc.start.tangent[-1] > 0
            arc = Arc(self._family, *((point, arc.end) if is_before else (arc.start, point)))
            for fraction in arc.turns[:1]:
                point = replace(point, x=arc.interpolated(fraction))
        spectrum = spectrum_at(self._family, point, self._least)
        rank = int(spectrum.eigenvalues.abs().argmin())
        return Bifurcation("fold" if is_fold else "branch", turn, point, replace(spectrum, growing=min(counts)), rank)

    def crossings(self, low: float, high: float) -> Iterator[Bifurcation]:
        """Where the number of growing modes changes between two fractions. Modes that cross together make one."""
        first, last = (self._at(fraction)[1].growing for fraction in (low, high))
        ranks = list(range(first, last)) if first < last else list(reversed(range(last, first)))
        latest = -1.0
        while ranks:
            fraction = self._root(ranks[0], low, high)
            point, spectrum = self._at(fraction)
            crossed = [rank for rank in ranks if self._is_neutral(spectrum, rank, low, high)]
            if ranks[0] in crossed:
                rank = min(crossed)
                kind = "hopf" if spectrum.eigenvalues[rank].imag else "branch"
                point = replace(point, tangent=self._arc.interpolated(fraction, 1))
                if abs(fraction - latest) > _CROSSED:
                    yield Bifurcation(kind, fraction, point, replace(spectrum, growing=rank), rank)
                latest = fraction
            else:
                notice(
                    f"the number of growing modes changes near {self._family.interval.value(point.place):.6g}, but no "
                    "growth rate passes through zero: the data jump there, or the search for eigenvalues has missed one"
                )
            ranks = [rank for rank in ranks[1:] if rank not in crossed]

    def _root(self, rank: int, low: float, high: float) -> float:
        def rate(fraction: float) -> float:
            return self._at(fraction)[1].rate(rank)

        if rate(low) * rate(high) >= 0:  # It is zero at one end, up to rounding.
            return min(low, high, key=lambda fraction: abs(rate(fraction)))
        return brentq(rate, low, high, xtol=_ACCURACY)

    def _is_neutral(self, spectrum: GrowthRates, rank: int, low: float, high: float) -> bool:
        change = self._at(high)[1].rate(rank) - self._at(low)[1].rate(rank)
        return abs(spectrum.rate(rank)) <= _CROSSED * abs(change)

    def _analysed(self, fraction: float) -> tuple[Point, GrowthRates]:
        if fraction in self._ends:
            return self._ends[fraction]
        point = self._arc.point(fraction)
        return point, spectrum_at(self._family, point, self._least)
