"""Preconditioned Krylov methods. Each starts from zero and stops when the residual's norm is at most `goal`.

On a GPU each look at a number waits for all queued work. So a `sparing` system keeps its scalars on the device, and
looks at the residual only when the rate of convergence so far says that the goal may have been reached. Other systems
work with Python's floats, which cost far less than tensors. Between ranks each call of `dots` is a message, so all the
products of one stage are asked for at once.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchfem_bq.parallel.index_map import euclidean

Map = Callable[[Tensor], Tensor]
Dots = Callable[..., Tensor]
Scalar = Tensor | float

NOTHING = 1e-140  # a residual whose square is about to underflow, as in the tail of a Gaussian pulse


@dataclass(frozen=True)
class System:
    """`apply` must return a new tensor; so must `precondition`."""

    apply: Map
    precondition: Map
    dots: Dots = euclidean
    sparing: bool = False

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return self.dots((a, b))[0]

    def scalars(self, *pairs: tuple[Tensor, Tensor]) -> Sequence[Scalar]:
        products = self.dots(*pairs)
        return products.unbind() if self.sparing else products.tolist()

    def norm(self, vector: Tensor) -> Tensor:
        return self.dot(vector, vector).real.sqrt()


class Result(NamedTuple):
    solution: Tensor
    applications: int
    converged: bool


class _Watch:
    """Decides when to stop: at the goal, at a breakdown, or when `patience` applications bring no progress."""

    def __init__(self, system: System, rhs: Tensor, goal: Scalar, patience: int) -> None:
        self._system = system
        self._patience = patience
        self._eps = torch.finfo(rhs.dtype).eps
        self._start, self._goal = torch.stack([system.norm(rhs), rhs.real.new_zeros(()) + goal]).tolist()
        self._best = self._start
        self._last_progress = 0
        self._next = 4 if system.sparing else 1
        self.converged = self._start <= self._goal

    def due(self, applications: int) -> bool:
        return applications >= self._next

    def stop_after(self, length: Scalar, products: Sequence[Scalar], applications: int) -> bool:
        """Judge |r - length * a| from the products r.r, r.a and a.a, but as no less than these can tell from zero."""
        if not self.due(applications):
            return False
        square, overlap, image_square = products
        after = square - length * (2 * overlap - length * image_square)
        least = 100 * self._eps * square
        return self.stop(
            (after.clamp(min=least) if isinstance(after, Tensor) else max(after, least)) ** 0.5, applications
        )

    def stop(self, norm: Scalar, applications: int) -> bool:
        value = float(norm)
        if value < 0.9 * self._best:
            self._best = value
            self._last_progress = applications
        self.converged = value <= self._goal
        if self._system.sparing:
            falling = 0 < self._goal < value < self._start < math.inf
            left = math.log(value / self._goal) / math.log(self._start / value) if falling else 1
            self._next = applications + max(math.ceil(min(left, 4) * applications), 2)
        stalled = applications - self._last_progress > max(self._patience, self._last_progress)
        return self.converged or stalled or not math.isfinite(value)


def _ratio(a: Scalar, b: Scalar) -> Scalar:
    """a / b, but 0 where b is 0, as it is when the solution is reached between two looks at the residual."""
    return torch.where(b != 0, a / b, 0) if isinstance(b, Tensor) else a / b if b else 0.0


def _sum(a: Tensor, b: Tensor, factor: Scalar, out: Tensor, sign: int = 1) -> Tensor:
    """a + sign * factor * b. A factor that would overflow is a breakdown."""
    if isinstance(factor, Tensor):
        return torch.addcmul(a, b, factor, value=sign, out=out)
    return torch.add(a, b, alpha=sign * factor if abs(factor) <= torch.finfo(b.dtype).max else math.nan, out=out)


def conjugate_gradients(system: System, rhs: Tensor, goal: Scalar, patience: int = 300) -> Result:
    x = torch.zeros_like(rhs)
    residual = rhs.clone()
    direction = torch.zeros_like(rhs)
    watch = _Watch(system, rhs, goal, patience)
    count = 0
    previous: Scalar = 0.0
    while not watch.converged:
        smoothed = system.precondition(residual)
        (rho,) = system.scalars((residual, smoothed))
        image = system.apply(_sum(smoothed, direction, _ratio(rho, previous), direction))
        curvature, *sizes = system.scalars((direction, image), (residual, residual), (residual, image), (image, image))
        alpha = _ratio(rho, curvature)
        previous = rho
        count = count + 1
        _sum(x, direction, alpha, x)
        _sum(residual, image, alpha, residual, -1)
        if watch.stop_after(alpha, sizes, count):
            break
    return Result(x, count, watch.converged)


def bicgstab(system: System, rhs: Tensor, goal: Scalar, patience: int = 200) -> Result:
    """Van der Vorst 1992, with one reduction for each application. It can stall where convection dominates."""
    x = torch.zeros_like(rhs)
    residual = rhs.clone()
    direction = rhs.clone()
    watch = _Watch(system, rhs, goal, patience)
    count = 0

    def products(image: Tensor) -> Sequence[Scalar]:
        return system.scalars((rhs, residual), (rhs, image), (residual, residual), (residual, image), (image, image))

    def advance(search: Tensor, image: Tensor, length: Scalar, sizes: Sequence[Scalar]) -> bool:
        nonlocal count
        count += 1
        _sum(x, search, length, x)
        _sum(residual, image, length, residual, -1)
        return watch.stop_after(length, sizes, count)

    while not watch.converged:
        search = system.precondition(direction)
        image = system.apply(search)
        rho, shadow, *sizes = products(image)
        alpha = _ratio(rho, shadow)
        if advance(search, image, alpha, sizes):
            break
        search = system.precondition(residual)
        second = system.apply(search)
        left, shadow, *sizes = products(second)
        omega = _ratio(sizes[1], sizes[2])
        if advance(search, second, omega, sizes):
            break
        beta = _ratio((left - omega * shadow) * alpha, rho * omega)
        _sum(residual, _sum(direction, image, omega, direction, -1), beta, direction)
    return Result(x, count, watch.converged)


def gmres(
    system: System, rhs: Tensor, goal: Scalar, patience: int = 1000, restart: int = 80, limit: int = 20_000
) -> Result:
    """Saad and Schultz 1986, preconditioned from the right. Its residual never grows."""
    dot = system.dot
    x = torch.zeros_like(rhs)
    residual = rhs
    watch = _Watch(system, rhs, goal, patience)
    count = 0
    basis = rhs.new_empty(restart + 1, *rhs.shape)
    done = watch.converged
    while not done:
        start = system.norm(residual)
        basis[0] = residual / start
        hessenberg = rhs.new_zeros(restart + 1, restart)
        for size in range(1, restart + 1):
            vector = system.apply(system.precondition(basis[size - 1]))
            for _ in range(2):  # Classical Gram-Schmidt needs a second pass to keep the basis orthogonal.
                overlap = dot(basis[:size], vector)
                vector -= torch.tensordot(overlap, basis[:size], 1)
                hessenberg[:size, size - 1] += overlap
            hessenberg[size, size - 1] = system.norm(vector)
            basis[size] = _ratio(vector, hessenberg[size, size - 1])
            count += 1
            if watch.due(count) or size == restart:
                weights, left = _least_squares(hessenberg[: size + 1, :size], start)
                if done := watch.stop(left, count) or count >= limit:
                    break
        x += system.precondition(torch.tensordot(weights.to(rhs), basis[:size], 1))
        if not done:
            residual = rhs - system.apply(x)
            count = count + 1
    return Result(x, count, watch.converged)


def _least_squares(hessenberg: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """The weights that bring `hessenberg @ weights` nearest to `start` times the first axis, and the gap."""
    goal = torch.zeros_like(hessenberg[:, :1])
    goal[0] = start
    both = torch.cat([hessenberg, goal], 1).cpu().to(torch.promote_types(goal.dtype, torch.float64))
    matrix = both[:, :-1]
    goal = both[:, -1:]
    if not both.isfinite().all():
        return torch.zeros_like(matrix[0]), both.real.new_full((), math.nan)
    weights = torch.linalg.lstsq(matrix, goal, driver="gelsy").solution
    return weights[:, 0], (goal - matrix @ weights).norm()
