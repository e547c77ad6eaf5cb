"""The linear solve of the velocity or of a scalar in one time step."""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from timestepping.arithmetic import is_finite, larger, smaller
from torchfem_bq.base.exceptions import SolveError
from torchfem_bq.codegen.pointwise import as_dense, pointwise, ratio
from torchfem_bq.fem.operator import Action
from torchfem_bq.flow.equation import TransportEquation
from torchfem_bq.flow.model import Model
from torchfem_bq.kernels.choice import Kernels
from torchfem_bq.linalg.deflation import conserving_shift
from torchfem_bq.linalg.guess import History
from torchfem_bq.linalg.krylov import NOTHING, KrylovSystem, Map, bicgstab, gmres
from torchfem_bq.replay.functions import repeat, unrepeatable
from torchfem_bq.solvers.steady.stabilisation import fluctuation_of
from torchfem_bq.solvers.transient.splitting.operators import LinearSystem
from torchfem_bq.solvers.transient.splitting.preconditioning import MULTIGRID, Built, Preconditioner

# Every solve shrinks the residual of the extrapolated field at least by this, whatever the tolerance. Otherwise
# changes below the tolerance would be lost: weak instabilities, and the last approach to a steady state.
_LEAST_GAIN = 0.05
_ROUGH_GAIN = 0.3  # the same for a rough solve, which does no more. One pass gains about as much.
_DEPTH = 6  # earlier solutions in the first guess; more only fit the noise that the tolerance leaves in them
_TRIAL = 150  # iterations, after which BiCGStab starts again, so that it can get another preconditioner
_GMRES_SOLVES = 20  # solves that go straight to GMRES after BiCGStab has stalled


@dataclass(frozen=True, eq=False)
class Solve:
    """The `solution`, the `reaction` at the constrained nodes, and the operator `applications` that it took."""

    solution: Tensor
    reaction: Tensor
    applications: int


class Rough(NamedTuple):
    """The order for solves that only shrink the residual, and leave the rest to later passes.

    The wind takes nothing from a constant, so all passes of a step share its `image` under a linear equation.
    """

    image: Tensor | None = None


class Memory(NamedTuple):
    """All that a `TransportSolver` keeps from one solve to the next. The last three are its preconditioner's."""

    history: History
    gmres_solves_left: int
    rough: Rough | None
    built: Built
    age: float
    version: object


class _Refined(NamedTuple):
    """An iterate `x`, the operator's `excess` over the load, and the `size` of the residual on the unknowns.

    Its next correction, in units of that size, is a `guess` plus the solution for what is `left` of the residual. That
    is to reach the `aim`.
    """

    x: Tensor
    excess: Tensor
    size: float
    guess: Tensor
    left: Tensor
    aim: float
    applications: int
    is_going: bool


class TransportSolver:
    """Iterative refinement around BiCGStab, which may work in float32.

    If that is slow, it gets another preconditioner, or more precision. If it still stalls, GMRES takes over in full
    precision, and then GMRES with Jacobi's preconditioner. The residual that is held against `tolerance` is always the
    true one, in the precision of the mesh. If `conserving`, what is left of it adds up to zero, so that it makes none
    of the scalar.
    """

    changing = ("history", "_gmres_solves_left")

    def __init__(
        self, model: Model, equation: TransportEquation, kernels: Kernels, tolerance: float, conserving: bool = False
    ) -> None:
        self._conserving = conserving
        self.equation = equation
        self.kernels = kernels
        self.tolerance = tolerance
        self.history = History(_DEPTH, kernels.fast)
        self.preconditioner = Preconditioner(equation, kernels, partial(model.cached, fluctuation_of))
        self._gmres_solves_left = 0
        self._rough: Rough | None = None
        self._is_linear = not any(term.nonlinear for term in equation.terms)
        self._index_map = equation.space.index_map
        self._masks = {dtype: equation.constraints.free.to(dtype) for dtype in (kernels.full, kernels.fast)}

    @property
    def memory(self) -> Memory:
        own = self.preconditioner
        return Memory(self.history, self._gmres_solves_left, self._rough, own.built, own.age, own.version)

    @memory.setter
    def memory(self, memory: Memory) -> None:
        own = self.preconditioner
        self.history, self._gmres_solves_left, self._rough, own.built, own.age, _ = memory

    @torch.no_grad()
    def solve(self, linear: LinearSystem, estimate: Tensor, fixed: Tensor) -> Solve:
        """The solution that equals `fixed` where it is constrained."""
        forms = linear.operators.in_matrix
        kernels = self.kernels
        constraints = self.equation.constraints
        project = constraints.project
        # What a slanted wall bears stays out of the iteration, where its rounding would differ from pass to pass.
        load = constraints.tangential(linear.load)
        name = self.equation.name
        action = kernels.action(forms)
        fast_action = kernels.action(forms, kernels.fast, packed=True)
        preconditioner = self.preconditioner
        preconditioner.prepare(linear.operators)
        self._gmres_solves_left = max(self._gmres_solves_left - 1, 0)
        fallback = int(self._gmres_solves_left > 0)

        def apply(x: Tensor) -> Tensor:
            return as_dense(action(x))

        x = project(estimate) + fixed
        excess = apply(x) - load
        residual = project(excess)
        if self._rough and not fallback:
            working = action if preconditioner.is_precise else fast_action
            if rough := self._corrected(working, lambda x: apply(x) - load, x, residual):
                return self._finished(linear, load, apply, *rough)
        has_data = self.equation.dirichlet.has_data
        rhs = project(load - apply(fixed) if has_data else load)
        drifting = self.equation.without_stream(x)
        fields = () if drifting is x else (drifting, x)
        size, scale, stiff, *speeds = self._norms(residual, rhs, self.preconditioner.built.stiffness * x, *fields)
        if speeds and speeds[1]:
            scale = smaller(scale, scale * speeds[0] / speeds[1] + size)  # A stream must not hide what rides on it.
        if not is_finite(size + scale):
            raise SolveError(f"the {name} is no longer finite")
        # No residual can be told from zero below the rounding error of the operator's largest terms.
        noise = torch.finfo(kernels.full).eps * stiff + NOTHING
        goal = larger(self.tolerance * scale, 10 * noise)

        def is_precise() -> bool:
            return bool(fallback) or preconditioner.is_precise

        def system() -> KrylovSystem:
            operator = self._on_unknowns(action if is_precise() else fast_action)
            precondition = preconditioner.built.jacobi if fallback > 1 else preconditioner
            return KrylovSystem(operator, precondition, self._index_map.dots, kernels.asynchronous)

        def unit(residual: Tensor, size: float) -> Tensor:
            return (residual / larger(size, torch.finfo(kernels.full).tiny)).to(
                kernels.full if is_precise() else kernels.fast
            )

        def refined(old: _Refined) -> _Refined:
            nonlocal fallback
            # Past this, the residual that the method carries along has drifted from the true one.
            aim = larger(old.aim / old.size, 500 * torch.finfo(old.left.dtype).eps)
            if fallback:
                solution, iterations, converged = gmres(system(), old.left, aim)
            else:
                solution, iterations, converged = bicgstab(system(), old.left, aim, limit=_TRIAL)
            x = self._index_map.ghost_update(old.x - old.size * project(solution + old.guess))
            excess = apply(x) - load
            (size,) = self._norms(residual := project(excess))
            applications = old.applications + iterations + 1
            has_stalled = not (size <= goal) | ((converged | (iterations >= _TRIAL)) & (size <= 0.5 * old.size))
            has_changed = fallback < 2 and (
                (has_stalled and preconditioner.gain_precision()) or preconditioner.observe(iterations, size / old.size)
            )
            if has_changed:
                preconditioner.prepare(linear.operators)
            if has_stalled:
                unrepeatable("a solve has stalled")
                if not has_changed:
                    fallback += 1
                    self._gmres_solves_left = _GMRES_SOLVES
                if not size < old.size:
                    x, excess, size, residual = old.x, old.excess, old.size, project(old.excess)
                if fallback > 2 and size > goal:
                    raise SolveError(
                        f"the {name} solve stalled at a relative residual of {size / (scale or 1):.1e} "
                        f"after {applications} iterations, short of the tolerance {self.tolerance:g}"
                    )
            left = unit(residual, size)
            return _Refined(x, excess, size, torch.zeros_like(left), left, 0.5 * goal, applications, size > goal)

        applications = 1 + has_data
        if size > noise:
            left = unit(residual, size)
            if is_precise() or self.history.last is None:
                guess = torch.zeros_like(left)
            else:
                guess, left = self.history.guess(system(), left)
                applications += len(self.history.changes) + 2
            start = _Refined(x, excess, size, guess, left, smaller(0.9 * goal, _LEAST_GAIN * size), applications, True)
            x, excess, *_, applications, _ = repeat(start, lambda each: each.is_going, refined)
        solve = self._finished(linear, load, apply, x, excess, applications)
        self.history = self.history.after(project(solve.solution))
        return solve

    def _corrected(
        self, action: Action, excess_of: Map, x: Tensor, residual: Tensor
    ) -> tuple[Tensor, Tensor, int] | None:
        """An `x` with a smaller residual, its excess, and the applications that it took. None if that is not quick.

        The rows are scaled, so that those of a good conductor or a thin cell do not hide the others.
        """
        preconditioner = self.preconditioner
        project = self.equation.constraints.project
        dtype = self.kernels.full if preconditioner.is_precise else self.kernels.fast
        weights = _row_weights(preconditioner.built.stiffness[:, None])
        (size,) = self._norms(scaled := weights * residual)
        if not (is_finite(size) & (size > NOTHING)):
            return None
        factors = weights.to(dtype)
        operator = self._on_unknowns(action)
        system = KrylovSystem(
            lambda x: factors * operator(x),
            lambda left: preconditioner(_unscaled(left, factors)),
            self._index_map.dots,
            self.kernels.asynchronous,
        )
        solution, iterations, converged = bicgstab(system, (scaled / size).to(dtype), _ROUGH_GAIN, limit=_TRIAL)
        x = self._index_map.ghost_update(x - size * project(solution))
        excess = excess_of(x)
        (left,) = self._norms(weights * project(excess))
        if not converged & (left <= 2 * _ROUGH_GAIN * size):
            return None
        # A step takes about five of these. But one that happens to be slow is too short to speak against multigrid.
        solves = 1 if preconditioner.strength == MULTIGRID else 5
        preconditioner.observe(solves * iterations, _ROUGH_GAIN**solves)
        return x, excess, iterations + 2

    def _finished(
        self, linear: LinearSystem, load: Tensor, apply: Map, x: Tensor, excess: Tensor, applications: int
    ) -> Solve:
        """The solve that ends at `x`, where the operator has an `excess` over the `load` that was iterated on."""
        if self._conserving:
            constant = self.equation.constraints.project(self.equation.space.one)
            if (image := self._rough.image if self._rough else None) is None:
                image = apply(constant)
                applications += 1
            if self._rough and self._is_linear:
                self._rough = self._rough._replace(image=image)
            x, excess = conserving_shift(self._index_map.dots, constant, image, x, excess)
        if load is not linear.load:
            excess = excess + (load - linear.load)
        return Solve(x, linear.reaction(excess, self.kernels, x, x), applications)

    def fork(self, *, guesses: bool = True) -> "TransportSolver":
        """A solver that goes on from here by itself, with these first `guesses` or with none.

        The two share their tensors, which neither changes.
        """
        other = copy(self)
        other.history = self.history if guesses else History(_DEPTH, self.kernels.fast)
        other.preconditioner = copy(self.preconditioner)
        return other

    def snapshot(self) -> dict[str, Any]:
        history = {"last": self.history.last, "changes": list(self.history.changes)}
        return history | {"caution": self._gmres_solves_left, "preconditioner": self.preconditioner.snapshot()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        changes = tuple(change.to(self.kernels.fast) for change in snapshot["changes"])
        self.history = replace(self.history, last=snapshot["last"], changes=changes)
        self._gmres_solves_left = snapshot["caution"]
        self.preconditioner.restore(snapshot["preconditioner"])

    def _on_unknowns(self, action: Action) -> Map:
        return lambda x: self.equation.constraints.turn_(_masked(action(x), self._masks[x.dtype]))

    def _norms(self, *vectors: Tensor) -> list[float]:
        return [square**0.5 for square in self._index_map.dots(*zip(vectors, vectors)).tolist()]


@pointwise
def _unscaled(values: Any, weights: Any) -> Any:
    return ratio(values, weights)


@pointwise
def _row_weights(diagonal: Any) -> Any:
    """One for all components at a node, since a slanted wall mixes them."""
    return ratio(1.0, diagonal.sum(0).sqrt())


@pointwise
def _masked(values: Any, free: Any) -> Any:
    return values * free
