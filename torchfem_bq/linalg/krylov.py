"""Krylov methods for any matrix. Each starts from zero and stops when the residual's norm is at most `goal`.

On a GPU each look at a number waits for all queued work. So scalars stay on the device, and an `asynchronous` system
looks at the residual only when the rate of convergence so far says that the goal may have been reached. Between ranks
each call of `dots` is a message, so all the products of one stage are asked for at once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from timestepping.arithmetic import chosen, is_finite, larger, negated, quotient
from torchfem_bq.codegen.pointwise import pointwise, ratio
from torchfem_bq.parallel.index_map import euclidean
from torchfem_bq.replay.functions import repeat, unrepeatable

Map = Callable[[Tensor], Tensor]
Dots = Callable[..., Tensor]
Scalar = Tensor | float

NOTHING = 1e-140  # a residual whose square is about to underflow, as in the tail of a Gaussian pulse


@dataclass(frozen=True)
class KrylovSystem:
    """`apply` must return a new tensor; so must `precondition`."""

    apply: Map
    precondition: Map
    dots: Dots = euclidean
    asynchronous: bool = False

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return self.dots((a, b))[0]

    def norm(self, vector: Tensor) -> Tensor:
        return self.dot(vector, vector).real.sqrt()


class Result(NamedTuple):
    solution: Tensor
    applications: int
    converged: bool


class Watch(NamedTuple):
    """Decides when an iteration is `done`: at the goal, at a breakdown, or after `patience` applications in vain."""

    start: float
    goal: float
    patience: int
    asynchronous: bool
    best: float
    last_progress: int
    next_look: int
    converged: bool
    done: bool

    @classmethod
    def of(cls, start: float, goal: float, patience: int, asynchronous: bool) -> "Watch":
        return cls(
            start, goal, patience, asynchronous, start, 0, 4 if asynchronous else 1, start <= goal, start <= goal
        )

    def is_due(self, applications: int) -> bool:
        return applications >= self.next_look

    def after_products(self, products: Tensor, length: tuple[int, int], applications: int) -> "Watch":
        """Judge |r - length * a|, but as no less than the last three `products` r.r, r.a and a.a can tell from zero.

        The `length` is the ratio of the products at these two places.
        """
        if not self.is_due(applications):
            return self
        *_, square, overlap, image_square = numbers = products.tolist()
        above, below = (numbers[place] for place in length)
        step = quotient(above, below, 0.0)
        after = square - step * (2 * overlap - step * image_square)
        return self.after(larger(after, 100 * torch.finfo(products.dtype).eps * square) ** 0.5, applications)

    def after(self, norm: float, applications: int) -> "Watch":
        """The watch after a look at the residual's `norm`."""
        progress = norm < 0.9 * self.best
        last_progress = chosen(progress, applications, self.last_progress)
        next_look = self.next_look
        if self.asynchronous:
            falling = 0 < self.goal < norm < self.start < math.inf
            left = math.log(norm / self.goal) / math.log(self.start / norm) if falling else 1
            next_look = applications + max(math.ceil(min(left, 4) * applications), 2)
        converged = norm <= self.goal
        stalled = applications - last_progress > larger(self.patience, last_progress)
        done = converged | stalled | negated(is_finite(norm))
        return Watch(*self[:4], chosen(progress, norm, self.best), last_progress, next_look, converged, done)


@pointwise
def _advance(x: Any, residual: Any, search: Any, image: Any, above: Any, below: Any) -> Any:
    """The length is 0 / 0 if the solution has been reached between two looks at the residual."""
    length = ratio(above, below)
    return x + length * search, residual - length * image


@pointwise
def _stabilised(residual: Any, direction: Any, image: Any, shadow: Any, second: Any) -> Any:
    """From the products of the first half of a step, and of the `second`."""
    left, second_shadow, overlap, image_square = second
    omega = ratio(overlap, image_square)
    beta = ratio(ratio(left - omega * second_shadow, shadow), omega)
    return residual + beta * (direction - omega * image)


class _Iterate(NamedTuple):
    """Of BiCGStab. The first half of a step leaves the `image` of its direction, and that one's `shadow` product."""

    x: Tensor
    residual: Tensor
    direction: Tensor
    image: Tensor
    shadow: Tensor
    applications: int
    watch: Watch


def bicgstab(system: KrylovSystem, rhs: Tensor, goal: float, patience: int = 200, limit: int = 20_000) -> Result:
    """Van der Vorst 1992, with one reduction for each application. It can stall where convection dominates."""

    def advanced(old: _Iterate, vector: Tensor, length: tuple[int, int]) -> tuple[_Iterate, Tensor, Tensor]:
        search = system.precondition(vector)
        image = system.apply(search)
        residual = old.residual
        products = system.dots((rhs, residual), (rhs, image), (residual, residual), (residual, image), (image, image))
        x, residual = _advance(old.x, residual, search, image, products[length[0]], products[length[1]])
        watch = old.watch.after_products(products, length, old.applications + 1)
        return old._replace(x=x, residual=residual, applications=old.applications + 1, watch=watch), image, products

    def first_half(old: _Iterate) -> _Iterate:
        new, image, products = advanced(old, old.direction, (0, 1))
        return new._replace(image=image, shadow=products[1])

    def second_half(old: _Iterate) -> _Iterate:
        new, _, products = advanced(old, old.residual, (3, 4))
        second = products.unbind()
        direction = _stabilised(new.residual, old.direction, old.image, old.shadow, (*second[:2], *second[3:]))
        return new._replace(direction=direction)

    square = system.dot(rhs, rhs)
    watch = Watch.of(square.item() ** 0.5, goal, patience, system.asynchronous)
    start = _Iterate(torch.zeros_like(rhs), rhs, rhs, rhs, square, 0, watch)
    last = repeat(start, lambda each: negated(each.watch.done | (each.applications >= limit)), first_half, second_half)
    return Result(last.x, last.applications, last.watch.converged)


def gmres(
    system: KrylovSystem, rhs: Tensor, goal: Scalar, patience: int = 1000, restart: int = 80, limit: int = 20_000
) -> Result:
    """Saad and Schultz 1986, preconditioned from the right. Its residual never grows."""
    x = torch.zeros_like(rhs)
    residual = rhs
    watch = Watch.of(float(system.norm(rhs)), float(goal), patience, system.asynchronous)
    count = 0
    done = watch.converged
    while not done:
        change, count, watch, _ = _gmres_cycle(system, residual, watch, count, min(restart, limit - count))
        x += change
        if not (done := watch.done or count + 1 >= limit):
            residual = rhs - system.apply(x)
            count += 1
    return Result(x, count, watch.converged)


def flexible_gmres(system: KrylovSystem, rhs: Tensor, goal: float, limit: int) -> tuple[Tensor, int, float]:
    """Saad 1993, for a preconditioner that need not be linear. The solution, its iterations, and what is left."""
    watch = Watch.of(float(system.norm(rhs)), goal, limit, system.asynchronous)
    x, count, _, left = _gmres_cycle(system, rhs, watch, 0, limit, flexible=True)
    return x, count, left


def _gmres_cycle(
    system: KrylovSystem, residual: Tensor, watch: Watch, count: int, length: int, flexible: bool = False
) -> tuple[Tensor, int, Watch, float]:
    """Up to `length` more iterations. The change, the new `count` and `watch`, and the norm of what is left."""
    unrepeatable("GMRES decides on each of its iterations")
    basis = residual.new_empty(length + 1, *residual.shape)
    searches = residual.new_empty(length * flexible, *residual.shape)
    hessenberg = residual.new_zeros(length + 1, length)
    start = system.norm(residual)
    basis[0] = residual / start
    for size in range(1, length + 1):
        search = system.precondition(basis[size - 1])
        vector = system.apply(search)
        if flexible:
            searches[size - 1] = search
        for _ in range(2):  # Classical Gram-Schmidt needs a second pass to keep the basis orthogonal.
            overlap = system.dot(basis[:size], vector)
            vector -= torch.tensordot(overlap, basis[:size], 1)
            hessenberg[:size, size - 1] += overlap
        hessenberg[size, size - 1] = system.norm(vector)
        basis[size] = ratio(vector, hessenberg[size, size - 1])
        count += 1
        if watch.is_due(count) or size == length:
            weights, left = _least_squares(hessenberg[: size + 1, :size], start)
            watch = watch.after(float(left), count)
            if watch.done:
                break
    combination = torch.tensordot(weights.to(residual), (searches if flexible else basis)[:size], 1)
    return combination if flexible else system.precondition(combination), count, watch, float(left)


def _least_squares(hessenberg: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """The weights that bring `hessenberg @ weights` nearest to `start` times the first axis, and the gap."""
    goal = torch.zeros_like(hessenberg[:, :1])
    goal[0] = start
    both = torch.cat([hessenberg, goal], 1).cpu().to(torch.promote_types(goal.dtype, torch.float64))
    matrix = both[:, :-1]
    goal = both[:, -1:]
    if not both.isfinite().all():
        return torch.zeros_like(matrix[0]), both.real.new_full((), math.nan)
    weights = torch.linalg.lstsq(matrix, goal, driver="gelsd").solution
    return weights[:, 0], (goal - matrix @ weights).norm()
