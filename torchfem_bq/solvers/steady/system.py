"""A scheme's equations as a function of one vector of unknowns."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError
from torchfem_bq.fem.basis import Integrand, basis_at
from torchfem_bq.fem.field import Field
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.at import At
from torchfem_bq.flow.flow import State
from torchfem_bq.flow.schemes import conforming, dg, hdiv
from torchfem_bq.flow.schemes.scheme import Part, Term
from torchfem_bq.solvers.datum import Datum, typical_temperature
from torchfem_bq.solvers.steady.drift import Drift
from torchfem_bq.solvers.timescales import diffusion_speed

_SCHEMES = {"taylor-hood": conforming.scheme, "mini": conforming.scheme, "hdiv": hdiv.scheme, "dg": dg.scheme}


class SteadySystem:
    """The unknowns of "u", "p" and "T" stand one after the other, in `spans`. `load` scales what drives the flow."""

    def __init__(self, start: State) -> None:
        self.flow = flow = start.flow
        if flow.heat and not flow.heat.values.nonzero:
            raise InputError("a steady temperature needs a boundary with a temperature, or its level is open")
        self.datum = Datum.of(flow, typical_temperature(start))
        self._start, self.load = start, 1.0
        self._here = At(flow.quadrature, {}, start.time, self.datum.temperature)
        self.scheme = _SCHEMES[flow.method.scheme](flow, self._here, self.datum.excess)
        self.parts = [part for part in (self.scheme.flow, self.scheme.heat) if part]
        self.unknowns = {name: each for part in self.parts for name, each in part.unknowns.items()}
        ends = list(accumulate((each.count for each in self.unknowns.values()), initial=0))
        self.spans = {name: slice(*span) for name, span in zip(self.unknowns, pairwise(ends))}
        volumes = flow.pressure_basis.integrate(Integrand(flow.mesh.points.new_ones(1, 1, 1)))
        self._shares = None if flow.momentum.open else volumes / volumes.sum()
        self.drift = Drift(flow, self.unknowns["u"], self._here)
        self._slowest = float(diffusion_speed(start))

    def span(self, parts: Iterable[Part]) -> slice:
        names = [name for part in parts for name in part.unknowns]
        return slice(self.spans[names[0]].start, self.spans[names[-1]].stop)

    @torch.no_grad()
    def initial(self) -> Tensor:
        """The starting state at the present load. The equations are linear in the pressure, so that starts from 0."""
        start, unknowns = self._start, self.unknowns
        fields = {"u": self.load * (start.velocity.coefficients - unknowns["u"].fixed), "p": unknowns["p"].fixed}
        if start.temperature:
            datum = self.datum.temperature * start.temperature.space.one
            fields["T"] = start.temperature.coefficients - datum - unknowns["T"].fixed
        return torch.cat([unknowns[name].fit(coefficients) for name, coefficients in fields.items()])

    def fields(self, y: Tensor) -> dict[str, Field]:
        return {
            name: Field(each.space, each.expand(y[self.spans[name]]) + (self.load if name == "u" else 1) * each.fixed)
            for name, each in self.unknowns.items()
        }

    def at(self, term: Term, fields: dict[str, Field]) -> At:
        return replace(self._here, points=term.points, fields=fields, load=self.load, beyond=term.beyond, made=[])

    def residual(self, y: Tensor, parts: Iterable[Part]) -> Tensor:
        fields, pieces = self.fields(y), []
        for part in parts:
            for name, integrals in self._integrals(part, fields, reaction=False).items():
                if name == "p" and self._shares is not None:
                    # What interpolated wall velocities leave of a net flow is spread out, not put at the held node.
                    integrals = integrals - self._shares * integrals.sum()
                pieces.append(self.unknowns[name].restrict(integrals))
        return torch.cat(pieces)

    def weights(self, y: Tensor) -> Tensor:
        """Factors under which the norm of a change is its rms size relative to the velocity and the temperature."""
        weights = torch.zeros_like(y)
        for name, field in self.fields(y).items():
            span, values = self.spans[name], field.coefficients
            if name != "p" and span.stop > span.start:
                floor = self._slowest if name == "u" else 1e-8 * abs(self.datum.temperature.item()) + 1e-30
                weights[span] = 1 / (max(float(values.square().mean().sqrt()), floor) * (span.stop - span.start) ** 0.5)
        return weights

    def reported(self, y: Tensor) -> tuple[State, Tensor | float]:
        """The fields as users see them, and the mean that was taken from the pressure."""
        flow, fields, datum = self.flow, self.fields(y), self.datum
        pressure, temperature = Field(fields["p"].space, fields["p"].coefficients + datum.pressure), fields.get("T")
        if self.scheme.total_pressure:
            kinetic = fields["u"].coefficients.square().sum(0, keepdim=True) / 2
            pressure = Field(flow.space, _interpolated(pressure, flow.space) - kinetic)
        mean: Tensor | float = 0.0
        if self._shares is not None:
            mean = flow.quadrature.mean(basis_at(pressure.space, flow.quadrature).values(pressure.coefficients))
        if temperature:
            temperature = Field(temperature.space, temperature.coefficients + datum.temperature * temperature.space.one)
        pressure = Field(pressure.space, pressure.coefficients - mean)
        return State(flow, self._start.time, fields["u"], pressure, temperature), mean

    def state(self, y: Tensor) -> State:
        flow, fields, (state, mean) = self.flow, self.fields(y), self.reported(y)
        reaction = flow.space.join(self._integrals(self.scheme.flow, fields, reaction=True)["u"]) + self.datum.reaction
        if self._shares is not None and len(flow.mesh.outer):
            wall = flow.momentum.on(flow.mesh.outer)
            reaction = reaction + mean * flow.space.join(wall.integrate(Integrand(wall.points.normal)))
        heat = None
        if self.scheme.heat:
            heat = fields["T"].space.join(self._integrals(self.scheme.heat, fields, reaction=True)["T"])
        return replace(state, momentum_reaction=reaction, heat_reaction=heat)

    def _integrals(self, part: Part, fields: dict[str, Field], reaction: bool) -> dict[str, Tensor]:
        """The part's residual against every basis function, or else the `reaction` that the walls must supply."""
        totals = {name: torch.zeros_like(each.fixed) for name, each in part.unknowns.items()}
        for name, load in part.load.items():
            totals[name] -= (self.load if name == "u" else 1) * load
        for term in part.terms:
            if term.role == "fixed" and not reaction:
                continue
            at = self.at(term, fields)
            for name, integrand in term.form(at, at).items():
                if reaction and term.role == "surroundings":
                    integrand = Integrand(grad=integrand.grad)
                if integrand.value is not None or integrand.grad is not None:
                    totals[name] += basis_at(fields[name].space, term.points).integrate(integrand)
        return totals


def _interpolated(field: Field, space: Space) -> Tensor:
    """The coefficients in a broken space."""
    table = space.mesh.tensor(field.space.element.tabulate(space.element.nodes)[0])
    return space.scatter(space.dofs)(table @ field.coefficients[:, field.space.dofs])
