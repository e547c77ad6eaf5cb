"""The linear solve of the momentum or the heat equation in one time step."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfem_bq.exceptions import SolveError
from torchfem_bq.fem.operator import Operator, diagonal
from torchfem_bq.flow.equations import Equation, Terms
from torchfem_bq.linalg.guess import History
from torchfem_bq.linalg.jacobi import BlockJacobi
from torchfem_bq.linalg.krylov import Map, System, bicgstab, gmres
from torchfem_bq.solvers.kernels import Kernels

# Every solve shrinks the residual of the extrapolated field at least by this, whatever the tolerance. Otherwise
# changes below the tolerance would be lost: weak instabilities, and the last approach to a steady state.
_LEAST_GAIN = 0.05
_DEPTH = 10  # earlier solutions in the first guess
_PRECONDITIONER_LIFE = 200  # solves
_CAUTION = 20  # solves that go straight to GMRES after BiCGStab has stalled


class TransportSolver:
    """Iterative refinement around BiCGStab, which may work in float32. If that stalls, GMRES takes over.

    The residual that is held against `tolerance` is always the true one, in the precision of the mesh.
    """

    def __init__(self, equation: Equation, kernels: Kernels, tolerance: float) -> None:
        self.equation, self.kernels, self.tolerance = equation, kernels, tolerance
        self.history = History(_DEPTH, kernels.fast)
        self.applications = 0
        self._dot = equation.basis.space.dot
        self._constraints = {dtype: equation.constraints.to(dtype) for dtype in (kernels.full, kernels.fast)}
        self._jacobi: BlockJacobi | None = None
        self._rate, self._age, self._cautious = math.nan, 0, 0

    def solve(self, terms: Terms, rate: float, load: Tensor, estimate: Tensor, fixed: Tensor) -> tuple[Tensor, Tensor]:
        """The solution that equals `fixed` where it is constrained, and the reaction there."""
        kernels, project = self.kernels, self.equation.constraints.project
        cells = kernels.operator(terms.cells, kernels.full)
        facets = (*terms.inner, *terms.surroundings)
        apply = _sum(cells, facets)
        if self._jacobi is None or not 0.7 < rate / self._rate < 1.4 or self._age >= _PRECONDITIONER_LIFE:
            self._precondition([cells, *facets], rate)
        self._age, self._cautious, self.applications = self._age + 1, max(self._cautious - 1, 0), 1

        x = project(estimate) + fixed
        excess = apply(x) - load
        residual = project(-excess)
        rhs = project(load - apply(fixed) if self.equation.values.nonzero else load)
        size, scale, noise = self._norms(residual, rhs, self._stiffness * x)
        if not math.isfinite(size + scale):
            raise SolveError(f"the {self.equation.name} is no longer finite")
        # No residual can be told from zero below the rounding error of the operator's largest terms.
        goal = max(self.tolerance * scale, 10 * torch.finfo(kernels.full).eps * noise)
        aim = min(0.9 * goal, _LEAST_GAIN * size)

        fast = apply if kernels.fast == kernels.full else _sum(kernels.operator(terms.cells, kernels.fast), facets)
        first = True
        while size > (torch.finfo(kernels.full).eps * noise if first else goal):
            careful = self._cautious > 0
            correction, converged = self._correct(apply if careful else fast, residual / size, aim / size, first)
            trial = x + size * project(correction)
            trial_excess = apply(trial) - load
            trial_residual = project(-trial_excess)
            (trial_size,) = self._norms(trial_residual)
            self.applications += 1
            progress = trial_size <= max(0.5 * size, goal)
            if trial_size < size:
                x, excess, residual, size = trial, trial_excess, trial_residual, trial_size
            if size > goal and not (progress and converged):
                if careful and not progress:
                    raise SolveError(
                        f"the {self.equation.name} solve stalled at a relative residual of {size / (scale or 1):.1e} "
                        f"after {self.applications} iterations, short of the tolerance {self.tolerance:g}"
                    )
                if not careful and self._age > 1:
                    self._precondition([cells, *facets], rate)
                self._cautious = _CAUTION
            first, aim = False, 0.5 * goal

        self.history.record(project(x))
        for term in terms.surroundings:
            excess -= term(x)
        for term in terms.fixed:
            excess += term(x)
        return x, excess

    def _correct(self, apply: Map, residual: Tensor, reduction: float, first: bool) -> tuple[Tensor, bool]:
        """An approximate solution for a residual of length 1, and whether the Krylov method reached its aim."""
        assert self._jacobi is not None
        careful, jacobi = self._cautious > 0, self._jacobi
        dtype = self.kernels.full if careful else self.kernels.fast
        constraints = self._constraints[dtype]
        system = System(lambda x: constraints.project_(apply(x)), jacobi, self._dot, self.kernels.stride)
        guess, left = None, residual.to(dtype)
        if first and not careful:
            guess, left = self.history.guess(system, left)
            self.applications += len(self.history.differences)
        # Past this, the residual that the method carries along has drifted from the true one.
        reduction = max(reduction, 500 * torch.finfo(dtype).eps) / max(self._norms(left)[0], 1e-30)
        solution, applications, converged = (gmres if careful else bicgstab)(system, left, reduction)
        self.applications += applications
        return (solution if guess is None else solution + guess).to(residual.dtype), converged

    def _precondition(self, operators: Sequence[Operator], rate: float) -> None:
        blocks = torch.stack([diagonal(operator) for operator in operators]).sum(0)
        self._jacobi = BlockJacobi.of(blocks, self.equation.constraints.nodal_projectors(), self.kernels.fast)
        self._stiffness = blocks.diagonal().T.abs()
        self._rate, self._age = rate, 0

    def _norms(self, *vectors: Tensor) -> list[float]:
        return torch.stack([self._dot(vector, vector) for vector in vectors]).sqrt().tolist()


def _sum(cells: Operator, facets: Sequence[Operator]) -> Map:
    def apply(x: Tensor) -> Tensor:
        total = cells(x)
        for term in facets:
            total += term(x.to(term.basis.points.x.dtype))
        return total

    return apply
