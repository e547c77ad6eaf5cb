"""The fully implicit step: the steady system with the time derivative added, solved by Newton's method."""

from collections.abc import Callable, Collection, Mapping
from copy import copy
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from timestepping import Bdf, TimeLevel
from torchfem_bq.base.exceptions import InputError, SolveError
from torchfem_bq.fem.basis import Integrand, basis_at
from torchfem_bq.fem.element import HIGHEST_DENSE_DEGREE
from torchfem_bq.flow.background import Background
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.neutral import rigid_motions
from torchfem_bq.linalg.adjoint import implicit
from torchfem_bq.replay.functions import unrepeatable
from torchfem_bq.solvers.levels import has_total_pressure, step_data
from torchfem_bq.solvers.steady.iterations import Iterations
from torchfem_bq.solvers.steady.linear import Linearisation, is_iterative, linearisation
from torchfem_bq.solvers.steady.matrix_free import MatrixFree
from torchfem_bq.solvers.steady.system import System, masses
from torchfem_bq.solvers.transient.control.settling import added_terms
from torchfem_bq.solvers.transient.scheme import Settings, TimeScheme
from torchfem_bq.solvers.transient.step import Plan, Step

_DRIFT = 0.1  # the change in the step's length up to which a factorisation is kept


def has_large_cells(model: Model) -> bool:
    """Whether the cells' matrices are so large that passes beat Newton's method at any size."""
    return model.mesh.dim == 3 and model.method.degree > HIGHEST_DENSE_DEGREE


def can_factorise(model: Model) -> bool:
    """Whether Newton's method is the better way to a coupled step that passes could take too."""
    mesh = model.mesh
    return mesh.points.is_cpu and not (mesh.part or has_large_cells(model) or is_iterative(model, steady=False))


@dataclass(frozen=True, eq=False)
class _Weights:
    """What the matrix of a step depends on, apart from the fields. `rate` multiplies the new field in d/dt."""

    time: float
    rate: float
    step_data: dict[str, Tensor]


class StepSystem(System):
    """`past` has the earlier levels' share of each field's time derivative."""

    def __init__(
        self,
        model: Model,
        background: Background,
        weights: _Weights,
        past: Mapping[str, Tensor],
        slowest: float,
        iterative: bool = False,
    ) -> None:
        surroundings = FieldValues(model.quadrature, {}, weights.time, background, step_data=weights.step_data)
        super().__init__(model, surroundings, slowest, iterative)
        self.step = weights
        self.modes = []
        if not model.momentum.evolves:
            self.modes = rigid_motions(model, self.unknowns["velocity"], self.loads["velocity"], surroundings)
        self.terms += masses(model, weights.rate) + added_terms(model, weights.step_data)
        for name, equation in model.equations.items():
            if equation.evolves and name in past:
                basis = equation.basis
                self.loads[name] = self.loads[name] - basis.integrate(Integrand(basis.values(past[name])))

    def sizes(self, y: Tensor) -> dict[str, float]:
        """The velocity counts against its spread about a uniform stream, as far as rounding allows."""
        sizes = super().sizes(y)
        velocity = self.functions(y)["velocity"].coefficients
        drifting = self.model.momentum.without_stream(velocity)
        if drifting is not velocity:
            index_map = self.model.momentum.space.index_map
            squares = index_map.dots((velocity, velocity), (drifting, drifting)) / (len(velocity) * index_map.total)
            speed, spread = squares.sqrt().tolist()
            least = max(self.least_speed, torch.finfo(y.dtype).eps ** 0.3 * speed)
            sizes["velocity"] *= max(spread, least) / max(speed, least)
        return sizes


class NewtonScheme(TimeScheme):
    """Takes coupled steps, and keeps a factorisation while Newton's method converges fast with it.

    A `starter` finds the first pressure in its place, and has the kernels that states are evaluated with.
    """

    def __init__(self, settings: Settings, starter: Callable[[Settings], TimeScheme] | None = None) -> None:
        self._model = model = settings.model
        self._tolerance = settings.implicit_tolerance
        self._slowest = settings.slowest
        self._starter = starter(settings) if starter else None
        self.basis_at = self._starter.basis_at if self._starter else basis_at
        self._iterative = is_iterative(model, steady=False)
        self._linear: Linearisation | MatrixFree | None = None
        self._adjoint: Linearisation | MatrixFree | None = None
        self._point: tuple[_Weights, Tensor] | None = None

    def start(self, level: TimeLevel, background: Background, step: float, has_pressure: bool) -> TimeLevel:
        """By very short steps. With inertia, the first takes the divergence out of the velocity, by a pressure blow."""
        if self._starter:
            return self._starter.start(level, background, step, has_pressure)
        inertia = self._model.fluid.inertia
        if has_pressure and inertia and not has_total_pressure(self._model):
            return level
        moment = max(1e-4 * step, 1e-11 * abs(level.time))
        scheme = self.fork()
        later = level
        for _ in range(2 if inertia else 1):
            later = scheme.replay(Bdf((later,)), Plan(later.time + moment, restart=True), background).level
        return replace(level, pressure=later.pressure, velocity=level.velocity if inertia else later.velocity)

    def replay(self, history: Bdf, plan: Plan, background: Background, known: Tensor | None = None) -> Step:
        """The step from a `history`. If its solution is `known`, only its dependence on the data is computed."""
        unrepeatable("Newton's method keeps its factorisation")
        model = self._model
        forecast = history.extrapolated(plan.time)
        if self._iterative:  # A factorisation corrects a pressure for nothing, but an iteration does not.
            pressures = [level.pressure for level in history.levels]
            forecast = replace(forecast, pressure=history.combined(history.weights(plan.time).linear, pressures))
        stages = {name: history.stage(name, forecast) for name in forecast.evolving}
        data = step_data(model, history, forecast, background, stabilised=plan.stabilised)
        weights = _Weights(plan.time, stages["velocity"].rate, data)
        past = {name: stage.past for name, stage in stages.items()}
        system = StepSystem(model, background, weights, past, self._slowest, self._iterative)

        solution, iterations = self._solve(system, forecast) if known is None else (known, 0)
        y = self._with_gradient(system, solution)
        level = system.level(y)
        pressure = level.pressure + history.past_potential(plan.time)
        level = replace(level, pressure=pressure - model.pressure_levels().mean(pressure))
        counts = dict.fromkeys(stages, iterations)
        return Step(plan, level, system.reactions(y), counts, {"coupled": [solution]}, data=weights.step_data)

    def differentiable(self, history: Bdf, step: Step, background: Background, reactions: Collection[str]) -> Step:
        unrepeatable("a coupled step keeps its matrix")
        return self.replay(history, step.plan, background, known=step.solutions["coupled"][0])

    def fork(self) -> "NewtonScheme":
        """A scheme that goes on from here by itself. It factorises again when it is first used."""
        other = copy(self)
        other._linear = other._adjoint = None
        return other

    def snapshot(self) -> dict[str, Any]:
        """Where the matrix was assembled, which is far smaller than its factors."""
        point = self._point and asdict(self._point[0]) | {"unknowns": self._point[1]}
        return {"coupled": {"slowest": self._slowest, "point": point}}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        if not (saved := snapshot.get("coupled")):
            return
        self._slowest = saved["slowest"]
        self._linear = self._point = None
        if (point := saved["point"]) and not self._iterative:
            self._point = _Weights(point["time"], point["rate"], point["step_data"]), point["unknowns"]

    @torch.no_grad()
    def _solve(self, system: StepSystem, forecast: TimeLevel) -> tuple[Tensor, int]:
        """The unknowns, and the number of iterations."""
        pressure = self._model.pressure_levels().pinned(forecast.pressure)
        guess = system.fit(forecast.evolving | {"pressure": pressure})
        kept = self._suits(system.step, guess)
        if self._linear is None:
            self._linear = linearisation(system)
            if kept and self._point:
                earlier = StepSystem(self._model, system.background, self._point[0], {}, self._slowest)
                self._linear.follow(earlier)
                self._linear.update(self._point[1])
        linear = self._linear
        linear.follow(system)
        before = linear.point
        point = self._point
        self._point = None

        iterations = Iterations(system)
        iterations.coupled = linear
        tolerance = self._tolerance if self._iterative else 0.1 * self._tolerance
        try:
            solution = iterations.newton_or_loop(guess, tolerance, kept)
        except InputError as error:  # An iterate has taken a material law out of its range.
            raise SolveError(str(error)) from error
        if not self._iterative and linear.point is not before and linear.point is not None:
            detached = {name: value.detach() for name, value in system.step.step_data.items()}
            point = replace(system.step, step_data=detached), linear.point
        self._point = point
        return solution, iterations.count

    def _suits(self, step: _Weights, guess: Tensor) -> bool:
        """Whether the kept matrix is worth a try."""
        if self._point is None or self._point[1].shape != guess.shape:
            return False
        before = self._point[0]
        return before.step_data.keys() == step.step_data.keys() and abs(step.rate / before.rate - 1) < _DRIFT

    def _with_gradient(self, system: StepSystem, solution: Tensor) -> Tensor:
        if not torch.is_grad_enabled() or not (residual := system.residual(solution)).requires_grad:
            return solution

        def solve_transposed(load: Tensor) -> Tensor:
            adjoint = self._adjoint or linearisation(system)
            self._adjoint = adjoint
            adjoint.follow(system)
            adjoint.update(solution, transposed=True)
            return adjoint.solve(-load, min(max(self._tolerance, 1e-10), 1e-7))

        return implicit(solution, residual, solve_transposed)
