"""A first guess from earlier solutions (after Fischer 1998)."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.arithmetic import stack
from torchfem_bq.codegen.pointwise import pointwise, ratio, weighted_sum, where_above
from torchfem_bq.linalg.krylov import KrylovSystem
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
        products = system.dots(*((image, other) for i, image in enumerate(images) for other in images[: i + 1]))
        weights = _least_squares(products[:, None, None], torch.finfo(products.dtype).eps).to(rhs.dtype)
        guess = weighted_sum(weights.unbind(), tuple(span)).to(rhs.dtype)
        return guess, rhs - system.apply(guess)


@pointwise
def _least_squares(products: Any, eps: Any) -> Any:
    """The weights that bring some vectors nearest to one more, from the lower triangle of their Gram matrix by rows.

    It is Gauss' elimination without pivoting, which a damped Gram matrix does not need.
    """
    count = (math.isqrt(8 * len(products) + 1) - 3) // 2
    entries = iter(products)
    rows = [[next(entries) for _ in range(i + 1)] for i in range(count + 1)]
    for i in range(count):
        rows[i][i] = rows[i][i] + 100 * eps * rows[i][i]
    for k in range(count):
        for i in range(k + 1, count + 1):
            factor = ratio(rows[i][k], rows[k][k])
            for j in range(k + 1, i + 1):
                rows[i][j] = rows[i][j] - factor * rows[j][k]
    weights: dict[int, Any] = {}
    for k in reversed(range(count)):
        weights[k] = ratio(rows[count][k] - sum(rows[i][k] * weight for i, weight in weights.items()), rows[k][k])
    return stack([where_above(math.inf, abs(weights[k]), weights[k], 0.0) for k in range(count)])
