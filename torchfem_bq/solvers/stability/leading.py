"""The eigenvalues of a steady state that lie farthest to the right."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from torchfem_bq.base.exceptions import SolveError, notice
from torchfem_bq.solvers.stability.pencil import Enough, Pencil, Ritz, Vector

_RATIO = 3  # between two shifts of the scan


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The leading `values` of a `pencil`. That may be at the `critical` value of a parameter, which may be a fold."""

    pencil: Pencil
    values: list[Ritz]
    critical: float | None = None
    is_fold: bool = False

    @cached_property
    def adjoints(self) -> Vector:
        return self.pencil.adjoints(self.values)


def leading(pencil: Pencil, count: int, *, repeated: bool = True) -> list[Ritz]:
    """Scan the frequencies from the right of the spectrum, then look closely wherever a leading eigenvalue may be.

    One run of Arnoldi's method sees one mode of an eigenvalue. If `repeated`, further runs look for its other modes.
    """
    search = _Scan(pencil, count)
    search.look(pencil.slowest)
    if pencil.can_oscillate(search.found):
        for level in reversed(range(math.ceil(math.log(pencil.fastest / pencil.slowest, _RATIO)))):
            above = pencil.fastest / _RATIO**level * (0.3 + 0.7j)
            for shift in (above,) if pencil.is_real else (above, above.conjugate()):
                if not search.has_cleared(shift, abs(shift)):
                    search.look(shift)
    elif search.could_miss_growth:
        search.look(pencil.fastest / 2)
    for _ in range(10 + 2 * count):
        if (hint := search.next_hint()) is None:
            break
        search.look(hint + 0.01 * pencil.scale(hint))
    else:
        notice(f"the spectrum is crowded: eigenvalues near {hint:.3g} may be missing")
    if not search.found:
        raise SolveError("no eigenvalue has converged: the mesh may be too coarse for this flow")
    if repeated:
        search.look_again()
    return search.found[:count]


class _Scan:
    """`found` has the eigenvalues that have converged so far, the largest real part first.

    In a real spectrum, an eigenvalue to the right of a shift soon shows as a Ritz value there, but others may hide
    beyond it. Then the scan `could_miss_growth`.
    """

    def __init__(self, pencil: Pencil, count: int) -> None:
        self.could_miss_growth = False
        self.found: list[Ritz] = []
        self._pencil = pencil
        self._count = count
        self._hints: list[complex] = []
        self._cleared: list[tuple[complex, float]] = []
        self._finders: dict[Ritz, complex] = {}

    def look(self, shift: complex, enough: Enough | None = None) -> None:
        pencil = self._pencil
        values = pencil.near(shift, enough=enough)
        vague = [ritz for ritz in values if ritz.vector is None]
        self._cleared.append((shift, 0.9 * abs(vague[0].value - shift) if vague else math.inf))
        self._hints += [ritz.value for ritz in vague if not ritz.rough]
        self.could_miss_growth |= any(ritz.value.real > shift.real for ritz in values)
        for ritz in values:
            if _is_new(ritz, self.found, pencil):
                self.found.append(ritz)
                self._finders[ritz] = shift
        self.found.sort(key=lambda ritz: -ritz.value.real)

    def look_again(self) -> None:
        """From a new start, wherever another mode of an eigenvalue would still be among the leading ones."""
        seen: set[Ritz] = set()
        while unseen := [ritz for ritz in self.found[: self._count - 1] if ritz not in seen]:
            shift = self._finders[unseen[0]]
            wanted = [ritz for ritz in unseen if self._finders[ritz] == shift]
            seen.update(wanted)
            self.look(shift, partial(self._has_converged, wanted))

    def has_cleared(self, centre: complex, radius: float = 0.0) -> bool:
        """Whether all eigenvalues in a disc are known."""
        return any(abs(centre - shift) + radius <= reach for shift, reach in self._cleared)

    def next_hint(self) -> complex | None:
        self._hints = sorted(filter(self._is_open, self._hints), key=lambda hint: hint.real)
        return self._hints.pop() if self._hints else None

    def _is_open(self, hint: complex) -> bool:
        found = self.found
        ahead = len(found) < self._count or hint.real > found[self._count - 1].value.real
        known = any(abs(hint - ritz.value) < 1e-3 * self._pencil.scale(hint) for ritz in found)
        return ahead and not known and not self.has_cleared(hint)

    def _has_converged(self, wanted: list[Ritz], values: list[Ritz]) -> bool:
        converged = [ritz.value for ritz in values if ritz.vector is not None]
        return all(
            any(abs(value - ritz.value) < 1e-4 * self._pencil.scale(value) for value in converged) for ritz in wanted
        )


def overlap(vector: Vector, value: complex, found: list[Ritz], pencil: Pencil) -> float:
    """The length of a vector's projection on the modes that were `found` for an eigenvalue, which may be repeated."""
    same = [other.vector for other in found if abs(other.value - value) < 1e-4 * pencil.scale(value)]
    if not same:
        return 0.0
    span = np.linalg.qr(np.array(same).T)[0]
    return float(np.linalg.norm(span.conj().T @ vector))


def _is_new(ritz: Ritz, found: list[Ritz], pencil: Pencil) -> bool:
    """Whether it has converged, to a mode that is independent of those found."""
    return ritz.vector is not None and overlap(ritz.vector, ritz.value, found, pencil) < 0.999
