"""The control of the step along a branch."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, SolveError
from torchfem_bq.solvers.branches.curve import Arc, Point, is_steep, solved, stepped
from torchfem_bq.solvers.branches.family import STATE_WEIGHT, Family, larger, with_place
from torchfem_bq.solvers.branches.motions import free_motions
from torchfem_bq.solvers.branches.spectrum import GrowthRates, spectrum_at

_BEND = 0.25  # the largest angle between a step's chord and its tangents
_KINK = 1e-4  # a length at which any bend is taken for a kink in the data
_SHORTEST = 1e-7
_LEAPS = (1, 2)  # the lengths of the steps that are tried across an imperfect branch point, in longest steps
_IMPERFECTION = 0.2  # the largest relative change in the fields across such a step


class Step(NamedTuple):
    """An `arc`, the `spectrum` at its end, and the `length` that is proposed for the next."""

    arc: Arc
    spectrum: GrowthRates
    length: float


def first_point(family: Family, y: Tensor, floors: dict[str, float], longest: float) -> Point:
    """That at the place 0. A scalar may be zero there, so its size is at least its change in one step."""
    x = with_place(y, 0.0)
    forward = with_place(torch.zeros_like(y), 1.0)
    point = solved(family, x, forward, floors, free_motions(family, x, []))
    system = family.system(0.0)
    place = longest
    while place > _KINK:
        with suppress(InputError, SolveError):
            guess = point.x + point.tangent * (place / point.tangent[-1])
            change = solved(family, guess, forward, floors, point.motions).x - point.x
            floors = larger(point.floors, {name: system.rms(name, change[system.spans[name]]) for name in floors})
            sizes = larger(point.sizes, floors)
            tangent = point.tangent / (family.weights(sizes) * point.tangent).norm()
            return replace(point, tangent=tangent, sizes=sizes, floors=floors)
        place /= 8
    return point


def advanced(family: Family, base: Point, spectrum: GrowthRates, length: float, longest: float) -> Step:
    """A step is halved until it is nearly straight, and does not pass two folds."""
    may_leap = is_steep(base)
    growth = 2
    while True:
        try:
            arc = Arc(family, base, _freed(family, stepped(family, base, length)))
            if (arc.bend < _BEND and len(arc.turns) < 2) or length < _KINK:
                following = min(growth * length, longest) if arc.bend < _BEND / 2 else length
                return Step(arc, spectrum_at(family, arc.end, spectrum.growing + 1), following)
        except (InputError, SolveError) as error:
            if length < _SHORTEST:
                raise SolveError(str(error)) from error
        if may_leap and (leap := _leap(family, base, spectrum, longest)):
            return leap
        may_leap = False
        growth = 1
        length /= 2


def _leap(family: Family, base: Point, spectrum: GrowthRates, longest: float) -> Step | None:
    """Straight across a branch point that is slightly imperfect, as on a mesh that lacks the flow's symmetry.

    The branch of the discrete equations bends sharply onto one side there, and another goes on in its direction.
    """
    rise = torch.sign(base.tangent[-1])
    level = replace(base, tangent=with_place(torch.zeros_like(base.x[:-1]), float(rise)))
    for factor in _LEAPS:
        with suppress(InputError, SolveError):
            end = stepped(family, level, factor * longest)
            arc = Arc(family, base, end, straight=True)
            change = float((arc.weights * (end.x - base.x))[:-1].norm()) / STATE_WEIGHT
            if change < _IMPERFECTION and is_steep(end):
                found = spectrum_at(family, end, spectrum.growing + 1)
                if _real_and_growing(found) != _real_and_growing(spectrum) and found.growing != spectrum.growing:
                    return Step(arc, found, longest)
    return None


def _real_and_growing(spectrum: GrowthRates) -> int:
    return int((spectrum.eigenvalues[: spectrum.growing].imag == 0).sum())


def _freed(family: Family, point: Point) -> Point:
    """With the motions that have become free, and the tangent that holds them."""
    motions = free_motions(family, point.x, point.motions)
    if motions == point.motions:
        return point
    weights = None if is_steep(point) else family.weights(point.sizes)
    return solved(family, point.x, point.tangent, point.floors, motions, weights)
