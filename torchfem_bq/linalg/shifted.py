"""Conjugate gradients for a diagonal plus an operator, as in a step of diffusion, with few passes over the vectors."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfem_bq.codegen.formula import Sums
from torchfem_bq.codegen.pointwise import pointwise, ratio
from torchfem_bq.linalg.krylov import Map
from torchfem_bq.parallel.index_map import IndexMap

_MOST_ITERATIONS = 5000


class Relaxed(NamedTuple):
    """The `residual` includes the rows that are held. `iterations` is None if the method has failed."""

    solution: Tensor
    residual: Tensor
    iterations: int | None


@dataclass(frozen=True, eq=False)
class ShiftedSystem:
    """The matrix `factor * diagonal + operator`, which is symmetric and positive definite where it is not held.

    `jacobi` is about the inverse of its diagonal, and 0 in the rows that are held. `precondition` may take its place.
    """

    factor: float
    diagonal: Tensor
    operator: Map
    jacobi: Tensor
    precondition: Map | None
    index_map: IndexMap

    def __call__(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.operator(x), self.diagonal, x, value=self.factor)

    def relax(self, x: Tensor, residual: Tensor, tolerance: float, least_gain: float) -> Relaxed:
        """Correct `x`, where the matrix times x less the load is `residual`.

        That falls by `least_gain`, and to `tolerance` of its own size or of `factor * diagonal * x`, if that is more.
        """
        total = self.index_map.communicator.sum
        owned = self.index_map.weights(x.dtype)
        smoothed, sums = _begin(x, residual, self.factor, self.diagonal, self.jacobi, owned)
        smoothed, sums = self._preconditioned(residual, smoothed, total(sums))
        size, reference = sums.tolist()
        numbers = torch.finfo(x.dtype)
        goal = min(tolerance**2 * max(reference, size), least_gain**2 * size)
        goal = max(goal, (100 * numbers.eps) ** 2 * size, numbers.tiny**0.9)
        rho = sums[0]
        earlier: tuple[Tensor, ...] = ()
        count = 0
        while goal < size < math.inf and count < _MOST_ITERATIONS:
            image = self.operator(smoothed)
            direction, image, curvature = _search(smoothed, image, self.factor, self.diagonal, owned, rho, earlier)
            earlier = direction, image, rho
            x, residual, smoothed, sums = _advance(
                x, residual, direction, image, rho, total(curvature), self.jacobi, owned
            )
            smoothed, sums = self._preconditioned(residual, smoothed, total(sums))
            rho = sums[0]
            size = float(rho)
            count += 1
        return Relaxed(self.index_map.ghost_update(x), residual, count if size <= goal < math.inf else None)

    def _preconditioned(self, residual: Tensor, smoothed: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
        """From Jacobi's result, and sums that begin with its product with the residual."""
        if self.precondition is None:
            return smoothed, sums
        smoothed = self.precondition(residual)
        return smoothed, torch.cat([self.index_map.dots((residual, smoothed)), sums[1:]])


@pointwise
def _begin(x: Any, residual: Any, factor: Any, diagonal: Any, jacobi: Any, owned: Any) -> Any:
    smoothed = jacobi * residual
    scale = factor * diagonal * x
    return smoothed, Sums(owned * residual * smoothed, owned * jacobi * scale * scale)


@pointwise
def _search(smoothed: Any, image: Any, factor: Any, diagonal: Any, owned: Any, rho: Any, earlier: Any) -> Any:
    """The next direction and its image, which follows from that of the `smoothed` residual."""
    direction = smoothed
    image = image + factor * diagonal * smoothed
    if earlier:
        last_direction, last_image, last_rho = earlier
        direction = direction + ratio(rho, last_rho) * last_direction
        image = image + ratio(rho, last_rho) * last_image
    return direction, image, Sums(owned * direction * image)


@pointwise
def _advance(
    x: Any, residual: Any, direction: Any, image: Any, rho: Any, curvature: Any, jacobi: Any, owned: Any
) -> Any:
    length = ratio(rho, curvature)
    residual = residual - length * image
    smoothed = jacobi * residual
    return x - length * direction, residual, smoothed, Sums(owned * residual * smoothed)
