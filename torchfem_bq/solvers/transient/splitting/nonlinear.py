"""Newton's method for a scalar whose sources or whose latent heat depend on its own value."""

from copy import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError, SolveError
from torchfem_bq.flow.equation import ScalarEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.term import integrated
from torchfem_bq.solvers.transient.splitting.operators import LinearSystem
from torchfem_bq.solvers.transient.splitting.transport import Solve, TransportSolver

_MOST_ITERATIONS = 100
_MOST_TRIALS = 30  # of one line search
_FLAT = 0.3  # of the slope at the start of a line, below which its search ends


@dataclass(frozen=True, eq=False)
class NonlinearSystem:
    """The `linear` system of an equation's other terms, and the `fields` that its nonlinear ones read."""

    equation: ScalarEquation
    linear: LinearSystem
    fields: FieldValues

    def about(self, x: Tensor) -> LinearSystem:
        return self.linear.linearised(self.equation, self._at(x))

    def integrals(self, x: Tensor) -> Tensor:
        """The nonlinear terms against every basis function."""
        fields = self._at(x)
        places = [(term, fields.on_points(term.points)) for term in self.equation.terms if term.nonlinear]
        return torch.zeros_like(x) + integrated(
            self.equation.space, [(term.points, term.integrand(here, here)) for term, here in places]
        )

    def _at(self, x: Tensor) -> FieldValues:
        return self.fields.with_functions({self.equation.name: self.equation.function(x)})


def newton(solver: TransportSolver, system: NonlinearSystem, estimate: Tensor, fixed: Tensor) -> Solve:
    """It ends when the residual is small against the nonlinear terms themselves, so that the budget closes."""
    equation = system.equation
    index_map = equation.space.index_map
    project = equation.constraints.project
    apply = solver.operator(system.linear.operators)
    history = solver.history
    x = project(estimate) + fixed
    residual = project(apply(x) - system.linear.load + system.integrals(x))
    applications = 0
    for _ in range(_MOST_ITERATIONS):
        solver.history = copy(history)  # Only the last iterate is a solution.
        linear = system.about(x)
        solve = solver.solve(linear, x, fixed)
        applications += solve.applications
        direction = solve.solution - x
        line = _Line(system, x, direction, apply(x) - system.linear.load, apply(direction))
        length, residual, terms = line.search(residual)
        x = x + length * direction
        if length == 1:
            # What is left of the linear solve has passed that solver's own test, and adds up to zero.
            remainder = residual - project(solve.reaction - linear.reaction_shift)
            sums = torch.stack([index_map.owned(each).abs().sum() for each in (remainder, terms, linear.load)])
            left, size, load = index_map.communicator.sum(sums).tolist()
            if left <= 10 * solver.tolerance * size + 1000 * torch.finfo(x.dtype).eps * load:
                return replace(solve, applications=applications)
    raise SolveError(
        f"the {equation.name} has not converged in {_MOST_ITERATIONS} iterations. If its data jump with its value, "
        "smooth them, as with tanh"
    )


@dataclass(frozen=True, eq=False)
class _Line:
    """The iterates `start + length * direction`. The linear terms' residual there is `offset + length * slope`."""

    system: NonlinearSystem
    start: Tensor
    direction: Tensor
    offset: Tensor
    slope: Tensor

    def search(self, residual: Tensor) -> tuple[float, Tensor, Tensor]:
        """A length at which the residual is about normal to the line, with the residual and the nonlinear terms there.

        Sinks and latent heat rise with the scalar, so this minimises a convex energy, and cannot cycle.
        """
        first = self._along(residual)
        low = (0.0, first)
        high = None
        length = 1.0
        for _ in range(_MOST_TRIALS):
            try:
                terms = self.system.integrals(self.start + length * self.direction)
            except InputError:  # The iterate has taken the data out of their range.
                length /= 2
                continue
            residual = self.system.equation.constraints.project(self.offset + length * self.slope + terms)
            along = self._along(residual)
            if first >= 0 or abs(along) <= -_FLAT * first or (along < 0 and high is None):
                break
            if along > 0:
                high = (length, along)
            else:
                low = (length, along)
            assert high is not None
            share = min(max(low[1] / (low[1] - high[1]), 0.1), 0.9)
            length = low[0] + share * (high[0] - low[0])
        else:
            terms = self.system.integrals(self.start + length * self.direction)
            residual = self.system.equation.constraints.project(self.offset + length * self.slope + terms)
        return length, residual, terms

    def _along(self, residual: Tensor) -> float:
        return float(self.system.equation.space.index_map.dots((self.direction, residual))[0])
