"""Solving for a steady state."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError, SolveError, positive, unknown
from torchfem_bq.flow.flow import Flow, State
from torchfem_bq.flow.methods import TaylorHood
from torchfem_bq.flow.size import LARGEST_DIRECT, require_memory
from torchfem_bq.linalg.adjoint import implicit
from torchfem_bq.solvers.audit import audit_steady
from torchfem_bq.solvers.steady.iterations import Iterations
from torchfem_bq.solvers.steady.linear import Linearisation
from torchfem_bq.solvers.steady.system import SteadySystem

NONLINEAR = ("auto", "picard", "newton")
LINEAR = ("auto", "direct", "iterative")
_ON_THE_WAY = 1e-2  # the tolerance at loads below the full one
_LEAST_LOAD = 1e-8


@dataclass(frozen=True)
class Iteration:
    """One nonlinear iteration: its `number`, its `kind`, the fraction of the `load`, and its relative `change`."""

    number: int
    kind: str
    load: float
    change: float


def solve_steady(
    flow: Flow,
    start: State | None = None,
    *,
    tolerance: float = 1e-8,
    nonlinear: str = "auto",
    linear: str = "auto",
    callback: Callable[[Iteration], object] | None = None,
) -> State:
    """The steady state. An iteration that does not converge raises a `SolveError`, and returns nothing.

    It stops when velocity and temperature change by less than `tolerance` of their size. `nonlinear` is "picard" for
    the paper's own loop, "newton", or "auto" for Anderson's acceleration, then Newton, with continuation where needed.
    `linear` is "direct", "iterative" (Taylor-Hood only) or "auto". `callback` is told of every iteration.
    A `Notice` says if the result is in doubt.
    """
    state = SteadySolver(flow, start, tolerance, nonlinear, linear).solve(callback)
    audit_steady(state)
    return state


class SteadySolver:
    """`solve_steady` in two halves, so that bad input shows before a run writes anything."""

    def __init__(
        self, flow: Flow, start: State | None, tolerance: float = 1e-8, nonlinear: str = "auto", linear: str = "auto"
    ) -> None:
        for kind, choice, choices in (("nonlinear solver", nonlinear, NONLINEAR), ("linear solver", linear, LINEAR)):
            if choice not in choices:
                raise unknown(kind, choice, choices)
        if not positive("tolerance", tolerance) < 1:
            raise InputError(f"tolerance must be below 1, not {tolerance}")
        blocks = isinstance(flow.method, TaylorHood) and flow.method.pressure_jump is None
        if linear == "iterative" and not blocks:
            raise InputError(
                'only taylor-hood with a continuous pressure has an iterative solver: use linear = "direct"'
            )
        large = blocks and flow.mesh.dim == 3 and flow.unknowns > LARGEST_DIRECT
        self._iterative = linear == "iterative" or (linear == "auto" and large)
        self._tolerance, self._nonlinear = tolerance, nonlinear
        require_memory(flow.mesh.cell_type, len(flow.mesh.cells), flow.method, steady=True)
        self.system = system = SteadySystem(flow.starting(start))
        # This reads all the data, and so checks them.
        self._differentiable = system.residual(
            system.initial() + system.anchors(system.initial()), system.parts
        ).requires_grad

    def solve(self, callback: Callable[[Iteration], object] | None = None, *, near: bool = False) -> State:
        """If the start is `near` the state that is wanted, stable or not, "auto" first tries Newton's method."""
        system, y = self.system, self.unknowns(callback, near=near)
        if self._differentiable and torch.is_grad_enabled():
            adjoint = Linearisation(system, system.parts, lagged=False, iterative=self._iterative)
            adjoint.update(y, transposed=True)
            accuracy = min(max(self._tolerance, 1e-10), 1e-7)
            y = y + system.anchors(y)
            y = implicit(y, system.residual(y, system.parts), lambda load: adjoint.solve(-load, accuracy))
        return system.state(y)

    @torch.no_grad()
    def unknowns(self, callback: Callable[[Iteration], object] | None = None, *, near: bool = False) -> Tensor:
        system, numbers = self.system, count(1)

        def report(kind: str, change: float) -> None:
            if callback:
                callback(Iteration(next(numbers), kind, system.load, change))

        # Near an onset, the error of a linear solve grows into a mode that Newton's method can hardly remove.
        iterations = Iterations(system, self._iterative, report, 1e-13 if near and not self._iterative else None)
        if self._nonlinear == "auto" and near:
            with suppress(InputError, SolveError):
                return iterations.newton(system.initial(), self._tolerance)
        if self._nonlinear == "auto":
            return _continued(system, iterations, self._tolerance)
        try:
            return getattr(iterations, self._nonlinear)(system.initial(), self._tolerance)
        except (InputError, SolveError) as error:
            raise SolveError(f'{error}. Try nonlinear = "auto"') from error


def _continued(system: SteadySystem, iterations: Iterations, tolerance: float) -> Tensor:
    """Lower the load until the iteration converges from the start, then raise it again in as long steps as will do.

    A material law that an iterate takes out of its range raises an `InputError`, which here is a step too long.
    """

    def attempt(load: float, y: Tensor | None) -> Tensor | Exception:
        system.load = load
        near, goal = None, tolerance if load == 1 else _ON_THE_WAY
        try:
            if y is not None:
                return iterations.newton(y, goal)
            near = iterations.approach(system.initial())
            return iterations.finish(near, goal)
        except (InputError, SolveError) as error:
            # A pattern that is free to shift along a periodic axis makes Newton's matrix singular, but not the loop's.
            with suppress(InputError, SolveError):
                if near is not None and load == 1 and system.flow.mesh.periodic:
                    return iterations.picard(near, tolerance, limit=100)
            return error

    load = 1.0
    while isinstance(y := attempt(load, None), Exception):
        load /= 10 if load == 1 else 30
        if load < _LEAST_LOAD:
            raise SolveError(f"no steady state was found, even with next to no forcing: {y}") from y
    factor = 4.0
    while load < 1:
        target = 1.0 if load * factor > 0.8 and factor > 1.5 else min(load * factor, 1.0)
        if not isinstance(result := attempt(target, y), Exception):
            y, load, factor = result, target, min(factor**1.2, 5)
        elif (factor := (target / load) ** 0.5) < 1.01:
            raise SolveError(
                f"the steady state could be followed only to {load:.3g} of the forcing ({result}). There may be none "
                "beyond, or the mesh may be too coarse for it: refine the mesh, or run in time"
            ) from result
    return y
