"""The budgets of the scalars and of mass: what the discrete equations make or lose, and what passes the domain."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from timestepping.history import TimeLevel
from torchfem_bq.codegen.formula import Sums
from torchfem_bq.codegen.pointwise import pointwise
from torchfem_bq.fem.basis import BasisAt, Integrand, basis_at
from torchfem_bq.flow.background import Background
from torchfem_bq.flow.boundaries.openings import opening_velocities
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.nonlinear_sources import convected
from torchfem_bq.flow.term import Term, integrated
from torchfem_bq.flow.terms.sources import Source
from torchfem_bq.solvers.levels import field_values, volumes

_GRAZING = 1e-3  # of the flow along a wall, which counts as passing it, so that a lid has a throughput too
_ROUNDING = 1e-10  # the same for the flow inside, for a wall whose given velocity is zero but for rounding


class Budgets:
    """A budget is a tensor with two columns and two groups of rows.

    First come the `supplies` of each scalar: what its sources have added, and what they have withdrawn. Then come the
    amounts made and passed, for each scalar and last for mass.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._nothing = model.mesh.points.new_zeros(3)
        self._no_supply = model.mesh.points.new_zeros(1, 2)
        self._columns = model.mesh.tensor([1, 0])
        self._volumes = {name: each.space.index_map.owned(volumes(model, name)) for name, each in model.scalars.items()}
        self._dirichlet = {}
        for name, scalar in model.scalars.items():
            space = scalar.space.continuous
            held = space.nodes_on(scalar.dirichlet_facets)
            self._dirichlet[name] = space.index_map.owned(torch.zeros_like(space.one).index_fill_(1, held, 1))

    @torch.no_grad()
    def rates(
        self,
        level: TimeLevel,
        reactions: Mapping[str, Tensor],
        background: Background,
        derivatives: Mapping[str, Tensor] | None = None,
        step_data: Mapping[str, Tensor] | None = None,
        basis_at: BasisAt = basis_at,
    ) -> Tensor:
        """The budget in unit time, for the level's scalars. After a step, give their `derivatives` and its data."""
        model = self._model
        fields = field_values(model, level.evolving, level.time, background, basis_at)
        # For each budget: the net and the gross inflow, and the gain.
        rows = [self._own(name, fields, reactions[name], derivatives, step_data) for name in level.scalars]
        supplied = [self._supplied(name, fields, row) for name, row in zip(level.scalars, rows)]
        sums = torch.stack([*rows, self._nothing])
        for here, velocity in opening_velocities(model, fields):
            weights = here.points.weights
            inward = -(velocity * here.points.normal).sum(0) * weights
            grazing = (_GRAZING * velocity.norm(dim=0) + _ROUNDING * level.velocity.abs().max()) * weights
            densities = [convected(name, model.scalars[name].storage, here) for name in level.scalars]
            for row, density in zip(sums, [*densities, torch.ones_like(weights)]):
                row[:2] += _net_and_gross(inward * density)
                row[1] += (grazing * density.abs()).sum()
        return torch.cat([*supplied, _made_and_passed(*model.mesh.communicator.sum(sums).split(1, 1), self._columns)])

    def _own(
        self,
        name: str,
        fields: FieldValues,
        reaction: Tensor,
        derivatives: Mapping[str, Tensor] | None,
        step_data: Mapping[str, Tensor] | None,
    ) -> Tensor:
        """What Dirichlet nodes bring in of a scalar, net and gross, and its gain."""
        scalar = self._model.scalars[name]
        space = scalar.space
        if derivatives and not space.broken:
            sums = _at_nodes(reaction, self._dirichlet[name], derivatives[name], self._volumes[name])
        else:
            gain = (derivatives[name] * self._volumes[name]).sum()[None] if derivatives else self._nothing[:1]
            sums = torch.cat([_net_and_gross(reaction * self._dirichlet[name]), gain])
        for term in scalar.storage if step_data else ():
            sums[2] += (term.change(fields.on_points(term.points), step_data or {}) * term.points.weights).sum()
        return sums

    def _supplied(self, name: str, fields: FieldValues, sums: Tensor) -> Tensor:
        """A scalar's row of the supplies. What all its sources and sinks bring in, net and gross, goes to `sums`."""
        scalar = self._model.scalars[name]
        supplied = self._no_supply
        if not scalar.sources_and_sinks:
            return supplied
        integrands = []
        for term in scalar.sources_and_sinks:
            here = fields.on_points(term.points)
            integrand = term.evaluated(here)
            integrands.append((term.points, integrand))
            if not term.target:
                supplied = supplied + _added_and_withdrawn(term, here, integrand)
        taken = integrated(scalar.space, integrands, fields.basis_at)
        sums[:2] += _net_and_gross(scalar.space.index_map.owned(-taken * scalar.space.one))
        return self._model.mesh.communicator.sum(supplied)


def quantities(model: Model) -> list[str]:
    """What each row of a budget's `balances` counts."""
    return [*(scalar.data.quantity for scalar in model.scalars.values()), "mass"]


def supplies(model: Model, budget: Tensor) -> Tensor:
    """For each scalar, what its sources have added and withdrawn. Terms that pull it toward a target do not count."""
    return budget[: len(model.scalars)]


def balances(model: Model, budget: Tensor) -> Tensor:
    """For each scalar and last for mass, the amounts made and passed."""
    return budget[len(model.scalars) :]


def imbalances(model: Model, budget: Tensor) -> dict[str, float]:
    """By quantity, what was made over what passed, or 0 if nothing did."""
    made, passed = balances(model, budget).unbind(1)
    return dict(zip(quantities(model), torch.where(passed > 0, made / passed, 0).tolist()))


def _added_and_withdrawn(term: Term, fields: FieldValues, integrand: Integrand | Tensor) -> Tensor:
    """A term that is no plain density is taken to do both."""
    weights = term.points.weights
    if isinstance(integrand, Tensor) or integrand.grad is not None or integrand.value is None:
        return weights.new_ones(2)
    if isinstance(term, Source) and term.load.is_corrected:
        # Corrected values have both signs within a cell, whatever the data have. Their total in it is true.
        totals = (integrand.value[0] * weights).sum(0, keepdim=True)
        return (_by_sign(-fields.coefficient(term.given)[0], weights) + _by_sign(totals, torch.ones_like(totals))) / 2
    return _by_sign(integrand.value[0], weights)


@pointwise
def _by_sign(sink: Any, weights: Any) -> Any:
    return Sums(weights * (abs(sink) - sink) / 2, weights * (abs(sink) + sink) / 2)


@pointwise
def _net_and_gross(amounts: Any) -> Any:
    return Sums(amounts, abs(amounts))


@pointwise
def _at_nodes(reaction: Any, held: Any, derivative: Any, volumes: Any) -> Any:
    return Sums(reaction * held, abs(reaction) * held, derivative * volumes)


@pointwise
def _made_and_passed(net: Any, gross: Any, gain: Any, first_column: Any) -> Any:
    return first_column * (gain - net) + (1 - first_column) * (gross + abs(net)) / 2
