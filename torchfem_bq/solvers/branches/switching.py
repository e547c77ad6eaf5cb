"""The first step from a branch point onto the branch that crosses there."""

from contextlib import suppress

from torch import Tensor

from torchfem_bq.base.exceptions import InputError, SolveError
from torchfem_bq.solvers.branches.curve import Point, solved
from torchfem_bq.solvers.branches.family import STATE_WEIGHT, Family, larger, with_place
from torchfem_bq.solvers.branches.motions import free_motions
from torchfem_bq.solvers.steady.system import System

_LENGTHS = (1 / 4, 1, 1 / 16, 1 / 64)  # of the longest step, in the order of their trial
_ALONG = 0.999  # the cosine above which the old branch runs along the mode
_DECADES = 60  # over which the size of a pattern is sought


def switched(family: Family, junction: Point, mode: Tensor, longest: float) -> Point:
    """The first point on the side of the `mode`. It lies on a plane beside the old branch, which that does not meet."""
    mode = _without_open_modes(family.system(junction.place), mode)
    floors = _floors(family, junction, mode, longest)
    weights = family.weights(larger(junction.sizes, floors))
    along = junction.tangent / (weights * junction.tangent).norm()
    direction = with_place(mode, 0.0)
    cosine = (weights**2 * along) @ direction / (weights * direction).norm()
    if abs(cosine) > _ALONG:  # The old branch is the side of a pitchfork, so the new one is its stem.
        direction = with_place(0 * mode, float(cosine))
    direction = direction - along * ((weights**2 * along) @ direction)
    direction = direction / (weights * direction).norm()
    for length in _LENGTHS:
        guess = junction.x + length * longest * direction
        with suppress(InputError, SolveError):
            motions = free_motions(family, guess, junction.motions)
            found = solved(family, guess, direction, floors, motions, weights)
            is_near = (weights * (found.x - junction.x)).norm() < 2 * longest
            if is_near and family.interval.lowest < found.place < 1:
                return found
    raise SolveError("no steady state was found beside the branch point")


def _without_open_modes(system: System, mode: Tensor) -> Tensor:
    """Their eigenvalue is zero too, so at a branch point they mix with the mode."""
    mode = mode.clone()
    for each in system.modes:
        part = mode[system.spans[each.field]]
        part -= each.direction * (each.measure @ part) / (each.measure @ each.direction)
    return mode


def _floors(family: Family, junction: Point, mode: Tensor, longest: float) -> dict[str, float]:
    """A scalar that is uniform has no size. It gets that at which the mode feels itself as much as a step's change."""
    system = family.system(junction.place)
    shares = {name: system.rms(name, mode[system.spans[name]]) for name in junction.sizes}
    name = max(shares, key=lambda name: shares[name] / junction.sizes[name])
    if name == "velocity":
        return junction.floors
    y = junction.x[:-1]
    other = family.system(junction.place + (longest if junction.place < 0.5 else -longest))
    size = junction.sizes[name]
    with suppress(InputError):
        for _ in range(_DECADES):
            change = mode * (size / shares[name] * longest / STATE_WEIGHT)
            behind, here, ahead = (system.residual(y + sign * change, [name]) for sign in (-1, 0, 1))
            by_place = other.residual(y + change, [name]) - other.residual(y, [name]) - (ahead - here)
            twice = system.residual(y + 2 * change, [name])
            by_itself = (ahead - 2 * here + behind).norm() + (twice - 2 * ahead + here).norm()
            if not by_itself <= 0.01 * by_place.norm():
                break
            size *= 10
    return junction.floors if size == junction.sizes[name] else junction.floors | {name: size}
