"""The linear solves of a steady iteration: GMRES on the scaled system, around a factorisation or around blocks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.exceptions import SolveError
from torchfem_bq.flow.schemes.scheme import Part
from torchfem_bq.linalg.direct import Factor
from torchfem_bq.linalg.krylov import Map, System, gmres
from torchfem_bq.solvers.steady.blocks import BlockPreconditioner
from torchfem_bq.solvers.steady.jacobian import Jacobian
from torchfem_bq.solvers.steady.system import SteadySystem

# Put on the zero diagonal of the scaled pressure block, in the factors only, so that they need no pivoting.
_SHIFT = 1e-8
_DRAG = 1e-12  # the same for the velocity, so that a drift which nothing brakes stays finite


class Linearisation:
    """The derivative of some parts of a system at the state last given to `update`, ready to solve with."""

    def __init__(self, system: SteadySystem, parts: Sequence[Part], *, lagged: bool, iterative: bool) -> None:
        self.system, self.parts, self.span = system, parts, system.span(parts)
        self._jacobian, self._iterative = Jacobian(system, parts, lagged), iterative
        self._spans = {name: self._local(system.spans[name]) for part in parts for name in part.unknowns}
        self._factor: Factor | None = None
        self._precondition: Map | None = None
        self._pivoting = False

    def update(self, y: Tensor, *, transposed: bool = False) -> None:
        matrix = self._jacobian(y)
        self._drifting = "u" in self._spans and self.system.drift.escapes(matrix)
        self.use(matrix.T.tocsr() if transposed else matrix)

    def use(self, matrix: Any) -> None:
        """Take another matrix of the same pattern. It may be complex if the solves are direct."""
        if not np.isfinite(matrix.data).all():
            raise SolveError("the iteration has diverged")
        self._scale = scale = self._scales(matrix)
        matrix.data *= np.repeat(scale, np.diff(matrix.indptr))
        matrix.data *= scale[matrix.indices]
        self._matrix, self._precondition = matrix, None

    def step(self, residual: Tensor, accuracy: float | None) -> Tensor:
        """The same as `solve`, but without a drift that the matrix leaves open."""
        if not self._drifting:
            return self.solve(residual, accuracy)
        return self.system.drift.removed(self.solve(self.system.drift.balanced(residual), accuracy))

    def solve(self, residual: Tensor, accuracy: float | None = None) -> Tensor:
        """The change that cancels `residual`. It aims for the relative `accuracy`, as far as rounding allows."""
        rhs = torch.from_numpy(-self._scale * residual.cpu().numpy())[None]
        if not rhs.any():
            return torch.zeros_like(residual)
        if not rhs.isfinite().all():
            raise SolveError("the iteration has diverged")
        enough = 1e-3 if self._iterative else 1e-7
        while True:
            solution, left = self._refined(rhs, accuracy or enough)
            # Near a singular matrix, rounding in the large solution leaves a residual that nothing removes.
            if left <= min(enough + 1e-13 * float(solution.norm() / rhs.norm()), 0.01):
                return torch.from_numpy(self._scale * solution[0].numpy()).to(residual)
            if self._iterative or self._pivoting:
                hint = 'try linear = "direct"' if self._iterative else "the system is singular, or nearly so"
                raise SolveError(f"the linear solve stalled after {self.iterations} iterations: {hint}")
            self._pivoting, self._factor, self._precondition = True, None, None

    def _refined(self, rhs: Tensor, accuracy: float) -> tuple[Tensor, float]:
        """A solution and its true relative residual. Around inexact factors, that lags behind GMRES's own."""
        self._precondition = precondition = self._precondition or self._preconditioner()
        system = System(lambda x: torch.from_numpy(self._matrix @ x[0].numpy())[None], precondition)
        solution, residual, left, self.iterations = torch.zeros_like(rhs), rhs, 1.0, 0
        while left > accuracy:
            goal = max(0.9 * accuracy, 1e-4 * left) * rhs.norm()
            change, iterations, _ = gmres(system, residual, goal, 60 if self._iterative else 8, restart=150, limit=450)
            trial, self.iterations = solution + change, self.iterations + iterations
            residual, before = rhs - system.apply(trial), left
            if (size := float(residual.norm() / rhs.norm())) < before:
                solution, left = trial, size
            if not size < 0.1 * before:
                break
        return solution, left

    def unsettled(self, residual: Tensor, y: Tensor) -> Tensor:
        """1 for the unknowns of each part whose residual is above rounding error, and 0 for the others."""
        terms = abs(self._matrix) @ np.abs(y[self.span].cpu().numpy() / self._scale)
        scaled, mask = self._scale * residual.cpu().numpy(), torch.ones_like(residual)
        for span in (self._local(self.system.span([part])) for part in self.parts):
            mask[span] = float(np.abs(scaled[span]).sum() > 5 * torch.finfo(y.dtype).eps * terms[span].sum())
        return mask

    def _local(self, span: slice) -> slice:
        return slice(span.start - self.span.start, span.stop - self.span.start)

    def _scales(self, matrix: Any) -> np.ndarray:
        """Factors for rows and columns that bring each field's own block, and the Schur complement, to size 1."""
        sizes, magnitudes = np.ones(matrix.shape[0]), abs(matrix)
        for name in sorted(self._spans, key=lambda name: name == "p"):
            span, columns = self._spans[name], np.zeros_like(sizes)
            if name == "p":
                columns[self._spans["u"]] = 1 / sizes[self._spans["u"]]
                magnitudes.data **= 2
            else:
                columns[span] = 1
            sizes[span] = (magnitudes @ columns)[span]
            sizes[sizes == 0] = 1
        return sizes**-0.5

    def _preconditioner(self) -> Map:
        if self._iterative:
            return BlockPreconditioner(self._matrix, self._spans, self.system.unknowns["u"])
        shifted = scipy.sparse.csr_array(
            (self._matrix.data.copy(), self._matrix.indices, self._matrix.indptr), self._matrix.shape
        )
        diagonal = shifted.diagonal()
        diagonal[self._spans.get("p", slice(0))] -= _SHIFT
        diagonal[self._spans.get("u", slice(0))] += _DRAG
        shifted.setdiag(diagonal)
        if self._factor is None:
            self._factor = Factor(shifted, pivoting=self._pivoting)
        else:
            self._factor.update(shifted)
        return self._factor
