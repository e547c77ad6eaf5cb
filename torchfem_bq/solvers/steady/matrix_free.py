"""Newton's linear systems without a matrix, by flexible GMRES (Knoll and Keyes 2004).

The Jacobian's product is a difference of two residuals, and that of its transpose is a backward pass of autograd. So
both serve any term, also one that is not local or has no kernel.
"""

import math
from functools import partial

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import SolveError
from torchfem_bq.expressions.inputs import unwatched
from torchfem_bq.linalg import krylov
from torchfem_bq.linalg.krylov import KrylovSystem, flexible_gmres
from torchfem_bq.solvers.steady.blocks import BlockPreconditioner
from torchfem_bq.solvers.steady.system import Block, System

_RESTART = 80
_SLOW = 40  # iterations for a factor of ten, at which the blocks need help
_NO_SIZE = 1e-25  # that of a field which is zero, and stays so
_SINGLE = 1e-4  # the most that one solve in single precision is asked to gain


class Stalled(SolveError):
    """The iterative linear solver makes no headway, though a factorisation may."""


class MatrixFree:
    """A `Linearisation` by other means. The last solve has taken so many `iterations`, and has `left` some residual."""

    iterative = True

    def __init__(self, system: System, block: Block = (), *, lagged: bool = False) -> None:
        self.system = system
        self.block = block = block or system.names
        self.span = system.span(block)
        self.point: Tensor | None = None
        self.iterations = 0
        self.left = 0.0
        self._lagged = lagged
        self._spans = system.spans_within(block)
        self._dots = partial(system.dots, span=self.span)
        with torch.no_grad():
            self._preconditioner = BlockPreconditioner(system, block)

    def follow(self, system: System) -> None:
        """Go over to a system of the same model. The next call must be `update`."""
        self.system = system

    @torch.no_grad()
    def update(self, y: Tensor, *, transposed: bool = False, coarse: bool = True) -> None:
        """Unless `coarse`, the preconditioner keeps its matrices."""
        self.point = y = y.detach()
        self._transposed = transposed
        self._preconditioner.update(self.system, y, transposed, coarse)
        self._scale: Tensor | None = None
        if coarse:
            self._coming: dict[str, float] = {}
        self._find_modes()
        if not transposed:
            self.base = self._residual(y)
            return
        with unwatched(), torch.enable_grad():
            self._leaf = y.clone().requires_grad_()
            self.base = self._residual(self._leaf)

    @torch.no_grad()
    def solve(self, residual: Tensor, accuracy: float | None = None) -> Tensor:
        """The change that cancels `residual`, to a relative `accuracy`, or as far as rounding allows."""
        accuracy = accuracy or 1e-3
        change = self.attempt(residual, max(accuracy, _SINGLE))
        count = self.iterations
        left = self.left
        idle = 0
        while left > accuracy and idle < 2:
            remainder = residual + self._product(change)
            before = self.norm(remainder) / self.norm(residual)
            if before > accuracy:
                change = change + self.attempt(remainder, max(accuracy / before, _SINGLE))
                count += self.iterations
            last, left = left, before * (self.left if before > accuracy else 1)
            idle += not max(left, before / 100) < last / 2
        self.iterations = count
        rounding = torch.finfo(residual.dtype).eps ** 0.25
        if not left <= max(10 * accuracy, rounding):
            raise Stalled(f'the linear solve stalled after {count} iterations: try linear = "direct"')
        return change

    @torch.no_grad()
    def attempt(self, residual: Tensor, accuracy: float) -> Tensor:
        """The same by one cycle of GMRES, whatever that reaches. A slow one makes the preconditioner stronger."""
        self.iterations = 0
        self.left = 0.0
        if not math.isfinite(size := self.norm(residual)):
            raise SolveError("the iteration has diverged")
        if size < krylov.NOTHING:
            return torch.zeros_like(residual)
        assert self._scale is not None and self.point is not None
        scale = self._scale
        dtype = self._preconditioner.dtype
        system = KrylovSystem(
            lambda x: (self._balanced(self._product(x[0])) * scale).to(dtype)[None],
            lambda load: self._precondition(load[0] / scale).to(dtype)[None],
            self._dots,
        )
        rhs = (self._balanced(residual) * scale / -size).to(dtype)[None]
        solution, self.iterations, self.left = flexible_gmres(system, rhs, accuracy, _RESTART)
        is_slow = self.iterations >= _SLOW and not self.left < 0.1 ** (self.iterations / _SLOW)
        if is_slow and not self._preconditioner.is_coupled:
            self._preconditioner.is_coupled = True
            self._preconditioner.update(self.system, self.point, self._transposed, coarse=True)
        return solution[0].to(residual) * size

    def norm(self, residual: Tensor) -> float:
        """The one that solves lower. The first residual after an `update` helps to set the fields' sizes in it."""
        if self._scale is None:
            self._measure(residual)
        assert self._scale is not None
        scaled = (self._balanced(residual) * self._scale)[None]
        return float(self._dots((scaled, scaled))) ** 0.5

    def above_rounding(self, residual: Tensor, y: Tensor) -> Tensor:
        """1 for the unknowns of each block whose residual is above rounding error, and 0 for the others."""
        roots = self._preconditioner.diagonal.to(y).sqrt()
        return self.system.above_rounding(self.block, residual.abs() / roots, y[self.span].abs() * roots)

    def _residual(self, y: Tensor) -> Tensor:
        return self.system.residual(y, self.block, self.point if self._lagged else None)

    def _product(self, change: Tensor) -> Tensor:
        assert self.point is not None
        change = change.to(self.point)
        if self._transposed:
            return torch.autograd.grad(self.base, self._leaf, change, retain_graph=True)[0][self.span]
        weighted = (change * self._weights)[None]
        if not (size := float(self._dots((weighted, weighted))) ** 0.5):
            size = 1.0
        step = torch.finfo(change.dtype).eps ** 0.3 / size
        shifted = self.point.clone()
        shifted[self.span].add_(change, alpha=step)
        return self._residual(shifted).sub_(self.base).div_(step)

    def _precondition(self, load: Tensor) -> Tensor:
        change = self._preconditioner(load, self._product)
        return change if self._modes is None else self._without(change.to(load), *self._modes)

    def _measure(self, residual: Tensor) -> None:
        """Each field counts against its own size, or against the change that is about to come if that is larger."""
        assert self.point is not None
        system = self.system
        roots = self._preconditioner.diagonal.to(residual).sqrt()
        sizes = system.sizes(self.point)
        if not (self._transposed or self._coming):
            unit = system.norm(residual / roots, self.span)
            if 0 < unit < math.inf:
                change = self._preconditioner(residual / unit, torch.zeros_like).to(residual) * unit
                self._coming = {name: system.rms(name, change[span]) for name, span in self._spans.items()}
        sizes = {name: max(size, self._coming.get(name, 0.0)) for name, size in sizes.items()}
        sizes = {name: size if size > _NO_SIZE else 1.0 for name, size in sizes.items()}
        self._weights = system.weights_for(sizes)[self.span]
        self._scale = 1 / roots
        for name, span in self._spans.items():
            size = sizes.get(name, sizes["velocity"])
            self._scale[span] *= size if self._transposed else 1 / size

    def _find_modes(self) -> None:
        """The directions that the equations leave open, and measures that give the amount of each."""
        assert self.point is not None
        modes = [mode for mode in self.system.modes if mode.field in self._spans]
        self._modes = None
        if modes:
            directions, measures = self.point.new_zeros(2, len(modes), 1, self.span.stop - self.span.start)
            for row, mode in enumerate(modes):
                directions[row, 0, self._spans[mode.field]] = mode.direction
                measures[row, 0, self._spans[mode.field]] = mode.measure
            gram = self._dots((measures, directions))[0]
            self._modes = measures, torch.tensordot(torch.linalg.inv(gram.cpu()).to(gram).T, directions, 1)

    def _balanced(self, residual: Tensor) -> Tensor:
        """Without the net loads on the open modes, which no change could cancel."""
        return residual if self._modes is None else self._without(residual, *reversed(self._modes))

    def _without(self, vector: Tensor, measures: Tensor, directions: Tensor) -> Tensor:
        return vector - self._dots((measures, vector[None]))[0] @ directions[:, 0]
