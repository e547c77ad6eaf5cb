"""The geometry of a branch: its points and tangents, a step from one, and the points between two."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from scipy.interpolate import CubicHermiteSpline, PPoly
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, SolveError
from torchfem_bq.solvers.branches.family import Bordered, Family, larger, with_place
from torchfem_bq.solvers.branches.motions import Motion
from torchfem_bq.solvers.stability.corrector import corrected

_STEEP = 0.7  # the place's share of the tangent, above which a step keeps its place. That needs far fewer models.
_MEMORY = 0.1  # of its largest size so far: the least that counts as the size of a scalar, which may pass through zero
_TRAVEL = 0.05  # the creep of a held pattern, above which it is no steady state even for a coarse mesh
_NEAR = 0.02  # of an arc's length: the most that a point between its ends is corrected by


@dataclass(frozen=True, eq=False)
class Point:
    """A steady state `x`, and the `tangent` in the direction of travel.

    Changes are measured against the `sizes` of its fields, which never fall below their `floors`. `motions` has the
    numbers of those that are held.
    """

    x: Tensor
    tangent: Tensor
    sizes: dict[str, float]
    floors: dict[str, float]
    motions: list[int]

    @property
    def place(self) -> float:
        return float(self.x[-1])


def solved(
    family: Family,
    guess: Tensor,
    direction: Tensor,
    floors: Mapping[str, float],
    motions: Sequence[int],
    weights: Tensor | None = None,
) -> Point:
    """The point on the plane through a `guess` that is across the `direction` under these `weights`.

    Without weights, it is the point at the guess's place.
    """
    normal = None if weights is None else weights**2 * direction
    held = [Motion(family, guess, number).mode for number in motions]
    problem = Bordered(family, larger(family.sizes(guess), floors), normal, held)
    x = corrected(problem, guess)
    if any(Motion(family, x, number).creep() > _TRAVEL for number in motions):
        raise SolveError("its pattern begins to travel, or the mesh is too coarse for it")
    tangent = problem.tangent()
    tangent = tangent * torch.sign(direction[-1] if normal is None else normal @ tangent)
    sizes = family.sizes(x)
    floors = larger({name: _MEMORY * size for name, size in sizes.items() if name != "velocity"}, floors)
    sizes = larger(sizes, floors)
    return Point(x, tangent / (family.weights(sizes) * tangent).norm(), sizes, floors, list(motions))


def is_steep(point: Point) -> bool:
    """Whether the place changes more than the state."""
    return abs(float(point.tangent[-1])) > _STEEP


def stepped(family: Family, base: Point, length: float) -> Point:
    """The point about `length` ahead, or at the end of the interval if that is not much farther."""
    rise = float(base.tangent[-1])
    end = 1.0 if rise > 0 else family.interval.lowest
    if 1.2 * length * abs(rise) >= abs(end - base.place) > 0:
        guess = with_place(base.x[:-1] + base.tangent[:-1] * (end - base.place) / rise, end)
        return solved(family, guess, base.tangent, base.floors, base.motions)
    weights = None if is_steep(base) else family.weights(base.sizes)
    found = solved(family, base.x + length * base.tangent, base.tangent, base.floors, base.motions, weights)
    if not family.interval.lowest <= found.place <= 1:
        raise SolveError("it leaves the interval")
    return found


class Arc:
    """The cubic between two points with their tangents, or else the `straight` line. Its fractions go from 0 to 1."""

    def __init__(self, family: Family, start: Point, end: Point, straight: bool = False) -> None:
        self.start = start
        self.end = end
        self.is_straight = straight
        self._family = family
        self.weights = family.weights(larger(start.sizes, end.sizes))
        self._chord = end.x - start.x
        self.length = self._norm(self._chord)
        slopes = [each.tangent * self.length / self._norm(each.tangent) for each in (start, end)]
        self._slopes = torch.stack([self._chord] * 2 if straight else slopes)
        self._cubic = CubicHermiteSpline([0, 1], torch.stack([start.x, end.x]).cpu(), self._slopes.cpu())

    @property
    def bend(self) -> float:
        """The larger angle between the chord and a tangent."""
        gap = max(self._norm(slope - self._chord) for slope in self._slopes)
        return 2 * math.asin(min(gap / (2 * self.length), 1))

    @property
    def turns(self) -> list[float]:
        """The fractions at which the cubic's place turns back."""
        places = PPoly(self._cubic.c[..., -1], self._cubic.x)
        return [root for root in places.derivative().roots(extrapolate=False).tolist() if not math.isnan(root)]

    def passes(self, x: Tensor) -> bool:
        """Whether `x` lies on it, after its start."""
        fraction = float((self.weights**2 * self._chord) @ (x - self.start.x)) / self.length**2
        return _NEAR < fraction <= 1 + _NEAR and self._norm(self.interpolated(fraction) - x) < _NEAR * self.length

    def point(self, fraction: float) -> Point:
        """It is corrected onto the branch, unless Newton's matrix is too nearly singular, as at a branch point."""
        guess = self.interpolated(fraction)
        slope = self.interpolated(fraction, 1)
        start = self.start
        weights = None if is_steep(start) and is_steep(self.end) else self.weights
        if not self.is_straight:
            with suppress(InputError, SolveError):
                found = solved(self._family, guess, slope, start.floors, self.end.motions, weights)
                if self._norm(found.x - guess) < _NEAR * self.length:
                    return found
        return replace(start, x=guess, tangent=slope / self._norm(slope), motions=self.end.motions)

    def interpolated(self, fraction: float, derivative: int = 0) -> Tensor:
        return self._chord.new_tensor(self._cubic(fraction, derivative))

    def _norm(self, change: Tensor) -> float:
        return float((self.weights * change).norm())
