"""Newton's method, and the ways in which it damps a step that goes too far."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from torch import Tensor

from torchfem_bq.base.exceptions import InputError, SolveError

_MOST_TRIALS = 30  # of a line search
_FLAT = 0.3  # of the slope at the start, below which a line search ends
_DAMPINGS = (1.0, 0.5, 0.25, 0.125)  # Where less would be needed, a continuation does better.
_FAST = 0.1  # the contraction for which a Jacobian is kept


class NonlinearProblem(Protocol):
    """Equations in one tensor of unknowns. Their Jacobian need not exist as a matrix."""

    def residual(self, x: Tensor) -> Tensor:
        """The residual at `x`. An `InputError` says that `x` takes some data out of their range."""

    def linearise(self, x: Tensor) -> None:
        """Take the Jacobian at `x` for the solves that follow."""

    def solve(self, x: Tensor, residual: Tensor) -> Tensor:
        """The change that cancels the `residual` at `x`, according to the Jacobian."""


class Iterate(NamedTuple):
    """The unknowns `x`, their `residual`, and an estimate of their `error`.

    If the last Jacobian is worth keeping, `change` is the next step according to it.
    """

    x: Tensor
    residual: Tensor
    error: float = math.inf
    change: Tensor | None = None


Problem = TypeVar("Problem", bound=NonlinearProblem)


def newton(
    problem: Problem,
    x: Tensor,
    tolerance: float,
    damped: Callable[[Problem, Iterate, Tensor, float], Iterate],
    *,
    limit: int = 100,
    kept: bool = False,
    report: Callable[[Iterate], object] | None = None,
) -> Iterate:
    """Iterate from `x` until the error is within `tolerance`, or `limit` times. The caller must check which it was.

    Args:
        problem: The equations.
        x: The first guess.
        tolerance: The error that is accepted, in the problem's own measure.
        damped: It goes from an iterate along a Newton step, as `line_search` and `monotonic_step` do.
        limit: The most iterations.
        kept: Whether to begin with the Jacobian that the problem already has.
        report: It is called with each new iterate.
    """
    residual = problem.residual(x)
    iterate = Iterate(x, residual, change=problem.solve(x, residual) if kept else None)
    for _ in range(limit):
        start = iterate
        change = start.change
        if change is None:
            problem.linearise(start.x)
            change = problem.solve(start.x, start.residual)
        iterate = damped(problem, start, change, tolerance)
        if report is not None and iterate.x is not start.x:
            report(iterate)
        if iterate.error <= tolerance:
            break
    return iterate


class ConvexProblem(NonlinearProblem, Protocol):
    """Equations whose residual is about the gradient of a convex energy, as that of diffusion with a sink is."""

    def dot(self, change: Tensor, residual: Tensor) -> float:
        """The inner product, which is the energy's slope along the `change`."""

    def error(self, x: Tensor, change: Tensor, residual: Tensor) -> float:
        """The error of `x`, which the whole Newton step `change` has led to, and which has this `residual`."""


def line_search(problem: ConvexProblem, start: Iterate, change: Tensor, tolerance: float) -> Iterate:
    """Go along `change` to where the energy's slope is small, by the secant method. Such steps cannot cycle.

    Only a whole step can end the iteration. A step that takes some data out of their range is halved.
    """
    first = problem.dot(change, start.residual)
    low = (0.0, first)
    high = None
    length = 1.0
    trial = None
    for _ in range(_MOST_TRIALS):
        x = start.x + length * change
        try:
            residual = problem.residual(x)
        except InputError as error:
            refusal = error
            length = (low[0] + length) / 2
            continue
        trial = Iterate(x, residual, problem.error(x, change, residual) if length == 1 else math.inf)
        if trial.error <= tolerance or first >= 0:
            break
        slope = problem.dot(change, residual)
        if abs(slope) <= -_FLAT * first or (slope < 0 and high is None):
            break
        if slope < 0:
            low = (length, slope)
        else:
            high = (length, slope)
        assert high is not None
        share = min(max(0.1, low[1] / (low[1] - high[1])), 0.9)
        length = low[0] + share * (high[0] - low[0])
    if trial is None:
        raise refusal
    return trial


class ScaledProblem(NonlinearProblem, Protocol):
    """Equations with a norm for changes of their unknowns. `keeps_jacobian` says that a new Jacobian is dear."""

    keeps_jacobian: bool

    def norm_at(self, x: Tensor) -> Callable[[Tensor], float]:
        """The size of a change, relative to unknowns like `x`."""

    def significant(self, x: Tensor, residual: Tensor, change: Tensor) -> Tensor:
        """The `change` without the parts that only answer rounding errors in the `residual` at `x`."""

    def improved(self, start: Tensor, trial: Tensor, size: float) -> Tensor | None:
        """Something better than a `trial` that has failed after a step of this `size`, if the problem knows of any."""


def monotonic_step(problem: ScaledProblem, start: Iterate, change: Tensor, tolerance: float) -> Iterate:
    """Halve the step until the correction that would follow it is smaller (Deuflhard 2004).

    That correction uses the same Jacobian. It is the estimate of the error, and is added to the last iterate. A step
    by a Jacobian from an earlier iterate is never damped, but taken back if it is no gain.
    """
    norm = problem.norm_at(start.x + change)
    size = norm(change)
    is_fresh = start.change is None

    def tried(x: Tensor) -> Iterate:
        residual = problem.residual(x)
        following = problem.solve(x, residual)
        return Iterate(x, residual, norm(problem.significant(x, residual, following)), following)

    for damping in _DAMPINGS:
        enough = max((1 - damping / 4) * size, tolerance)
        trial = tried(start.x + damping * change)
        if is_fresh and trial.error > enough and (better := problem.improved(start.x, trial.x, size)) is not None:
            trial = tried(better)
        if trial.error <= enough or not is_fresh:
            break
    else:
        raise SolveError("Newton's method does not converge")

    assert trial.change is not None
    if trial.error <= tolerance:
        return trial._replace(x=trial.x + trial.change)
    if damping == 1 and trial.error < _FAST * size and problem.keeps_jacobian:
        return trial
    return (trial if trial.error < size else start)._replace(change=None)
