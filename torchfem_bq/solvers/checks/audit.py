"""A run's check of its own result: the budgets, the sources' totals, the bounds of the scalars, and the mesh."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import notice
from torchfem_bq.flow.boundaries.exterior import departure, subcritical_scalars
from torchfem_bq.flow.boundaries.openings import lost_inflows, unknown_inflows
from torchfem_bq.flow.equation import ScalarEquation
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.timescales import diffusion_speed
from torchfem_bq.solvers.checks.budget import balances, imbalances, supplies
from torchfem_bq.solvers.checks.delivery import Deliveries
from torchfem_bq.solvers.checks.lag import ViscosityLag
from torchfem_bq.solvers.checks.ranges import check_tables
from torchfem_bq.solvers.checks.resolution import roughness
from torchfem_bq.solvers.checks.significance import noise, origin_of, significant
from torchfem_bq.solvers.checks.solids import draining_inlets
from torchfem_bq.solvers.checks.validity import invalidities
from torchfem_bq.solvers.norms import Norms

_IMBALANCE = 1e-3
_OVERSHOOT = 0.02  # of the range of the data
_PASSING_OVERSHOOT = 0.3  # the same on the way. A wall that is suddenly hot causes less on any mesh.
_ONE_SIGN = 1e-6  # the share of the other sign that rounding may leave in sources of one sign
_ROUGH = 0.1  # See docs/accuracy.md for the errors that go with it.
_DEPARTURE = 0.05
_FINER = "Refine the mesh, above all at the walls (mesh.refine, mesh.stretch)"


class Audit:
    """Follows a run in time, or looks at a steady state alone. Each kind of notice is given once."""

    budget: Tensor
    changing = ("budget", "ranges")

    def __init__(self) -> None:
        self._noticed: set[str] = set()
        self._forget()

    def _forget(self) -> None:
        self.unsettled: float | None = None  # the time of the first step whose iteration was given up
        # Of each scalar on this rank, (2, 2): its data's and its own lowest value, negated, and highest so far.
        self.ranges: dict[str, Tensor] = {}
        self._origin: dict[str, Tensor] = {}
        self.deliveries = Deliveries()
        self.lag = ViscosityLag()

    @torch.no_grad()
    def begin(self, start: Solution) -> None:
        """Take the start of a run in time as data. Where a scalar cannot pass, its budget counts what there is."""
        model = start.model
        self._forget()
        self.budget = model.mesh.points.new_zeros(2 * len(model.scalars) + 1, 2)
        self._origin = origin_of(start)
        for row, (name, scalar) in zip(balances(model, self.budget), model.scalars.items()):
            self.ranges[name] = self._origin[name].repeat(2, 1)
            rule = scalar.basis.points
            values = start.evaluated_on(scalar)[name].value[0]
            content = rule.integrate((values - rule.mean(values)).abs())
            insulated = scalar.is_bounded and not (scalar.is_held or model.momentum.has_outflow)
            # What rounding makes of an idle scalar must stay far below the share that gets a notice.
            rounding = 10 * torch.finfo(row.dtype).eps * rule.integrate(values.abs())
            row[1] = content * (1 if insulated else 1e-6) + rounding / _least_imbalance(row.dtype)
        self.observe(start)

    def observe(self, state: Solution) -> None:
        self.deliveries.observe(state.time)
        self.ranges = widened(self.ranges, state)

    def origin(self, state: Solution) -> dict[str, Tensor]:
        """What the solver has passed through on its way to the `state`."""
        so_far = {name: ranges[1] for name, ranges in self.ranges.items()}
        return {**origin_of(state), **self._origin, **so_far, **state.origin}

    @torch.no_grad()
    def report(self, state: Solution) -> None:
        origin = self.origin(state)
        totals = (*_imbalances(state), *self.deliveries.doubts(state), *self.lag.doubts())
        for kind, text in (*totals, *self._overshoots(state, origin), *_doubts(state), *_unresolved(state, origin)):
            self.notice(kind, text)
        if self.unsettled is not None:
            self.notice(
                "unsettled",
                f"the step to t = {self.unsettled:g} was too long for its equations to be solved together, so it has "
                "an error of splitting: take shorter steps, or leave out the step so that error control sets it",
            )

    def report_outflow(self, state: Solution, exterior: Mapping[str, Tensor]) -> None:
        """For a run in time, which may have kept the `exterior` scalars beyond its outflow."""
        if following := [name for name in subcritical_scalars(state) if name not in exterior]:
            cause = "the fluid leaves more slowly than its internal waves travel, so the outflow can feed them"
        elif exterior and (gap := departure(state, exterior)) > _DEPARTURE:
            cause = (
                f"the stratification beyond the outflow is that of the start, and the fluid's is {gap:.0%} off it, "
                "which disturbs the flow there"
            )
        else:
            return
        names = " and ".join(following or exterior)
        self.notice("outflow", f"{cause}. Give the outflow the {names} of the fluid beyond it, or move it farther away")

    def notice(self, kind: str, text: str) -> None:
        if kind not in self._noticed:
            self._noticed.add(kind)
            notice(text)

    def snapshot(self, model: Model) -> dict[str, Any]:
        return {
            "budget": balances(model, self.budget),
            "supplies": supplies(model, self.budget),
            "unsettled": self.unsettled,
            "ranges": {name: model.mesh.communicator.max(each) for name, each in self.ranges.items()},
            "stream": self._origin["velocity"],
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """An older snapshot has no supplies, and ranges only for scalars without sources. So none gets a new bound."""
        balance = snapshot["budget"]
        unknown = torch.full_like(balance[1:], math.inf)
        for row, name in zip(unknown, self.ranges):
            if name in snapshot["ranges"]:
                row.zero_()
        self.budget = torch.cat([snapshot.get("supplies", unknown), balance])
        self.unsettled = snapshot["unsettled"]
        self.ranges = dict(snapshot["ranges"])
        self._origin = {"velocity": snapshot.get("stream", torch.zeros_like(self._origin["velocity"]))}

    def _overshoots(self, state: Solution, origin: Mapping[str, Tensor]) -> Iterator[tuple[str, str]]:
        """By the maximum principle, a scalar passes its data only on a side that its sources drive it to."""
        model = state.model
        if state.budget is None:
            return
        for name, (added, withdrawn) in zip(model.scalars, supplies(model, state.budget).tolist()):
            if name not in self.ranges:
                continue
            all_ranges = torch.cat([self.ranges[name], state.extremes(name)[None]])
            data, ever, now = model.mesh.communicator.max(all_ranges).tolist()
            holds = [amount <= _ONE_SIGN * (added + withdrawn) < math.inf for amount in (withdrawn, added)]
            bounds = [given if held else max(given, reached) for given, reached, held in zip(data, ever, holds)]
            width = sum(bounds)
            if not width > noise(state, name, origin):
                continue
            for found, least, verb in ((now, _OVERSHOOT, "ranges"), (ever, _PASSING_OVERSHOOT, "has ranged")):
                if max(found[0] - bounds[0], found[1] - bounds[1]) > least * width:
                    yield (
                        f"bounds of {name}",
                        f"the {name} {verb} {_in_words(found, bounds, holds)}: the mesh is too coarse for its fronts. "
                        f"{_FINER}{_lps_advice(state, model.scalars[name])}",
                    )


@torch.no_grad()
def widened(ranges: Mapping[str, Tensor], state: Solution) -> dict[str, Tensor]:
    """An audit's ranges, with those of one more state, which must lie within those of the flow's tables."""
    check_tables(state)
    found = {}
    for name, scalar in state.model.scalars.items():
        own = torch.stack([scalar.boundary_extremes(state.time), state.extremes(name)])
        found[name] = torch.maximum(ranges.get(name, own), own)
    return found


def audit_steady(state: Solution) -> None:
    audit = Audit()
    audit.observe(state)
    audit.report(state)


def _least_imbalance(dtype: torch.dtype) -> float:
    return max(_IMBALANCE, 1e5 * torch.finfo(dtype).eps)


def _imbalances(state: Solution) -> Iterator[tuple[str, str]]:
    model = state.model
    if state.budget is None:
        return
    errors = imbalances(model, state.budget)
    mass = errors.pop("mass")
    least = _least_imbalance(state.budget.dtype)
    if abs(mass) > least:
        if model.momentum.has_outflow:
            advice = 'The steps are too long for the pressure correction: use the time scheme "auto" or "coupled"'
        else:
            advice = "The given velocities do not balance on this mesh: refine it there, or make one an outflow"
        yield "mass", f"the mass budget is off by {abs(mass):.2%} of the flow through the domain. {advice}"
    for quantity, error in errors.items():
        if abs(error) <= least:
            continue
        if model.method.heat_convection == "skew":
            advice = (
                f'The skew form does not conserve {quantity}: use heat_convection = "conservative", or a finer mesh'
            )
        elif abs(mass) > 0.1 * least:
            advice = "It follows the error in the mass budget"
        else:
            advice = "Lower the solver's tolerance, or refine the mesh or the time steps"
        verb = "made" if error > 0 else "lost"
        yield quantity, f"the run has {verb} {abs(error):.2%} of the {quantity} that passed. {advice}"


def _doubts(state: Solution) -> Iterator[tuple[str, str]]:
    yield from invalidities(state)
    yield from draining_inlets(state)
    yield from lost_inflows(state.model, state.evaluated)
    yield from unknown_inflows(state.model, state.evaluated)
    for term in state.model.terms:
        if text := term.doubt(state.evaluated.on_points(term.points)):
            yield type(term).__name__, text


def unresolved_fields(state: Solution, origin: Mapping[str, Tensor]) -> Iterator[tuple[str, float]]:
    """The fields that the mesh is too coarse for, each with the uncertainty of its gradient."""
    for name in significant(state, origin):
        rule = state.model.equations[name].basis.points
        rough = roughness(state.fields[name], rule, state.model.materials.uniform, solenoidal=name == "velocity")
        if rough > _ROUGH:
            yield name, rough


def _unresolved(state: Solution, origin: Mapping[str, Tensor]) -> Iterator[tuple[str, str]]:
    for name, rough in unresolved_fields(state, origin):
        yield (
            "mesh",
            f"the mesh is too coarse for the {name}: its gradient is uncertain by "
            f"{rough:.0%}. {_FINER}, until the results stop changing",
        )


def _in_words(found: list[float], bounds: list[float], holds: list[bool]) -> str:
    """A range and the bounds that hold, in words. Each list has the low side, negated, and then the high one."""
    digits = max(5, 3 + math.ceil(math.log10(max(map(abs, bounds)) / sum(bounds))))
    low, high, least, most = (f"{value + 0:.{digits}g}" for value in (-found[0], found[1], -bounds[0], bounds[1]))
    if all(holds):
        allowed = f"only {least} to {most}"
    else:
        allowed = f"nothing below {least}" if holds[0] else f"nothing above {most}"
    return f"from {low} to {high}, but its data allow {allowed}"


def _lps_advice(state: Solution, scalar: ScalarEquation) -> str:
    """LPS acts along the flow, so it helps only where that carries more over a cell than diffusion does.

    A steady solve, whose state has an origin, has stabilised itself already.
    """
    model = state.model
    convection = state.convection.crossing * model.cached(Norms).spacing ** 2
    diffusion = float(diffusion_speed(state) * model.mesh.extent.max())
    has_own = state.origin or state.stabilised
    if convection <= diffusion or model.method.scheme != "taylor-hood" or scalar.lps or has_own:
        return ""
    key = scalar.data.lps.name.removeprefix("method.")
    return f', or damp the wiggles with {key} = "h/(2*speed)" and enriched = true'
