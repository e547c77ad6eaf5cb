"""The pressure correction as an iteration. Its first pass is the thesis' step, and its limit is the coupled one.

Each further pass starts from better estimates of the wind, the pressure and the buoyancy. They are combinations of
the earlier passes' results, by Anderson's acceleration (Walker and Ni 2011).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from timestepping import Level, corrected, extrapolated
from torchfem_bq.solvers.stepping.norms import Norms
from torchfem_bq.solvers.stepping.step import Plan, Step
from torchfem_bq.solvers.transient import Boussinesq

_DEPTH = 20  # passes that are combined
_WIND = 0.1  # the error that a wrong wind is taken to cause, relative to its own


@dataclass(frozen=True, eq=False)
class _Pass:
    """A pass's `result`, with how far that is from its estimate, and the `divergence` that its potential removes."""

    result: Level
    velocity: Tensor
    scalar: Tensor | None
    divergence: Tensor


class Passes:
    """The passes of one step from `levels`. `level` is the result of the newest."""

    level: Level

    def __init__(self, problem: Boussinesq, levels: Sequence[Level], plan: Plan, rotational: bool) -> None:
        self._problem = problem
        self._plan = plan
        self._rotational = rotational
        self._norms = problem.flow.kept(Norms)
        self._levels = (problem.without_head(levels[0]), *levels[1:])
        self._estimate = self.forecast = extrapolated(self._levels, plan.time)
        self._passes: list[_Pass] = []
        self._gram = self.forecast.velocity.new_zeros(0, 0)
        self._solutions: dict[str, list[Tensor]] = {solver.equation.name: [] for solver in problem.solvers}
        self._iterations = dict.fromkeys(self._solutions, 0)
        self.count = 0

    def take(self) -> None:
        """One more pass."""
        problem = self._problem
        if self.count:
            self._estimate = self._mixed()
        self.level = corrected(problem, self._levels, self._estimate, rotational=self._rotational)
        self.count += 1
        for solver, solution in zip(problem.solvers, (self.level.velocity, self.level.scalar)):
            assert solution is not None
            self._solutions[solver.equation.name].append(solution)
            self._iterations[solver.equation.name] += solver.applications

    def step(self) -> Step:
        plan = replace(self._plan, passes=self.count)
        solutions = {name: list(each) for name, each in self._solutions.items()}
        return Step(plan, self._problem.with_head(self.level), self._problem.reactions, self._iterations, solutions)

    def sizes(self) -> dict[str, float]:
        """Of the newest pass: its "defect" and the "divergent" part of that, as speeds, and what to compare them with.

        These are the "speed", its rounding "noise", and its "surprise" after the extrapolation. With a temperature
        there is also its "lag" behind the extrapolation, its "change" in the step, and its own size "scalar".
        """
        norms = self._norms
        level = self.level
        newest = self._newest()
        squares = {
            "defect": self._product(newest, newest),
            "divergent": self._divergent(newest, newest),
            "speed": norms.square("velocity", level.velocity),
            "noise": norms.noise(level, self._plan.response),
            "surprise": norms.square("velocity", level.velocity - self.forecast.velocity),
        }
        if level.scalar is not None:
            squares["lag"] = norms.square("scalar", level.scalar - self.forecast.scalar)  # type: ignore[operator]
            squares["change"] = norms.square("scalar", level.scalar - self._levels[0].scalar)  # type: ignore[operator]
            squares["scalar"] = norms.square("scalar", level.scalar)
        return dict.fromkeys(("lag", "change", "scalar"), 0.0) | norms.roots(**squares)

    def _newest(self) -> _Pass:
        level = self.level
        scalar = None if level.scalar is None else level.scalar - self._estimate.scalar  # type: ignore[operator]
        return _Pass(level, level.velocity - self._estimate.velocity, scalar, self._problem.divergence)

    def _mixed(self) -> Level:
        """The combination of the results whose combined defect is least."""
        newest = self._newest()
        # Grad-div acts as a pressure too. The thesis' step leaves that out, but the iteration would be slow without it.
        pressure = newest.result.pressure - self._problem.grad_div_pressure()
        self._passes = [*self._passes[-_DEPTH + 1 :], replace(newest, result=replace(newest.result, pressure=pressure))]
        row = self._problem.flow.mesh.team.sum(torch.stack([self._product(each, newest) for each in self._passes]))
        older = self._gram[-_DEPTH + 1 :, -_DEPTH + 1 :]
        self._gram = torch.cat([torch.cat([older, row[:-1, None]], 1), row[None]])
        weights = _least(self._gram)

        def mix(name: str) -> Tensor:
            first, *others = (weight * getattr(each.result, name) for weight, each in zip(weights, self._passes))
            return sum(others, first)

        return Level(
            self._plan.time, mix("velocity"), mix("pressure"), None if newest.scalar is None else mix("scalar")
        )

    def _product(self, first: _Pass, second: _Pass) -> Tensor:
        total = self._divergent(first, second)
        total = total + _WIND**2 * self._norms.product("velocity", first.velocity, second.velocity)
        if first.scalar is not None and second.scalar is not None:
            total = total + self._plan.lift**2 * self._norms.product("scalar", first.scalar, second.scalar)
        return total

    def _divergent(self, first: _Pass, second: _Pass) -> Tensor:
        """The mean product of the gradients of the potentials."""
        flow = self._problem.flow
        owned = flow.pressure_basis.space.sharing.owned(second.divergence)
        return -(first.result.potential * owned).sum() / flow.quadrature.measure  # type: ignore[operator]


def _least(gram: Tensor) -> Tensor:
    """The weights of sum 1 that make the quadratic form least."""
    numbers = torch.finfo(gram.dtype)
    scale = (gram.diagonal().detach().abs() + numbers.tiny**0.5).rsqrt()
    scale = scale / scale.max()
    scaled = scale[:, None] * gram * scale
    size = scaled.diagonal().detach().max() + numbers.tiny**0.5
    damping = 1e3 * numbers.eps * torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    weights = scale * torch.linalg.solve_ex(scaled / size + damping, scale).result
    return weights / weights.sum()
