"""A run's check of its own result: the budgets, the bounds of the temperature, and the mesh."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.exceptions import Notice
from torchfem_bq.flow.exterior import departure, is_subcritical
from torchfem_bq.flow.flow import Flow, State
from torchfem_bq.solvers.budget import imbalances
from torchfem_bq.solvers.resolution import roughness
from torchfem_bq.solvers.stepping.norms import Norms
from torchfem_bq.solvers.timescales import Rates, crossing_rate, diffusion_speed

_IMBALANCE = 1e-3
_OVERSHOOT = 0.02  # of the range of the data
_PASSING_OVERSHOOT = 0.3  # the same on the way. A wall that is suddenly hot causes less on any mesh.
_ROUGH = 0.1  # See docs/accuracy.md for the errors that go with it.
_DEPARTURE = 0.05
_FINER = "Refine the mesh, above all at the walls (mesh.refine, mesh.stretch)"


class Audit:
    """Follows a run in time, or looks at a steady state alone. Each kind of notice is given once."""

    budget: Tensor

    def __init__(self) -> None:
        self._given: set[str] = set()
        self.unsettled: float | None = None  # the time of the first step whose iteration was given up
        # The lowest, negated, and the highest temperature on this rank: of the data so far, and of the solution.
        self._bounds: Tensor | None = None
        self._extremes: Tensor | None = None

    @torch.no_grad()
    def begin(self, start: State) -> None:
        """Take the starting state of a run in time as data. Where no heat passes, its budget counts what there is."""
        flow = start.flow
        self.budget = flow.mesh.points.new_zeros(2, 2)
        if flow.heat and start.temperature:
            self._bounds = self._extremes = _extremes(start.temperature.values)
            self.observe(start)
            values = start.at.T.value[0]
            content = flow.quadrature.integrate((values - flow.quadrature.mean(values)).abs())
            insulated = _is_bounded(flow) and not (flow.heat.values.nonzero or flow.momentum.open)
            self.budget[0, 1] = content * (1 if insulated else 1e-6)

    @torch.no_grad()
    def observe(self, state: State) -> None:
        if state.flow.heat and state.temperature and _is_bounded(state.flow):
            walls = state.flow.heat.values
            given = walls(state.time)[0]
            data = torch.where(walls.given, torch.stack([-given, given]), -math.inf).amax(1)
            found = _extremes(state.temperature.values)
            self._bounds = data if self._bounds is None else torch.maximum(self._bounds, data)
            self._extremes = found if self._extremes is None else torch.maximum(self._extremes, found)

    @torch.no_grad()
    def report(self, state: State) -> None:
        for kind, text in (*self._budgets(state), *self._overshoots(state), *self._mesh(state)):
            self.notice(kind, text)
        if self.unsettled is not None:
            self.notice(
                "unsettled",
                f"the step to t = {self.unsettled:g} was too long for its equations to be solved together, so it has "
                "an error of splitting: take shorter steps, or leave out the step so that error control sets it",
            )

    def report_outflow(self, state: State, exterior: Tensor | None) -> None:
        """For a run in time, which may have kept the `exterior` temperature beyond its outflow."""
        advice = "Give the outflow the temperature of the fluid beyond it, or move it farther away"
        if exterior is None and is_subcritical(state):
            cause = "the fluid leaves more slowly than its internal waves travel, so the outflow can feed them"
            self.notice("outflow", f"{cause}. {advice}")
        elif exterior is not None and (gap := departure(state, exterior)) > _DEPARTURE:
            cause = f"the stratification beyond the outflow is that of the start, and the fluid's is {gap:.0%} off it"
            self.notice("outflow", f"{cause}, which disturbs the flow there. {advice}")

    def notice(self, kind: str, text: str) -> None:
        if kind not in self._given:
            self._given.add(kind)
            warnings.warn(text, Notice, stacklevel=4)

    def snapshot(self, flow: Flow) -> dict[str, Any]:
        ranges = {"bounds": self._bounds, "extremes": self._extremes}
        ranges = {key: each if each is None else flow.mesh.team.max(each) for key, each in ranges.items()}
        return {"budget": self.budget, "unsettled": self.unsettled} | ranges

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.budget = snapshot["budget"]
        self.unsettled = snapshot["unsettled"]
        self._bounds = snapshot["bounds"]
        self._extremes = snapshot["extremes"]

    def _budgets(self, state: State) -> Iterator[tuple[str, str]]:
        flow = state.flow
        if state.budget is None:
            return
        heat, mass = imbalances(state.budget).tolist()
        least = max(_IMBALANCE, 1e5 * torch.finfo(state.budget.dtype).eps)
        if abs(mass) > least:
            if flow.momentum.open:
                advice = 'The steps are too long for the pressure correction: use the time scheme "auto" or "coupled"'
            else:
                advice = "The given velocities do not balance on this mesh: refine it there, or make one an outflow"
            yield "mass", f"the mass budget is off by {abs(mass):.2%} of the flow through the domain. {advice}"
        if abs(heat) > least:
            if flow.method.heat_convection == "skew":
                advice = 'The skew form does not conserve heat: use heat_convection = "conservative", or a finer mesh'
            elif abs(mass) > 0.1 * least:
                advice = "It follows the error in the mass budget"
            else:
                advice = "Lower the solver's tolerance, or refine the mesh"
            yield (
                "heat",
                f"the run has {'made' if heat > 0 else 'lost'} {abs(heat):.2%} of the heat that passed. {advice}",
            )

    def _overshoots(self, state: State) -> Iterator[tuple[str, str]]:
        if not (_is_bounded(state.flow) and state.temperature) or self._bounds is None or self._extremes is None:
            return
        both = torch.stack([self._bounds, _extremes(state.temperature.values), self._extremes])
        bounds, now, ever = state.flow.mesh.team.max(both).tolist()
        width = sum(bounds)
        if not width > 1e-6 * max(map(abs, bounds)):
            return
        for found, least, verb in ((now, _OVERSHOOT, "ranges"), (ever, _PASSING_OVERSHOOT, "has ranged")):
            if max(found[0] - bounds[0], found[1] - bounds[1]) > least * width:
                yield (
                    "bounds",
                    f"the temperature {verb} from {-found[0]:.5g} to {found[1]:.5g}, but its data allow only "
                    f"{-bounds[0] + 0:.5g} to {bounds[1]:.5g}: the mesh is too coarse for its fronts. {_FINER}"
                    f"{_stabilise(state)}",
                )

    def _mesh(self, state: State) -> Iterator[tuple[str, str]]:
        for name in _significant(state):
            if (rough := roughness(getattr(state, name), state.flow.quadrature, name == "velocity")) > _ROUGH:
                yield (
                    "mesh",
                    f"the mesh is too coarse for the {name}: its gradient is uncertain by "
                    f"{rough:.0%}. {_FINER}, until the results stop changing",
                )


def audit_steady(state: State) -> None:
    audit = Audit()
    audit.observe(state)
    audit.report(state)


def _significant(state: State) -> Iterator[str]:
    """The fields that are more than noise: a temperature that varies, and a velocity that carries something."""
    flow = state.flow
    rule = flow.quadrature
    rounding = torch.finfo(rule.x.dtype).eps ** 0.4
    if state.temperature:
        minus_low, high = flow.mesh.team.max(_extremes(state.temperature.values)).tolist()
        if high + minus_low > rounding * max(abs(high), abs(minus_low), 1.0):
            yield "temperature"
    velocity = state.at.u.value
    speed = float(rule.mean(velocity.square().sum(0)).sqrt())
    variation = float(rule.mean((velocity - rule.mean(velocity)[:, None, None]).square().sum(0)).sqrt())
    rates = Rates.of(state)
    buoyant = 1e-3 * rates.slowed(rates.buoyancy) * float(flow.mesh.extent.min())
    diffusion = float(diffusion_speed(state))
    if variation > max(1e-3 * speed, min(buoyant, diffusion), rounding * diffusion):
        yield "velocity"


def _is_bounded(flow: Flow) -> bool:
    """Whether the maximum principle keeps the temperature within the range of its data."""
    return flow.heat is not None and not (flow.heat.source or flow.heat.heated)


def _extremes(values: Tensor) -> Tensor:
    return torch.stack([-values.min(), values.max()])


def _stabilise(state: State) -> str:
    """LPS acts along the flow, so it helps only where that carries more heat over a cell than conduction does."""
    flow = state.flow
    carried = crossing_rate(state) * flow.kept(Norms).spacing ** 2 > float(
        diffusion_speed(state) * flow.mesh.extent.max()
    )
    plain = carried and flow.method.scheme == "taylor-hood" and flow.heat and not flow.heat.lps
    return ', or damp the wiggles with lps_temperature = "h/(2*speed)" and enriched = true' if plain else ""
