"""Newton's method for a scalar whose sources or whose latent heat depend on its own value."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import SolveError
from torchfem_bq.codegen.pointwise import as_dense
from torchfem_bq.flow.equation import ScalarEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.term import integrated_terms
from torchfem_bq.linalg.newton import ConvexProblem, line_search, newton
from torchfem_bq.solvers.transient.splitting.operators import LinearSystem
from torchfem_bq.solvers.transient.splitting.transport import Solve, TransportSolver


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
        terms = [term for term in self.equation.terms if term.nonlinear]
        return torch.zeros_like(x) + integrated_terms(self.equation.space, terms, self._at(x))

    def is_rounding(self, change: Tensor) -> bool:
        """Whether the terms cannot see a change, because they read the scalar with its offset added."""
        index_map = self.equation.space.index_map
        least = 10 * torch.finfo(change.dtype).eps * self.fields.offset(self.equation.name)
        return bool(index_map.dots((change, change)) <= least**2 * index_map.total)

    def solved(self, problem: ConvexProblem, estimate: Tensor, fixed: Tensor, tolerance: float) -> Tensor:
        """The solution of a scheme's `problem` for this system, which equals `fixed` where it is constrained."""
        last = newton(problem, self.equation.constraints.imposed(estimate, fixed), tolerance, line_search)
        if not last.error <= tolerance:
            raise SolveError(
                f"the {self.equation.name} has not converged by Newton's method. If its data jump with its value, "
                "smooth them, as with tanh"
            )
        return last.x

    def _at(self, x: Tensor) -> FieldValues:
        return self.fields.with_functions({self.equation.name: self.equation.function(x)})


def nonlinear_solve(solver: TransportSolver, system: NonlinearSystem, estimate: Tensor, fixed: Tensor) -> Solve:
    """Solve until the residual is small against the nonlinear terms themselves, so that the budget closes."""
    problem = _Step(solver, system, fixed)
    system.solved(problem, estimate, fixed, 10 * solver.tolerance)
    return replace(problem.newest, applications=problem.applications)


class _Step:
    """A `ConvexProblem`, since sinks and latent heat rise with the scalar. It keeps its `newest` linear solve."""

    newest: Solve

    def __init__(self, solver: TransportSolver, system: NonlinearSystem, fixed: Tensor) -> None:
        self._solver = solver
        self._system = system
        self._fixed = fixed
        self._history = solver.history
        self._action = solver.kernels.action(system.linear.operators.in_matrix)
        self._project = system.equation.constraints.project
        self._index_map = system.equation.space.index_map
        self.applications = 0

    def residual(self, x: Tensor) -> Tensor:
        self._terms = self._system.integrals(x)
        return self._project(as_dense(self._action(x)) - self._system.linear.load + self._terms)

    def linearise(self, x: Tensor) -> None:
        self._linear = self._system.about(x)

    def solve(self, x: Tensor, residual: Tensor) -> Tensor:
        self._solver.history = self._history  # Only the last iterate is a solution.
        self.newest = self._solver.solve(self._linear, x, self._fixed)
        self.applications += self.newest.applications
        return self.newest.solution - x

    def dot(self, change: Tensor, residual: Tensor) -> float:
        return float(self._index_map.dots((change, residual))[0])

    def error(self, x: Tensor, change: Tensor, residual: Tensor) -> float:
        """What is left of the linear solve does not count: it has passed that solver's test, and adds up to zero."""
        if self._system.is_rounding(change):
            return 0.0
        remainder = residual - self._project(self.newest.reaction - self._linear.reaction_shift)
        sums = [self._index_map.owned(each).abs().sum() for each in (remainder, self._terms, self._linear.load)]
        left, size, load = self._index_map.communicator.sum(torch.stack(sums)).tolist()
        numbers = torch.finfo(x.dtype)
        return (left - 1000 * numbers.eps * load) / (size + numbers.tiny)
