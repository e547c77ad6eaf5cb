"""A scheme's equations as a function of one vector of unknowns."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from timestepping import Level
from torchfem_bq.fem.basis import Integrand, basis_at
from torchfem_bq.fem.field import Field
from torchfem_bq.flow.at import At
from torchfem_bq.flow.flow import Flow, State
from torchfem_bq.flow.schemes import conforming, dg, hdiv
from torchfem_bq.flow.schemes.scheme import Part, Scheme, Term
from torchfem_bq.solvers.budget import Budgets
from torchfem_bq.solvers.datum import Datum, typical_temperature
from torchfem_bq.solvers.levels import level_of, pressure_of, state_of, volume_shares
from torchfem_bq.solvers.steady.neutral import Mode, rigid_motions, temperature_level
from torchfem_bq.solvers.timescales import diffusion_speed

_SCHEMES = {"taylor-hood": conforming.scheme, "mini": conforming.scheme, "hdiv": hdiv.scheme, "dg": dg.scheme}


class System:
    """The equations at a `time`. The unknowns of "u", "p", "head" and "T" stand one after the other, in `spans`.

    `load` scales what drives the flow. `modes` are what the equations leave open. Speeds are measured against
    no less than `slowest`.
    """

    modes: list[Mode]

    def __init__(self, flow: Flow, time: float, datum: Datum, slowest: float) -> None:
        self._slowest = slowest
        self.flow = flow
        self.datum = datum
        self.load = 1.0
        self._here = At(flow.quadrature, {}, time, datum.temperature, exterior=datum.exterior)
        self.scheme = self._scheme()
        self.parts = [part for part in (self.scheme.flow, self.scheme.heat) if part]
        self.unknowns = {name: each for part in self.parts for name, each in part.unknowns.items()}
        ends = list(accumulate((each.count for each in self.unknowns.values()), initial=0))
        self.spans = {name: slice(*span) for name, span in zip(self.unknowns, pairwise(ends))}

    def span(self, parts: Iterable[Part]) -> slice:
        names = [name for part in parts for name in part.unknowns]
        return slice(self.spans[names[0]].start, self.spans[names[-1]].stop)

    @torch.no_grad()
    def fit(self, fields: Mapping[str, Tensor | None]) -> Tensor:
        """The unknowns nearest to these coefficients at the present load, and zeros for the fields not given."""
        pieces = []
        for name, each in self.unknowns.items():
            given = fields.get(name)
            free = torch.zeros_like(each.fixed) if given is None else given - each.fixed
            pieces.append(each.fit(self.load * free if name == "u" else free))
        return torch.cat(pieces)

    def fields(self, y: Tensor) -> dict[str, Field]:
        return {
            name: Field(each.space, each.expand(y[self.spans[name]]) + (self.load if name == "u" else 1) * each.fixed)
            for name, each in self.unknowns.items()
        }

    def at(self, term: Term, fields: dict[str, Field]) -> At:
        return replace(self._here, points=term.points, fields=fields, load=self.load, beyond=term.beyond, made=[])

    def residual(self, y: Tensor, parts: Iterable[Part]) -> Tensor:
        fields = self.fields(y)
        pieces = []
        for part in parts:
            for name, integrals in self._integrals(part, fields, reaction=False).items():
                if name == "p" and not self.flow.momentum.open:
                    # What interpolated wall velocities leave of a net flow is spread out, not put at the held node.
                    integrals = integrals - self.flow.kept(volume_shares, fields["p"].space) * integrals.sum()
                pieces.append(self.unknowns[name].restrict(integrals))
        return torch.cat(pieces)

    def weights(self, y: Tensor) -> Tensor:
        """Factors under which the norm of a change is its rms size relative to the velocity and the temperature."""
        weights = torch.zeros_like(y)
        for name, field in self.fields(y).items():
            span = self.spans[name]
            if name in ("u", "T") and span.stop > span.start:
                floor = self._slowest if name == "u" else 1e-8 * abs(self.datum.temperature.item()) + 1e-30
                size = max(float(field.coefficients.square().mean().sqrt()), floor)
                weights[span] = 1 / (size * (span.stop - span.start) ** 0.5)
        return weights

    def level(self, y: Tensor) -> Level:
        fields = {name: field.coefficients for name, field in self.fields(y).items()}
        return Level(self._here.time, fields["u"], fields["p"], fields.get("T"))

    def reactions(self, y: Tensor) -> dict[str, Tensor]:
        """What the walls must supply, by the names that a `State` has for it."""
        flow = self.flow
        fields = self.fields(y)
        reaction = flow.space.join(self._integrals(self.scheme.flow, fields, reaction=True)["u"]) + self.datum.reaction
        if not flow.momentum.open and len(flow.mesh.outer):
            mean = pressure_of(flow, self.datum, self.level(y))[1]
            reaction = reaction + mean * flow.kept(_wall_normals)
        reactions = {"momentum_reaction": reaction}
        if self.scheme.heat:
            heat = self._integrals(self.scheme.heat, fields, reaction=True)["T"]
            reactions["heat_reaction"] = fields["T"].space.join(heat)
        return reactions

    def _scheme(self) -> Scheme:
        return _SCHEMES[self.flow.method.scheme](self.flow, self._here, self.datum.excess)

    def _integrals(self, part: Part, fields: dict[str, Field], reaction: bool) -> dict[str, Tensor]:
        """The part's residual against every basis function, or else the `reaction` that the walls must supply."""
        totals = {name: torch.zeros_like(each.fixed) for name, each in part.unknowns.items()}
        for name, load in part.load.items():
            totals[name] -= (self.load if name == "u" else 1) * load
        places: dict[tuple[object, object], At] = {}
        for term in part.terms:
            if term.role == "fixed" and not reaction:
                continue
            at = places.setdefault((term.points, term.beyond), self.at(term, fields))
            for name, integrand in term.form(at, at).items():
                if reaction and term.role == "surroundings":
                    if isinstance(integrand, Tensor) or integrand.grad is None:
                        continue
                    integrand = Integrand(grad=integrand.grad)
                totals[name] += basis_at(fields[name].space, term.points).integrate(integrand)
        return totals


class SteadySystem(System):
    """The steady equations. What they leave open stays as it is in `start`."""

    def __init__(self, start: State) -> None:
        flow = start.flow
        super().__init__(flow, start.time, Datum.of(flow, typical_temperature(start)), float(diffusion_speed(start)))
        self._start = start
        self.modes = rigid_motions(flow, self.unknowns["u"], self._here)
        if self.scheme.heat:
            self.modes += temperature_level(flow, self.unknowns["T"], self.scheme.heat.load["T"])

    def initial(self) -> Tensor:
        """The starting state at the present load. The equations are linear in the pressure, so that starts from 0."""
        level = level_of(self._start, self.datum)
        return self.fit({"u": level.velocity, "T": level.scalar})

    def anchors(self, y: Tensor) -> Tensor:
        """Zeros, by whose derivative the solution `y` follows the start in its `modes`."""
        level = level_of(self._start, self.datum)
        starts = {"u": level.velocity} | ({} if level.scalar is None else {"T": level.scalar})
        shift = torch.zeros_like(y)
        for mode in (mode for mode in self.modes if not mode.drift):
            unknowns = self.unknowns[mode.field]
            amount = mode.measure @ unknowns.fit(starts[mode.field] - unknowns.fixed) / (mode.measure @ mode.direction)
            shift[self.spans[mode.field]] += (amount - amount.detach()) * mode.direction
        return shift

    def hold_exterior(self, y: Tensor) -> None:
        """Keep the stratification beyond an outflow as it is in `y`, so that it feeds no disturbance."""
        self._here = replace(self._here, exterior=self.level(y).scalar)

    def reported(self, y: Tensor) -> State:
        """The fields as users see them."""
        return state_of(self.flow, self.datum, self.level(y), {})

    def state(self, y: Tensor) -> State:
        """The same with the reactions and the budgets."""
        level = self.level(y)
        reactions = self.reactions(y)
        budget = self.flow.kept(Budgets).rates(level, reactions, self.datum)
        if self._start.temperature:
            # Where next to no heat passes, the budget is held against what rounding would conduct.
            warmest = self._start.temperature.values.detach().abs().max()
            budget[0, 1] += 1e-8 * warmest * self._slowest * self.flow.quadrature.measure / self.flow.mesh.extent.max()
        return replace(state_of(self.flow, self.datum, level, reactions), budget=budget)


def _wall_normals(flow: Flow) -> Tensor:
    wall = flow.momentum.on(flow.mesh.outer)
    return flow.space.join(wall.integrate(Integrand(wall.points.normal)))
