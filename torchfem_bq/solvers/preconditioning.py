"""Which preconditioner an equation gets, and when it is built anew."""

import math

import torch
from torch import Tensor

from torchfem_bq.fem.operator import diagonal
from torchfem_bq.flow.equations import Equation
from torchfem_bq.linalg.jacobi import BlockJacobi
from torchfem_bq.linalg.krylov import Map
from torchfem_bq.solvers.kernels import Kernels
from torchfem_bq.solvers.terms import Terms

_SLOW = 20  # iterations
_LIFE = 500  # solves, after which coefficients that depend on the flow may have drifted


class Preconditioner:
    """Block Jacobi, which costs next to nothing, until a solve turns out slow. From then on, additive Schwarz.

    Both leave out convection, so they last for many steps. The choice rests on iteration counts and never on the
    clock, so that a run can be repeated exactly.
    """

    def __init__(self, equation: Equation, kernels: Kernels) -> None:
        self._equation, self._kernels = equation, kernels
        self._constraints = equation.constraints
        self.strong = False
        self._rate, self._age = math.nan, 0

    def prepare(self, terms: Terms, rate: float) -> None:
        """Make it fit for the system of these terms."""
        form = terms.cells
        drifting = form.streamline is not None or form.diffusivity.numel() > 1 or form.reaction.numel() > 1
        self._age += 1
        if 0.55 < rate / self._rate < 1.8 and not (drifting and self._age > _LIFE):
            return
        self._rate, self._age, self._schwarz = rate, 0, None
        form, kernels = form.symmetric_part(), self._kernels
        blocks = diagonal(kernels.operator(form, kernels.full))
        facets = sum(map(diagonal, (*terms.inner, *terms.surroundings)), torch.zeros_like(blocks))
        blocks += facets
        self.stiffness = blocks.diagonal().T.abs()
        self.jacobi = BlockJacobi.of(blocks, self._constraints.nodal_projectors(), kernels.fast)
        if self.strong:
            self._schwarz: Map | None = kernels.schwarz(form, facets)

    def observe(self, iterations: int) -> None:
        if iterations > _SLOW and not self.strong:
            self.strong = True
            self.expire()

    def expire(self) -> None:
        self._rate = math.nan

    def __call__(self, residual: Tensor) -> Tensor:
        if self._schwarz is None:
            return self.jacobi(residual)
        return self._constraints.turn_(self._schwarz(residual))
