"""Solving each scalar's equation by itself, where latent heat or a steep source defeats Newton's method on them all."""

from functools import partial

from torch import Tensor

from torchfem_bq.linalg.line_search import step_length
from torchfem_bq.solvers.steady.linear import Linearisation
from torchfem_bq.solvers.steady.system import System

_MOST_ITERATIONS = 100


def relaxed(system: System, start: Tensor, trial: Tensor, tolerance: float) -> Tensor | None:
    """The `trial` unknowns, with each scalar that has nonlinear terms solved for, from its values in `start`.

    None if there is no such scalar.
    """
    names = [name for name, scalar in system.model.scalars.items() if any(term.nonlinear for term in scalar.terms)]
    if not names:
        return None
    y = trial.clone()
    for name in names:
        y[system.spans[name]] = start[system.spans[name]]
    for name in names:
        linear = Linearisation(system, [name], lagged=False, iterative=False)
        for _ in range(_MOST_ITERATIONS):
            residual = system.residual(y, [name])
            linear.update(y)
            change = y.new_zeros(len(y))
            change[linear.span] = linear.solve(residual)
            length = step_length(partial(_slope, linear, y, change), float(change[linear.span] @ residual))
            y = y + length * change
            if (system.weights(y) * change).norm() <= tolerance:
                break
    return y


def _slope(linear: Linearisation, y: Tensor, change: Tensor, length: float) -> float:
    return float(change[linear.span] @ linear.system.residual(y + length * change, linear.block))
