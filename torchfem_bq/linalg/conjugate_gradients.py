"""Preconditioned conjugate gradients (Hestenes and Stiefel 1952), in two passes over the vectors for each iteration.

The passes also add a diagonal to the operator and apply Jacobi's preconditioner, which is all that a step of diffusion
needs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from timestepping.arithmetic import chosen, is_finite, larger, negated, smaller
from torchfem_bq.codegen.formula import Sums
from torchfem_bq.codegen.pointwise import pointwise, ratio
from torchfem_bq.codegen.sparse import Mapped
from torchfem_bq.linalg.krylov import Map, Watch
from torchfem_bq.parallel.index_map import IndexMap
from torchfem_bq.replay.functions import repeat


@dataclass(frozen=True, eq=False)
class SymmetricSystem:
    """The matrix `operator + factor * diagonal`, which is symmetric and positive definite where it is not held.

    Attributes:
        operator: It gives this rank's share.
        precondition: The preconditioner, if it is not `jacobi`.
        jacobi: About the inverse of the matrix's diagonal, and 0 in the rows that are held. It also weights the
            square of a residual's norm.
        asynchronous: Whether a look at the residual is so dear that it should not follow every iteration.
    """

    operator: Callable[[Tensor], Tensor | Mapped]
    index_map: IndexMap
    precondition: Map | None = None
    jacobi: Tensor | float = 1.0
    factor: Tensor | float = 0.0
    diagonal: Tensor | float = 0.0
    asynchronous: bool = False

    def __call__(self, x: Tensor) -> Tensor:
        owned = self.index_map.weights(x.dtype)
        return self.index_map.halo_sum(_product(x, self.operator(x), self.factor, self.diagonal, owned))

    def solve(self, load: Tensor, tolerance: float, patience: int = 300) -> "Relaxed":
        """Solve from a guess of zero, until the residual is `tolerance` times the `load`."""
        return conjugate_gradients(self, torch.zeros_like(load), -load, tolerance, patience=patience)


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The result of conjugate gradients. Its `residual` includes the rows that are held."""

    solution: Tensor
    residual: Tensor
    iterations: int
    converged: bool


class _Iterate(NamedTuple):
    """`square` is the product of the residual and the `smoothed` one. `last` has the direction, its image and rho."""

    x: Tensor
    residual: Tensor
    smoothed: Tensor
    square: Tensor
    last: tuple[Tensor, Tensor, Tensor]
    iterations: int
    watch: Watch


def conjugate_gradients(
    system: SymmetricSystem,
    x: Tensor,
    residual: Tensor,
    tolerance: float,
    *,
    least_gain: float = 1.0,
    patience: int = 300,
) -> Relaxed:
    """Correct `x`, at which the matrix times x less the load is `residual`.

    The residual is to fall by the factor `least_gain`, and to `tolerance` times its first size or that of
    `factor * diagonal * x`, whichever is larger. The iteration gives up after `patience` iterations without progress.
    """
    index_map = system.index_map
    total = index_map.communicator.sum
    owned = index_map.weights(x.dtype)
    smoothed, sums = _begin(x, residual, system.factor, system.diagonal, system.jacobi, owned)
    sums = total(sums)

    def iterate(old: _Iterate) -> _Iterate:
        smoothed = old.smoothed
        rho = old.square
        if system.precondition is not None:
            smoothed = system.precondition(old.residual)
            rho = index_map.dots((old.residual, smoothed))
        kept = chosen(old.iterations > 0, 1.0, 0.0)
        direction, image, curvature = _search(
            smoothed, system.operator(smoothed), system.factor, system.diagonal, owned, rho, kept, old.last
        )
        with index_map.communicator.postponed():
            index_map.halo_sum(image)
        x, residual, smoothed, square = _advance(
            old.x, old.residual, direction, image, rho, total(curvature), system.jacobi, owned
        )
        square = total(square)
        count = old.iterations + 1
        watch = old.watch.after(square.item() ** 0.5, count) if old.watch.is_due(count) else old.watch
        return _Iterate(x, residual, smoothed, square, (direction, image, rho), count, watch)

    square, reference = sums.tolist()
    goal = _goal(square, reference, tolerance, least_gain, x.dtype)
    watch = Watch.of(square**0.5, goal**0.5, patience, system.asynchronous)
    start = _Iterate(x, residual, smoothed, sums[:1], (smoothed, smoothed, sums[:1]), 0, watch)
    last = repeat(start, lambda each: negated(each.watch.done), iterate)
    converged = last.watch.converged & is_finite(last.watch.goal)
    return Relaxed(index_map.ghost_update(last.x), last.residual, last.iterations, converged)


def _goal(square: float, reference: float, tolerance: float, least_gain: float, dtype: torch.dtype) -> float:
    """The square of the norm that the residual is to reach from its first, as far as rounding and underflow allow."""
    numbers = torch.finfo(dtype)
    goal = smaller(tolerance**2 * larger(reference, square), least_gain**2 * square)
    return larger(goal, (100 * numbers.eps) ** 2 * square, numbers.tiny**0.9)


@pointwise
def _product(x: Any, image: Any, factor: Any, diagonal: Any, owned: Any) -> Any:
    return image + owned * factor * diagonal * x


@pointwise
def _begin(x: Any, residual: Any, factor: Any, diagonal: Any, jacobi: Any, owned: Any) -> Any:
    smoothed = jacobi * residual
    scale = factor * diagonal * x
    return smoothed, Sums(owned * residual * smoothed, owned * jacobi * scale * scale)


@pointwise
def _search(smoothed: Any, image: Any, factor: Any, diagonal: Any, owned: Any, rho: Any, kept: Any, last: Any) -> Any:
    """The next direction, and this rank's share of its image, from that of the `smoothed` residual's.

    At first nothing is `kept` of the last direction.
    """
    last_direction, last_image, last_rho = last
    beta = kept * ratio(rho, last_rho)
    direction = smoothed + beta * last_direction
    image = image + owned * (factor * diagonal * smoothed + beta * last_image)
    return direction, image, Sums(direction * image)


@pointwise
def _advance(
    x: Any, residual: Any, direction: Any, image: Any, rho: Any, curvature: Any, jacobi: Any, owned: Any
) -> Any:
    length = ratio(rho, curvature)
    residual = residual - length * image
    smoothed = jacobi * residual
    return x - length * direction, residual, smoothed, Sums(owned * residual * smoothed)
