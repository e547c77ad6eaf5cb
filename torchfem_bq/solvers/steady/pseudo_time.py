"""Pseudo-transient continuation (Kelley and Keyes 1998): implicit steps that grow until they are Newton's.

Each cell has its own step, a `cfl` number over the rate at which things change there. Solids have no inertia. The `cfl`
number follows the contraction of the iteration, which says how nonlinear a step was (Deuflhard 2004).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, SolveError
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow import forms
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Part
from torchfem_bq.flow.term import SplitTerm
from torchfem_bq.solvers.steady.cells import CellScales
from torchfem_bq.solvers.steady.linear import Linearisation
from torchfem_bq.solvers.steady.matrix_free import MatrixFree
from torchfem_bq.solvers.steady.system import System

Report = Callable[[str, float, Tensor, Tensor | None], None]

_AIM = 0.4  # the contraction that the steps are sized for
_NEWTON = 1e4  # the CFL number from which the steps have no inertia at all
_SLOWEST = 1e4  # about the CFL number of the slowest changes, which shorter steps make too little of
_CROSSING = 100  # about the CFL number of a step in which the flow crosses the domain
_ROUGH = 0.1  # the change in such a step, below which the flow has its shape
_LOOSE = 0.3  # the accuracy of an iterative linear solve far from the solution
_NEAR = 0.03  # a change below which that accuracy counts
_DRIFT = 0.7  # the sum of the changes for which a preconditioner lasts
_PATIENCE = 40  # steps in which neither the CFL number nor the change has a new best value
_MOST_STEPS = 200
_STALLED = 0.7  # of the residual, left by a linear solve
_MOST_STALLS = 2


class PseudoInertia(SplitTerm):
    """A mass, and a stiffness that damps the shortest waves about as much again."""

    conserving = True
    joins_cells = True

    def __init__(self, equation: str, points: Quadrature, rate: Tensor, spacing: Tensor) -> None:
        super().__init__(equation, points)
        self._rate = rate
        self._diffusivity = rate * spacing**2

    def parts(self, old: FieldValues) -> Iterator[Part]:
        yield forms.mass, self._rate
        yield forms.diffusion, self._diffusivity


@dataclass
class StepSize:
    """The `cfl` number of the next step, which stays below a `ceiling` for a while after a step has failed."""

    cfl: float = 1.0
    ceiling: float = math.inf

    @classmethod
    def of(cls, cfl: float, ceiling: float) -> "StepSize":
        """From numbers that a file holds, in which nothing is infinite."""
        return cls(math.inf if cfl > _NEWTON else cfl, ceiling)

    def grow(self, nonlinearity: float, boldly: bool) -> None:
        """The `nonlinearity` goes with the square of a short step, but `boldly` takes it as only proportional."""
        room = _AIM / max(nonlinearity, 1e-3)
        factor = min(max(room if boldly else 0, room**0.5, 0.5), 10)
        self.cfl = min(self.cfl * factor, self.ceiling)
        self.cfl = math.inf if self.cfl > _NEWTON else self.cfl
        self.ceiling *= 2

    def shrink(self) -> None:
        failed = min(self.cfl, _NEWTON / 3) if self.cfl == math.inf else self.cfl
        self.cfl = failed / 3
        self.ceiling = failed / 1.5


class Step(NamedTuple):
    """The unknowns `y` after it, the relative `change`, and the `contraction`: the next correction over this one."""

    y: Tensor
    change: float
    contraction: float
    accuracy: float = 0.0


class PseudoTime:
    """`report` is given each step's kind, its change, and the unknowns with their residual.

    Where iterative solves stall, the steps are shortened. If it `may_factorise`, that soon takes their place.
    """

    def __init__(
        self, linear: Linearisation | MatrixFree, report: Report, size: StepSize, may_factorise: bool = False
    ) -> None:
        self._may_factorise = may_factorise
        self._cause = ""
        self._system = linear.system
        self._linear = linear
        self._report = report
        self.size = size
        self._last = Step(torch.empty(0), math.inf, 1.0)
        self._stalls = 0
        self._drift = math.inf
        self._built_for = 1.0

    def solve(
        self,
        y: Tensor,
        tolerance: float,
        roughly: bool = False,
        least_rate: Callable[[Tensor], float] | None = None,
        adapt: Callable[[Tensor], None] = lambda y: None,
    ) -> Tensor:
        """Step until the error is within `tolerance`, or if `roughly` until the flow has taken its shape.

        The steps have at least the inertia of a `least_rate`, until that is 0 for the first time. `adapt` is given each
        iterate, and may change the system's terms to suit it.
        """
        size = self.size
        adapt(y)
        residual = self._system.residual(y)
        fastest = 0.0
        least = math.inf
        idle = 0
        for _ in range(_MOST_STEPS):
            floor = least_rate(y) if least_rate else 0.0
            least_rate = least_rate if floor else None
            step = self._step(y, residual, tolerance, floor)
            kind = "newton" if size.cfl == math.inf and not floor else "pseudo"
            error = step.change * (min(step.contraction, 1) + _SLOWEST / size.cfl)
            has_shape = step.change * (1 + _CROSSING / size.cfl) < _ROUGH
            idle += 1
            if step.contraction < 1 or error <= tolerance:
                y = step.y
                adapt(y)
                residual = self._system.residual(y)
                self._last = step
                if size.cfl > 2 * fastest or error < least / 2 or floor:
                    fastest, least, idle = max(size.cfl, fastest), min(error, least), 0
                # Factors cost the same for any step. Iterations cost more for a long one, and hide its nonlinearity.
                size.grow(max(step.contraction**2 - step.accuracy**2, 0) ** 0.5, boldly=not self._linear.iterative)
            else:
                kind = "rejected"
                size.shrink()
            self._report(kind, step.change, y, residual)
            if (error <= tolerance or (roughly and has_shape)) and kind != "rejected" and not floor:
                return y
            if idle >= _PATIENCE or size.cfl < 1e-6:
                break
        raise SolveError(
            f"the fields still change by {self._last.change:.1e} in a step, and do not settle{self._cause}"
        )

    def newton(self, y: Tensor, tolerance: float, limit: int = 25) -> Tensor:
        """The same with no inertia, for a `y` that is near. It gives up as soon as a step is no gain."""
        self.size.cfl = math.inf
        self._last = Step(y, _NEAR, 1.0)
        for _ in range(limit):
            step = self._step(y, None, tolerance)
            error = step.change * min(step.contraction, 1)
            if not (step.contraction < 1 or error <= tolerance):
                break
            y = step.y
            self._last = step
            self._report("newton", step.change, y, None)
            if error <= tolerance:
                return y
        raise SolveError(f"Newton's method does not converge{self._cause}")

    def _is_stale(self) -> bool:
        """Whether the fields or the steps have changed so much that a preconditioner needs new matrices."""
        cfl = min(self.size.cfl, _SLOWEST / 10)
        self._drift += self._last.change
        if self._drift < _DRIFT and 1 / 3 < cfl / self._built_for < 3:
            return False
        self._drift = 0.0
        self._built_for = cfl
        return True

    def _step(self, y: Tensor, residual: Tensor | None, tolerance: float, floor: float = 0.0) -> Step:
        """An iterate that takes a material law out of its range has gone too far, like any other that fails."""
        if self._stalls >= _MOST_STALLS and self._may_factorise and self._system.iterative:
            self._system.iterative = False
            self._linear = Linearisation(self._system)
        linear = self._linear
        stepping = self._system if self.size.cfl == math.inf and not floor else self._with_inertia(y, floor)
        linear.follow(stepping)
        try:
            if isinstance(linear, MatrixFree):
                linear.update(y, coarse=self._is_stale())
                return self._iterated(linear, y, linear.base if residual is None else residual, tolerance)
            linear.update(y)
            return self._factorised(linear, y, self._system.residual(y) if residual is None else residual)
        except (InputError, SolveError) as error:
            self._cause = f" ({error})"
            return Step(y, math.inf, math.inf)
        finally:
            linear.follow(self._system)

    def _factorised(self, linear: Linearisation, y: Tensor, residual: Tensor) -> Step:
        change = linear.solve(residual)
        trial = y + change
        left = linear.system.residual(trial)
        if linear.system is not self._system:
            left = left - linear.system.residual(y) + residual
        return self._corrected(y, residual, change, left, linear.solve(left))

    def _iterated(self, linear: MatrixFree, y: Tensor, residual: Tensor, tolerance: float) -> Step:
        """A solve is only as accurate as the next step will be small. The residual's fall is the contraction."""
        last = self._last
        expected = last.change * last.contraction
        accuracy = _LOOSE if last.change > _NEAR else min(max(last.change, 0.3 * tolerance / expected, 1e-3), _LOOSE)
        if not float(self._system.norm(linear.above_rounding(residual, y))):
            return Step(y, 0.0, 0.0)
        change = linear.attempt(residual, accuracy)
        reached = linear.left
        if reached > _STALLED:
            self._stalls += 1
            self._drift = math.inf
            raise SolveError("the linear solves stall")
        left = linear.system.residual(y + change) - linear.base + residual
        fall = linear.norm(left) / linear.norm(residual) if linear.iterations else 0.0
        if fall < 1:
            significant = change * linear.above_rounding(residual, y)
            return Step(y + change, self._size(significant, y + change), fall, min(reached, _LOOSE))
        return self._corrected(y, residual, change, left, linear.attempt(left, 0.5))._replace(accuracy=accuracy)

    def _corrected(self, y: Tensor, residual: Tensor, change: Tensor, left: Tensor, second: Tensor) -> Step:
        """The step by a `change`. It has `left` a residual, which a `second` solve has answered."""
        trial = y + change
        size = self._size(change * self._linear.above_rounding(residual, y), trial)
        following = self._size(second * self._linear.above_rounding(left, trial), trial)
        contraction = following / size if size else 0.0
        return Step(trial + second if contraction < 0.5 else trial, size, contraction)

    def _size(self, change: Tensor, y: Tensor) -> float:
        return self._system.norm(self._system.weights(y) * change)

    def _with_inertia(self, y: Tensor, floor: float) -> System:
        """The rate in a cell is that of convection, buoyancy and diffusion. Creeping flow gets no inertia.

        The drag of a melt stays as it is in `y`. It jumps as a cell freezes, so no step would be short enough for it.
        """
        system = self._system
        model = system.model
        cells = model.cached(CellScales)
        functions = system.functions(y)
        fields = system.field_values(functions)
        weight = torch.zeros_like(cells.spacing)
        for name, force in model.momentum.buoyancies(fields).items():
            span = system.communicator.max(model.scalars[name].extremes(functions[name].coefficients)).sum()
            weight = weight + cells.mean(force.square().sum(0).sqrt()) * span
        moving = cells.crossing(fields)[1] + (weight / cells.spacing).sqrt()
        stepping = system.lagging("velocity", y)
        stepping.modes = [replace(mode, drift=False) for mode in system.modes]
        stepping.terms = list(system.terms)
        for equation in model.transported:
            diffusive = cells.diffusivity(equation, fields) / cells.spacing**2
            rate = (moving + diffusive) / self.size.cfl + floor if equation.evolves else 0 * diffusive
            stepping.terms.append(PseudoInertia(equation.name, model.quadrature, rate * cells.fluid, cells.spacing))
        return stepping
