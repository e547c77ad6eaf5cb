"""The time scheme of the thesis: BDF2 with one pass of the pressure correction in each step."""

from collections.abc import Callable, Collection, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

from timestepping import Bdf, TimeLevel
from torchfem_bq.flow.background import Background
from torchfem_bq.flow.discretisations.size import require_memory
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.timescales import Rates
from torchfem_bq.replay.holders import Holder
from torchfem_bq.solvers.transient.scheme import Settings, TimeScheme
from torchfem_bq.solvers.transient.splitting.adjoint import KnownSolves
from torchfem_bq.solvers.transient.splitting.passes import Passes
from torchfem_bq.solvers.transient.splitting.problem import SplitSolvers, SplitStep
from torchfem_bq.solvers.transient.splitting.start import balancing_pressure
from torchfem_bq.solvers.transient.step import Plan, Step


def require_implicit_memory(model: Model) -> None:
    """Raise `InputError` on all ranks if the solvers of an implicit scheme do not fit on one of them."""
    mesh = model.mesh
    with mesh.communicator.shared_errors():
        require_memory(mesh.cell_type, len(mesh.cells), model.method, steady=False, device=mesh.points.device)


class SplittingScheme(TimeScheme):
    """Takes as many passes as a plan says. Its `solvers` keep first guesses and preconditioners between steps."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.solvers = SplitSolvers(settings.model, settings.implicit_tolerance, settings.kernels)
        self.basis_at = self.solvers.basis_at

    def start(self, level: TimeLevel, background: Background, step: float, has_pressure: bool) -> TimeLevel:
        if has_pressure:
            return replace(level, pressure=self.solvers.pressure.normalised(level.pressure))
        problem = SplitStep(self.solvers, self.solvers.transport, background, {})
        return replace(level, pressure=balancing_pressure(problem, level, step))

    def passes(self, history: Bdf, plan: Plan, background: Background) -> Passes:
        """The passes of a step, of which none has been taken."""
        return Passes(self.solvers, history, plan, background, self.settings.rotational)

    def replay(self, history: Bdf, plan: Plan, background: Background) -> Step:
        return _taken(self.passes(history, plan, background), plan.passes)

    def differentiable(self, history: Bdf, step: Step, background: Background, reactions: Collection[str]) -> Step:
        known = {
            name: KnownSolves(solver, step.solutions[name], needed=name in reactions)
            for name, solver in self.solvers.transport.items()
        }
        passes = Passes(self.solvers, history, step.plan, background, self.settings.rotational, known)
        return _taken(passes, step.plan.passes)

    def adjoint(self) -> "SplittingScheme":
        other = self.fork()
        other.solvers.transport = {name: each.fork(guesses=False) for name, each in self.solvers.transport.items()}
        return other

    def holders(self) -> list[Holder]:
        solvers = self.solvers.transport.values()
        return [self, *solvers, *(solver.preconditioner for solver in solvers)]

    def savepoint(self) -> Callable[[], None]:
        saved = self.solvers.fork()

        def roll_back() -> None:
            self.solvers = saved.fork()

        return roll_back

    def fork(self) -> "SplittingScheme":
        other = copy(self)
        other.solvers = self.solvers.fork()
        return other

    def snapshot(self) -> dict[str, Any]:
        return {"solvers": {name: solver.snapshot() for name, solver in self.solvers.transport.items()}}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        for name, saved in snapshot.get("solvers", {}).items():
            self.solvers.transport[name].restore(saved)


class PressureCorrectionScheme(SplittingScheme):
    """Takes one pass in each step, which limits the step where buoyancy or a rotation is strong."""

    lags = True
    iterates = False

    def longest_step(self, state: Solution, history: Bdf, rates: Rates) -> float:
        return rates.longest_explicit

    def advice(self, length: float, rates: Rates) -> dict[str, str]:
        angle = length * rates.turning
        if angle <= 1.01:
            return {}
        return {
            "turning": f"a step turns the velocity by {angle:.2g} radians, and above 1 the pressure correction errs "
            'and settles too slowly: use the time scheme "auto" or "coupled", or shorter steps'
        }


def _taken(passes: Passes, count: int) -> Step:
    for _ in range(count):
        passes.take()
    return passes.step()
