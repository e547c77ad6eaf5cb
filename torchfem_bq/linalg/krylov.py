"""Preconditioned Krylov methods. Each starts from zero and stops when the residual has shrunk by `reduction`.

Their scalars stay on the device. The host reads a residual norm only every `stride` iterations, since on a GPU
each read waits for all queued work.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]
Dot = Callable[[Tensor, Tensor], Tensor]


def euclidean(a: Tensor, b: Tensor) -> Tensor:
    """The inner product of vectors (components, dofs). Stacks of vectors give all their products."""
    a, b = a.flatten(-2), b.flatten(-2)
    return a @ (b.T if b.ndim == 2 else b)


@dataclass(frozen=True)
class System:
    """`apply` must return a new tensor; so must `precondition`."""

    apply: Map
    precondition: Map
    dot: Dot = euclidean
    stride: int = 1


class Result(NamedTuple):
    solution: Tensor
    applications: int
    converged: bool


class _Watch:
    """Decides when to stop: at the goal, at a breakdown, or when `patience` applications bring no progress."""

    def __init__(self, squared_norm: Tensor, reduction: float, patience: int) -> None:
        self._best = float(squared_norm)
        self._goal = reduction**2 * self._best
        self._patience, self._last_progress = patience, 0
        self.converged = self._best <= self._goal

    def stop(self, squared_norm: Tensor, applications: int) -> bool:
        value = float(squared_norm)
        if value < 0.8 * self._best:
            self._best, self._last_progress = value, applications
        self.converged = value <= self._goal
        stalled = applications - self._last_progress > max(self._patience, self._last_progress)
        return self.converged or stalled or not math.isfinite(value)


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    """a / b, but 0 where b is 0, as it is when the solution is reached between two looks at the residual."""
    return torch.where(b != 0, a / b, 0)


def conjugate_gradients(system: System, rhs: Tensor, reduction: float, patience: int = 300) -> Result:
    dot = system.dot
    x, residual = torch.zeros_like(rhs), rhs.clone()
    watch, count = _Watch(dot(rhs, rhs), reduction, patience), 0
    direction, previous = torch.zeros_like(rhs), rhs.new_zeros(())
    while not watch.converged:
        smoothed = system.precondition(residual)
        rho = dot(residual, smoothed)
        direction = smoothed.addcmul_(direction, _ratio(rho, previous))
        image = system.apply(direction)
        alpha, previous, count = _ratio(rho, dot(direction, image)), rho, count + 1
        x.addcmul_(direction, alpha)
        residual.addcmul_(image, alpha, value=-1)
        if count % system.stride == 0 and watch.stop(dot(residual, residual), count):
            break
    return Result(x, count, watch.converged)


def bicgstab(system: System, rhs: Tensor, reduction: float, patience: int = 200) -> Result:
    """Van der Vorst 1992. Cheap in memory, but it can stall where convection dominates."""
    dot = system.dot
    x, residual, direction = torch.zeros_like(rhs), rhs.clone(), rhs.clone()
    rho = dot(rhs, rhs)
    watch, count = _Watch(rho, reduction, patience), 0

    def advance(search: Tensor, image: Tensor, length: Tensor) -> bool:
        nonlocal count
        count += 1
        x.addcmul_(search, length)
        residual.addcmul_(image, length, value=-1)
        return count % system.stride == 0 and watch.stop(dot(residual, residual), count)

    while not watch.converged:
        search = system.precondition(direction)
        image = system.apply(search)
        alpha = _ratio(rho, dot(rhs, image))
        if advance(search, image, alpha):
            break
        search = system.precondition(residual)
        second = system.apply(search)
        omega = _ratio(dot(second, residual), dot(second, second))
        if advance(search, second, omega):
            break
        rho, previous = dot(rhs, residual), rho
        beta = _ratio(rho * alpha, previous * omega)
        torch.addcmul(residual, direction.addcmul_(image, omega, value=-1), beta, out=direction)
    return Result(x, count, watch.converged)


def gmres(system: System, rhs: Tensor, reduction: float, patience: int = 1000, restart: int = 80) -> Result:
    """Saad and Schultz 1986, preconditioned from the right. Its residual never grows."""
    dot = system.dot
    x, residual = torch.zeros_like(rhs), rhs
    watch, count = _Watch(dot(rhs, rhs), reduction, patience), 0
    basis = rhs.new_empty(restart + 1, *rhs.shape)
    done = watch.converged
    while not done:
        start = dot(residual, residual).sqrt()
        basis[0] = residual / start
        hessenberg = rhs.new_zeros(restart + 1, restart)
        for size in range(1, restart + 1):
            vector = system.apply(system.precondition(basis[size - 1]))
            for _ in range(2):  # Classical Gram-Schmidt needs a second pass to keep the basis orthogonal.
                overlap = dot(basis[:size], vector)
                vector -= torch.tensordot(overlap, basis[:size], 1)
                hessenberg[:size, size - 1] += overlap
            hessenberg[size, size - 1] = dot(vector, vector).sqrt()
            basis[size] = _ratio(vector, hessenberg[size, size - 1])
            count += 1
            if count % system.stride == 0 or size == restart:
                weights, left = _least_squares(hessenberg[: size + 1, :size], start)
                if done := watch.stop(left, count):
                    break
        x += system.precondition(torch.tensordot(weights.to(rhs), basis[:size], 1))
        if not done:
            residual, count = rhs - system.apply(x), count + 1
    return Result(x, count, watch.converged)


def _least_squares(hessenberg: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """The weights that bring `hessenberg @ weights` nearest to `start` times the first axis, and the squared gap."""
    goal = torch.zeros_like(hessenberg[:, :1])
    goal[0] = start
    both = torch.cat([hessenberg, goal], 1).cpu().double()
    matrix, goal = both[:, :-1], both[:, -1:]
    if not both.isfinite().all():
        return torch.zeros_like(matrix[0]), both.new_full((), math.nan)
    weights = torch.linalg.lstsq(matrix, goal, driver="gelsy").solution
    return weights[:, 0], (goal - matrix @ weights).square().sum()
