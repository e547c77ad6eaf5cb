"""The fully implicit BDF2 step: a steady scheme with the time derivative added, solved by Newton's method."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from timestepping import Level, bdf_weights, extrapolated
from timestepping.bdf import combine
from torchfem_bq.exceptions import InputError, SolveError
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.flow.at import At
from torchfem_bq.flow.flow import Flow
from torchfem_bq.flow.forms import div, identity
from torchfem_bq.flow.schemes.scheme import Part, Scheme, Term, Tested
from torchfem_bq.linalg.adjoint import implicit
from torchfem_bq.solvers.datum import Datum
from torchfem_bq.solvers.levels import volume_shares
from torchfem_bq.solvers.steady.iterations import newton
from torchfem_bq.solvers.steady.linear import Linearisation
from torchfem_bq.solvers.steady.neutral import rigid_motions
from torchfem_bq.solvers.steady.system import System
from torchfem_bq.solvers.stepping.step import Plan, Step

_DRIFT = 0.1  # the change in the step's length up to which a factorisation is kept


@dataclass(frozen=True, eq=False)
class _Weights:
    """What the matrix of a step depends on, apart from the fields. `rate` multiplies the new field in d/dt."""

    time: float
    rate: float
    grad_div: Tensor | None


class StepSystem(System):
    """`past` has the earlier levels' share of each field's time derivative."""

    def __init__(self, flow: Flow, datum: Datum, weights: _Weights, past: dict[str, Tensor], slowest: float) -> None:
        self.step = weights
        self._past = past
        super().__init__(flow, weights.time, datum, slowest)
        self.modes = [] if flow.fluid.inertia else rigid_motions(flow, self.unknowns["u"], self._here)

    def _scheme(self) -> Scheme:
        flow = self.flow
        steady = super()._scheme()
        rate = self.step.rate
        grad_div = self.step.grad_div

        def inertia(new: At, old: At) -> Tested:
            flux = None if grad_div is None else grad_div * div(new.u.grad) * identity(new.u.grad, flow.mesh.dim)
            return {"u": Integrand(rate * new.u.value, flux)}

        def warming(new: At, old: At) -> Tested:
            return {"T": Integrand(rate * new.T.value)}

        def extended(part: Part, name: str, term: Term) -> Part:
            load = dict(part.load)
            if name in self._past:
                basis = flow.heat.basis if name == "T" and flow.heat else flow.basis
                load[name] = load.get(name, 0.0) - basis.integrate(Integrand(basis.values(self._past[name])))
            return Part(part.unknowns, [*part.terms, term], load)

        return replace(
            steady,
            flow=extended(steady.flow, "u", Term(flow.quadrature, inertia)) if flow.fluid.inertia else steady.flow,
            heat=steady.heat and extended(steady.heat, "T", Term(flow.quadrature, warming)),
        )


class Coupled:
    """Takes coupled steps, and keeps a factorisation while Newton's method converges fast with it.

    `slowest` is the speed below which velocities count as zero.
    """

    def __init__(self, flow: Flow, tolerance: float, slowest: float, iterative: bool) -> None:
        self._flow = flow
        self._tolerance = tolerance
        self._slowest = slowest
        self._iterative = iterative
        self._linear: Linearisation | None = None
        self._adjoint: Linearisation | None = None
        self._point: tuple[_Weights, Tensor] | None = None

    def step(self, levels: Sequence[Level], plan: Plan, datum: Datum, known: Tensor | None = None) -> Step:
        """The step from `levels`. If its solution is `known`, only its dependence on the data is worked out."""
        flow = self._flow
        rate, *weights = bdf_weights(plan.time, [level.time for level in levels])
        past = {"u": combine(weights, [level.velocity for level in levels])}
        if flow.heat:
            past["T"] = combine(weights, [level.scalar for level in levels])  # type: ignore[misc]
        forecast = extrapolated(levels, plan.time)
        automatic = flow.momentum.automatic_grad_div
        grad_div = automatic(flow.basis.values(forecast.velocity)) if automatic else None
        system = StepSystem(flow, datum, _Weights(plan.time, rate, grad_div), past, self._slowest)

        solves = [0]
        solution = self._solve(system, forecast, solves) if known is None else known
        y = self._differentiable(system, solution)
        level = system.level(y)
        # The gradient parts that earlier pressure corrections took from their velocities have joined the pressure.
        gradients = (weight * old.potential for weight, old in zip(weights, levels) if old.potential is not None)
        pressure = sum(gradients, level.pressure)
        if not flow.momentum.open:
            pressure = pressure - (flow.kept(volume_shares, flow.pressure_basis.space) * pressure).sum()
        iterations = {equation.name: solves[0] for equation in (flow.momentum, flow.heat) if equation}
        return Step(plan, replace(level, pressure=pressure), system.reactions(y), iterations, {"coupled": [solution]})

    def fork(self) -> "Coupled":
        """A solver that goes on from here by itself. It factorises again when it is first used."""
        other = Coupled(self._flow, self._tolerance, self._slowest, self._iterative)
        other._point = self._point
        return other

    def snapshot(self) -> dict[str, Any]:
        """Where the matrix was worked out, which is far smaller than its factors."""
        point = self._point and asdict(self._point[0]) | {"unknowns": self._point[1]}
        return {"slowest": self._slowest, "point": point}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._slowest = snapshot["slowest"]
        self._linear = self._point = None
        if point := snapshot["point"]:
            self._point = _Weights(point["time"], point["rate"], point["grad_div"]), point["unknowns"]

    @torch.no_grad()
    def _solve(self, system: StepSystem, forecast: Level, solves: list[int]) -> Tensor:
        pressure = forecast.pressure if self._flow.momentum.open else forecast.pressure - forecast.pressure[0, 0]
        guess = system.fit({"u": forecast.velocity, "p": pressure, "T": forecast.scalar})
        kept = self._suits(system.step, guess)
        if self._linear is None:
            self._linear = Linearisation(system, system.parts, lagged=False, iterative=self._iterative)
            if kept and self._point:
                earlier = StepSystem(self._flow, system.datum, self._point[0], {}, self._slowest)
                self._linear.follow(earlier, earlier.parts)
                self._linear.update(self._point[1])
        linear = self._linear
        linear.follow(system, system.parts)
        before = linear.point
        point = self._point
        self._point = None

        def count(kind: str, change: float) -> None:
            solves[0] += 1

        try:
            solution = newton(linear, guess, 0.1 * self._tolerance, count, kept=kept)
        except InputError as error:  # An iterate has taken a material law out of its range.
            raise SolveError(str(error)) from error
        if linear.point is not before and linear.point is not None:
            grad_div = None if system.step.grad_div is None else system.step.grad_div.detach()
            point = replace(system.step, grad_div=grad_div), linear.point
        self._point = point
        return solution

    def _suits(self, step: _Weights, guess: Tensor) -> bool:
        """Whether the kept matrix is worth a try."""
        if self._point is None or self._point[1].shape != guess.shape:
            return False
        before = self._point[0]
        return (before.grad_div is None) == (step.grad_div is None) and abs(step.rate / before.rate - 1) < _DRIFT

    def _differentiable(self, system: StepSystem, solution: Tensor) -> Tensor:
        if not torch.is_grad_enabled() or not (residual := system.residual(solution, system.parts)).requires_grad:
            return solution

        def solve_transposed(load: Tensor) -> Tensor:
            adjoint = self._adjoint or Linearisation(system, system.parts, lagged=False, iterative=self._iterative)
            self._adjoint = adjoint
            adjoint.follow(system, system.parts)
            adjoint.update(solution, transposed=True)
            return adjoint.solve(-load, min(max(self._tolerance, 1e-10), 1e-7))

        return implicit(solution, residual, solve_transposed)
