"""Preconditioned conjugate gradients (Hestenes and Stiefel 1952), in two passes over the vectors for each iteration.

The passes also add a diagonal to the operator and apply Jacobi's preconditioner, which is all that a step of diffusion
needs. With a planned number of iterations, the host never waits for the device.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from timestepping.arithmetic import chosen, is_finite, larger, negated, smaller
from torchfem_bq.base.readings import Reading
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
        return _product(x, self.operator(x), self.factor, self.diagonal)

    def solve(self, load: Tensor, tolerance: float, patience: int = 300) -> "Relaxed":
        """Solve from a guess of zero, until the residual is `tolerance` times the `load`."""
        return conjugate_gradients(self, torch.zeros_like(load), -load, tolerance, patience=patience)


@dataclass(frozen=True, eq=False)
class Progress:
    """`sizes` has the squares of the residual's norm at the start and after each iteration.

    The first comes with the square that the `tolerance` is relative to.
    """

    sizes: list[Reading]
    tolerance: float
    least_gain: float
    dtype: torch.dtype

    def needed(self, slack: float = 1.0) -> int | None:
        """The iterations after which the residual was within `slack` times its goal, if it ever was."""
        goal = slack**2 * self.goal
        return next((count for count, size in enumerate(self.sizes) if size.numbers[0] <= goal < math.inf), None)

    @property
    def goal(self) -> float:
        """The square of the norm that the residual is to reach, as far as rounding and underflow allow."""
        size, reference = self.sizes[0].numbers
        numbers = torch.finfo(self.dtype)
        goal = smaller(self.tolerance**2 * larger(reference, size), self.least_gain**2 * size)
        return larger(goal, (100 * numbers.eps) ** 2 * size, numbers.tiny**0.9)


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The result of conjugate gradients. Its `residual` includes the rows that are held.

    Whether planned iterations have `converged` is None: their `progress` tells that, after a wait for the device.
    """

    solution: Tensor
    residual: Tensor
    iterations: int
    converged: bool | None
    progress: Progress


class _Iterate(NamedTuple):
    """`square` is the product of the residual and the `smoothed` one. `last` has the direction, its image and rho."""

    x: Tensor
    residual: Tensor
    smoothed: Tensor
    square: Tensor
    last: tuple[Tensor, Tensor, Tensor]
    iterations: int
    watch: Watch | None


def conjugate_gradients(
    system: SymmetricSystem,
    x: Tensor,
    residual: Tensor,
    tolerance: float,
    *,
    least_gain: float = 1.0,
    planned: int | None = None,
    patience: int = 300,
) -> Relaxed:
    """Correct `x`, at which the matrix times x less the load is `residual`.

    The residual is to fall by the factor `least_gain`, and to `tolerance` times its first size or that of
    `factor * diagonal * x`, whichever is larger. The iteration gives up after `patience` iterations without progress.
    A `planned` number of iterations is taken whatever the residual.
    """
    index_map = system.index_map
    total = index_map.communicator.sum
    owned = index_map.weights(x.dtype)
    smoothed, sums = _begin(x, residual, system.factor, system.diagonal, system.jacobi, owned)
    sums = total(sums)
    progress = Progress([Reading(sums)], tolerance, least_gain, x.dtype)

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
        x, residual, smoothed, square = _advance(
            old.x, old.residual, direction, image, rho, total(curvature), system.jacobi, owned
        )
        square = total(square)
        progress.sizes.append(Reading(square))
        count = old.iterations + 1
        watch = old.watch
        if watch and watch.is_due(count):
            watch = watch.after(progress.sizes[-1].numbers[0] ** 0.5, count)
        return _Iterate(x, residual, smoothed, square, (direction, image, rho), count, watch)

    def is_going(each: _Iterate) -> bool:
        return negated(each.watch.done) if each.watch else each.iterations != planned

    watch = None
    if planned is None:
        watch = Watch.of(progress.sizes[0].numbers[0] ** 0.5, progress.goal**0.5, patience, system.asynchronous)
    start = _Iterate(x, residual, smoothed, sums[:1], (smoothed, smoothed, sums[:1]), 0, watch)
    last = repeat(start, is_going, iterate)
    converged = last.watch.converged & is_finite(last.watch.goal) if last.watch else None
    return Relaxed(index_map.ghost_update(last.x), last.residual, last.iterations, converged, progress)


@pointwise
def _product(x: Any, image: Any, factor: Any, diagonal: Any) -> Any:
    return image + factor * diagonal * x


@pointwise
def _begin(x: Any, residual: Any, factor: Any, diagonal: Any, jacobi: Any, owned: Any) -> Any:
    smoothed = jacobi * residual
    scale = factor * diagonal * x
    return smoothed, Sums(owned * residual * smoothed, owned * jacobi * scale * scale)


@pointwise
def _search(smoothed: Any, image: Any, factor: Any, diagonal: Any, owned: Any, rho: Any, kept: Any, last: Any) -> Any:
    """The next direction and its image, which follows from that of the `smoothed` residual. At first none is `kept`."""
    last_direction, last_image, last_rho = last
    beta = kept * ratio(rho, last_rho)
    direction = smoothed + beta * last_direction
    image = image + factor * diagonal * smoothed + beta * last_image
    return direction, image, Sums(owned * direction * image)


@pointwise
def _advance(
    x: Any, residual: Any, direction: Any, image: Any, rho: Any, curvature: Any, jacobi: Any, owned: Any
) -> Any:
    length = ratio(rho, curvature)
    residual = residual - length * image
    smoothed = jacobi * residual
    return x - length * direction, residual, smoothed, Sums(owned * residual * smoothed)
