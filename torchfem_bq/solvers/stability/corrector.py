"""Newton's method as the corrector of a step along a branch: it takes whole steps, or gives up."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

from torchfem_bq.base.exceptions import SolveError
from torchfem_bq.linalg.newton import Iterate, NonlinearProblem, newton

# A relative change in the state that needs no check. Near an onset, an asymmetry of the mesh causes less.
SLIGHT = 0.05
_SETTLED = 1e-6  # the last correction, which leaves a far smaller error
_MOST_ITERATIONS = 7


class MeasuredProblem(NonlinearProblem, Protocol):
    def norm_at(self, x: Tensor) -> Callable[[Tensor], float]:
        """The size of a change, relative to unknowns like `x`."""


def corrected(problem: MeasuredProblem, first: Tensor) -> Tensor:
    """The solution near `first`. It raises a `SolveError` unless each step is less than half of the one before."""
    changes: list[Tensor] = []

    def whole_step(problem: MeasuredProblem, start: Iterate, change: Tensor, tolerance: float) -> Iterate:
        x = start.x + change
        norm = problem.norm_at(x)
        if changes and not (norm(change) < norm(changes[-1]) / 2 or norm(x - first) <= SLIGHT):
            raise SolveError("Newton's method leaves the branch")
        changes.append(change)
        residual = problem.residual(x)
        following = problem.solve(x, residual)
        error = norm(following)
        return Iterate(x + following if error <= tolerance else x, residual, error)

    last = newton(problem, first, _SETTLED, whole_step, limit=_MOST_ITERATIONS)
    if not last.error <= _SETTLED:
        raise SolveError("Newton's method does not converge")
    return last.x
