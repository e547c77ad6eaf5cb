"""The momentum or heat solve of a step that is taken again for its gradient."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.fem.operator import FormOperator, TransposedOperator
from torchfem_bq.linalg.adjoint import implicit
from torchfem_bq.linalg.guess import History
from torchfem_bq.solvers.terms import Terms
from torchfem_bq.solvers.transport import TransportSolver


class AdjointSolver:
    """Stands in for a `TransportSolver` whose solution is known. Only the transposed system is solved."""

    applications = 0

    def __init__(self, solver: TransportSolver) -> None:
        self._solver, self.equation = solver.fork(), solver.equation
        self._solver.history = History(solver.history.depth, solver.kernels.fast)

    def knowing(self, solutions: list[Tensor], reacting: bool) -> Any:
        """Make ready for the solves of a step. Their reactions are worked out only if `reacting`."""
        self._solutions = iter(solutions)
        self._reacting = reacting
        return self

    def solve(self, terms: Terms, load: Tensor, estimate: Tensor, fixed: Tensor) -> tuple[Tensor, Tensor]:
        equation, project = self.equation, self.equation.constraints.project
        cells = FormOperator(terms.cells, equation.basis, equation.components)

        def action(x: Tensor, *sides: FormOperator) -> Tensor:
            return sum((term(x) for term in sides), cells(x)) - load

        x = project(next(self._solutions)) + fixed
        x = implicit(x, action(x, *terms.inner, *terms.surroundings), lambda load: self._transposed(terms, load))
        return x, action(x, *terms.inner, *terms.fixed) if self._reacting else torch.zeros_like(x)

    def _transposed(self, terms: Terms, load: Tensor) -> Tensor:
        """Convection is skew and all else on the cells is symmetric, so the transpose has the opposite wind."""
        zero, history = torch.zeros_like(load), self._solver.history
        if not self.equation.constraints.project(load).any():
            return zero
        estimate = zero if history.last is None else history.last + sum(history.changes[:1], zero)
        inner = [
            term if side.symmetric else TransposedOperator(term.form, term.basis, term.components)
            for term, side in zip(terms.inner, (side for side in self.equation.side_terms if side.role == "inner"))
        ]
        transposed = Terms(replace(terms.cells, wind=-terms.cells.wind), inner, terms.surroundings, [])
        return self._solver.solve(transposed, load, estimate, zero)[0]
