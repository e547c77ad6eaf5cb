"""Solving each scalar's equation by itself, where latent heat or a steep source defeats Newton's method on them all."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import SolveError
from torchfem_bq.flow.nonlinear_sources import NonlinearSource
from torchfem_bq.linalg.newton import line_search, newton
from torchfem_bq.solvers.levels import volumes
from torchfem_bq.solvers.steady.linear import linearisation
from torchfem_bq.solvers.steady.system import SteadySystem, System


def nonlinear_scalars(system: System) -> list[str]:
    return [name for name, scalar in system.model.scalars.items() if any(term.nonlinear for term in scalar.terms)]


def relaxed(system: System, start: Tensor, trial: Tensor, tolerance: float) -> Tensor:
    """The `trial` unknowns, with each of the nonlinear scalars solved for, from its values in `start`."""
    y = trial.clone()
    for name in nonlinear_scalars(system):
        y[system.spans[name]] = start[system.spans[name]]
    for name in nonlinear_scalars(system):
        y = solved_for(system, name, y, tolerance)
    return y


def solved_for(system: System, name: str, y: Tensor, tolerance: float) -> Tensor:
    """The unknowns with one scalar solved for, by Newton's method with a line search."""
    problem = _OneScalar(system.lagging(name, y), name, y)
    last = newton(problem, y[system.spans[name]], tolerance, line_search)
    if not last.error <= tolerance:
        raise SolveError(f"no {name} was found that balances its sources")
    return problem.among_others(last.x)


class _OneScalar:
    """A `ConvexProblem` in the unknowns of one scalar, while the others stay as they are in `y`."""

    def __init__(self, system: System, name: str, y: Tensor) -> None:
        self._system = system
        self._linear = linearisation(system, [name])
        self._y = y

    def among_others(self, x: Tensor) -> Tensor:
        y = self._y.clone()
        y[self._linear.span] = x
        return y

    def residual(self, x: Tensor) -> Tensor:
        return self._system.residual(self.among_others(x), self._linear.block)

    def linearise(self, x: Tensor) -> None:
        self._linear.update(self.among_others(x))

    def solve(self, x: Tensor, residual: Tensor) -> Tensor:
        return self._linear.solve(residual) * self._linear.above_rounding(residual, self.among_others(x))

    def dot(self, change: Tensor, residual: Tensor) -> float:
        return float(self._system.dots((change[None], residual[None]), span=self._linear.span))

    def error(self, x: Tensor, change: Tensor, residual: Tensor) -> float:
        weights = self._system.weights(self.among_others(x))[self._linear.span]
        return self._system.norm(weights * change, self._linear.span)


@torch.no_grad()
def runaways(system: SteadySystem, y: Tensor) -> Iterator[str]:
    """The scalars whose sources outgrow all else at the steady state `y`, so that a further source would lower them."""
    for name in nonlinear_scalars(system):
        fields = system.reported(y).evaluated
        reactions = [term for term in system.model.scalars[name].sources_and_sinks if isinstance(term, NonlinearSource)]
        slopes = [fields.on_points(term.points).slope(term.density, name) for term in reactions]
        if system.communicator.any(any(bool((slope > 0).any()) for slope in slopes))[0]:
            linear = linearisation(system, [name])
            linear.update(y)
            source = system.unknowns[name].restrict(system.model.cached(volumes, name))
            if system.dots((source[None], linear.solve(-source)[None]), span=linear.span) < 0:
                yield name
