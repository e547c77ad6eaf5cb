"""A first guess from earlier solutions (after Fischer 1998)."""

import torch
from torch import Tensor

from torchfem_bq.linalg.krylov import System


class History:
    """The span of the last `depth` solutions of a sequence of systems.

    Successive solutions are nearly parallel, so the span is kept as backward differences, newest solution first.
    These can be held in a lower precision than the solutions.
    """

    def __init__(self, depth: int, dtype: torch.dtype) -> None:
        self._depth, self._dtype = depth, dtype
        self.last: Tensor | None = None
        self.differences: list[Tensor] = []

    def record(self, solution: Tensor) -> None:
        table = [solution.to(self._dtype)]
        if self.last is not None:
            table.append((solution - self.last).to(self._dtype))
            for older in self.differences[1 : self._depth - 1]:
                table.append(table[-1] - older)
        self.last, self.differences = solution, table

    def guess(self, system: System, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """The vector in the span that leaves the least residual, and that residual.

        The operator changes from one system to the next, so it is applied to every difference again.
        """
        if self.last is None:
            return torch.zeros_like(rhs), rhs
        # The normal equations square the condition number, so they are formed in the precision of the solutions.
        images = self.last.new_empty(len(self.differences) + 1, *rhs.shape)
        for image, difference in zip(images, self.differences):
            image.copy_(system.apply(difference))
        images[-1] = rhs
        gram = system.dot(images, images)
        scale = gram.diagonal()[:-1].clamp(min=torch.finfo(gram.dtype).tiny).rsqrt()
        damping = 100 * torch.finfo(gram.dtype).eps * torch.eye(len(scale), dtype=gram.dtype, device=gram.device)
        normal = scale[:, None] * gram[:-1, :-1] * scale + damping
        weights = (scale * torch.linalg.solve_ex(normal, scale * gram[:-1, -1]).result).nan_to_num(0, 0, 0)
        guess = torch.zeros_like(rhs)
        for weight, difference in zip(weights.to(rhs.dtype), self.differences):
            guess.addcmul_(difference, weight)
        return guess, (images[-1] - torch.tensordot(weights, images[:-1], 1)).to(rhs.dtype)
