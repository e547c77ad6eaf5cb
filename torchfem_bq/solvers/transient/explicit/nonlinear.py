"""The explicit step of a scalar whose sources depend on its own value, by Newton's method."""

import torch
from torch import Tensor

from timestepping import Stage
from torchfem_bq.solvers.transient.explicit.diffusion import DiffusionSolver
from torchfem_bq.solvers.transient.splitting.nonlinear import NonlinearSystem
from torchfem_bq.solvers.transient.splitting.transport import Solve


def nonlinear_step(solver: DiffusionSolver, system: NonlinearSystem, stage: Stage, fixed: Tensor) -> Solve:
    problem = _Step(solver, system, stage, fixed)
    tolerance = 10 * max(solver.tolerance, 100 * torch.finfo(fixed.dtype).eps)
    system.solved(problem, stage.extrapolated, fixed, tolerance)
    return problem.newest


class _Step:
    """A `ConvexProblem`, which keeps its `newest` linear solve."""

    newest: Solve

    def __init__(self, solver: DiffusionSolver, system: NonlinearSystem, stage: Stage, fixed: Tensor) -> None:
        self._solver = solver
        self._system = system
        self._stage = stage
        self._fixed = fixed
        self._dots = system.equation.space.index_map.dots

    def residual(self, x: Tensor) -> Tensor:
        self._point = x
        self._linear = self._system.about(x)
        return self._solver.residual(self._linear, self._stage, self._fixed, x)

    def linearise(self, x: Tensor) -> None:
        if x is not self._point:
            self._linear = self._system.about(x)

    def solve(self, x: Tensor, residual: Tensor) -> Tensor:
        self.newest = self._solver.step(self._linear, self._stage, self._fixed)
        return self.newest.solution - x

    def dot(self, change: Tensor, residual: Tensor) -> float:
        return float(self._dots((change, residual))[0])

    def error(self, x: Tensor, change: Tensor, residual: Tensor) -> float:
        if self._system.is_rounding(change):
            return 0.0
        step, size = self._dots((change, change), (x, x)).sqrt().tolist()
        return step / (size + torch.finfo(x.dtype).tiny)
