"""A first guess from earlier solutions (after Fischer 1998)."""

from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

from torchfem_bq.codegen.pointwise import weighted_sum
from torchfem_bq.linalg.krylov import KrylovSystem
from torchfem_bq.replay.functions import interrupting
from torchfem_bq.replay.trees import record


@record
@dataclass(frozen=True, eq=False)
class History:
    """The span of the last `depth` solutions of a sequence of systems.

    Successive solutions are nearly parallel, so the span is kept as the `last` solution and the `changes` that led
    to it, newest first. These can be held in a lower precision than the solutions, the `dtype`.
    """

    depth: int
    dtype: torch.dtype
    last: Tensor | None = None
    changes: tuple[Tensor, ...] = ()

    def after(self, solution: Tensor) -> "History":
        """The history with one more solution."""
        if self.last is None:
            return replace(self, last=solution)
        changes = (solution - self.last).to(self.dtype), *self.changes[: self.depth - 2]
        return replace(self, last=solution, changes=changes)

    def guess(self, system: KrylovSystem, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The vector in the span that leaves the least residual, and that residual.

        The operator changes from one system to the next, so it is applied to the whole span again.
        """
        if self.last is None:
            return torch.zeros_like(rhs), rhs
        span = [self.last.to(self.dtype), *self.changes]
        # The normal equations square the condition number, so they are formed in the precision of the solutions.
        images = [each.to(self.last.dtype) for each in (*map(system.apply, span), rhs)]
        weights = _least_squares(system.dots(*product(images, images)).view(len(images), -1)).to(rhs.dtype)
        guess = weighted_sum(weights.unbind(), tuple(span)).to(rhs.dtype)
        return guess, rhs - system.apply(guess)


@interrupting
def _least_squares(gram: Tensor) -> Tensor:
    """The weights that bring the other vectors of a Gram matrix nearest to its last."""
    numbers = torch.finfo(gram.dtype)
    scale = gram.diagonal()[:-1].clamp(min=numbers.tiny).rsqrt()
    normal = scale[:, None] * gram[:-1, :-1] * scale
    normal.diagonal().add_(100 * numbers.eps)
    return (scale * torch.linalg.solve_ex(normal, scale * gram[:-1, -1]).result).nan_to_num(0, 0, 0)
