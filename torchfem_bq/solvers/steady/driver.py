"""Solving for a steady state."""

from contextlib import suppress

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, SolveError, fraction, notice, unknown
from torchfem_bq.flow.discretisations.size import require_memory
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.start import initial_solution
from torchfem_bq.linalg.adjoint import implicit
from torchfem_bq.solvers.checks.wellposed import checked_start
from torchfem_bq.solvers.steady.iterations import Callback, Iterations
from torchfem_bq.solvers.steady.linear import Linearisation, is_iterative
from torchfem_bq.solvers.steady.onset import is_above_onset
from torchfem_bq.solvers.steady.relaxation import runaways
from torchfem_bq.solvers.steady.shape import guard
from torchfem_bq.solvers.steady.system import SteadySystem

NONLINEAR = ("auto", "picard", "newton")
LINEAR = ("auto", "direct", "iterative")
_ON_THE_WAY = 1e-2  # the tolerance at loads below the full one
_LEAST_LOAD = 1e-8


class SteadySolver:
    """Its set-up checks all input, so that errors show before a run writes anything. See `api.steady.solve_steady`."""

    def __init__(
        self,
        model: Model,
        start: Solution | None,
        tolerance: float = 1e-8,
        nonlinear: str = "auto",
        linear: str = "auto",
        *,
        by_shape: bool = False,
    ) -> None:
        for kind, choice, choices in (("nonlinear solver", nonlinear, NONLINEAR), ("linear solver", linear, LINEAR)):
            if choice not in choices:
                raise unknown(kind, choice, choices)
        self._tolerance = fraction("tolerance", tolerance)
        self.iterative = is_iterative(model, linear, steady=True)
        self._nonlinear = nonlinear
        require_memory(model.mesh.cell_type, len(model.mesh.cells), model.method, steady=True)
        start = checked_start(model, start or initial_solution(model, {}, guess=True), by_shape=by_shape)
        self.system = system = SteadySystem(start)
        if model.mesh.points.requires_grad:
            guard(system, start)
        # This reads all the data, and so checks them.
        first = system.initial()
        self._differentiable = system.residual(first + system.anchors(first)).requires_grad

    def solve(self, callback: Callback | None = None, *, near: bool = False) -> Solution:
        """If the start is `near` the state that is wanted, stable or not, "auto" first tries Newton's method."""
        system = self.system
        y = self.unknowns(callback, near=near)
        for name in runaways(system, y):
            notice(
                f"this steady state is unstable: the sources of {name} grow with it faster than it is carried away. "
                "Run in time to see where it goes"
            )
        if is_above_onset(system, y, self.iterative):
            notice(
                "this steady state is unstable: it is conduction above the onset of convection, which a real fluid "
                "leaves. Disturb the start, as by an initial.noise of a tenth of the differences that drive it, or "
                "run in time from such a start"
            )
        if self._differentiable and torch.is_grad_enabled():
            adjoint = Linearisation(system, self.iterative)
            adjoint.update(y, transposed=True)
            accuracy = min(max(self._tolerance, 1e-10), 1e-7)
            y = y + system.anchors(y)
            y = implicit(y, system.residual(y), lambda load: adjoint.solve(-load, accuracy))
        return system.state(y)

    @torch.no_grad()
    def unknowns(
        self, callback: Callback | None = None, *, near: bool = False, linear: Linearisation | None = None
    ) -> Tensor:
        """Newton's method may be given its `linear` solver, and then begins with any matrix that this has."""
        system = self.system
        # Near an onset, the error of a linear solve grows into a mode that Newton's method can hardly remove.
        iterations = Iterations(system, self.iterative, callback, 1e-13 if near and not self.iterative else None)
        if linear:
            iterations.coupled = linear
        if self._nonlinear == "auto" and near:
            with suppress(InputError, SolveError):
                kept = linear is not None and linear.point is not None
                return iterations.newton(system.initial(), self._tolerance, kept)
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
        near = None
        goal = tolerance if load == 1 else _ON_THE_WAY
        try:
            if y is not None and system.model.fluid.melting:  # At a thin front, a shorter step would not help.
                return iterations.newton_or_loop(y, goal)
            if y is not None:
                return iterations.newton(y, goal)
            near = iterations.approach(system.initial())
            return iterations.finish(near, goal)
        except (InputError, SolveError) as error:
            # A pattern that is free to shift along a periodic axis makes Newton's matrix singular, but not the loop's.
            with suppress(InputError, SolveError):
                if near is not None and load == 1 and system.model.mesh.periodic:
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
            y = result
            load = target
            factor = min(factor**1.2, 5)
        elif (factor := (target / load) ** 0.5) < 1.01:
            raise SolveError(
                f"the steady state could be followed only to {load:.3g} of the forcing ({result}). There may be none "
                "beyond, or the mesh may be too coarse for it: refine the mesh, or run in time"
            ) from result
    return y
