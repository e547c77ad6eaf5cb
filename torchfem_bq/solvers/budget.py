"""The budgets of the scalars and of mass: what the discrete equations make or lose, and what passes the domain."""

from collections.abc import Mapping

import torch
from torch import Tensor

from timestepping import TimeLevel
from torchfem_bq.flow.datum import Datum
from torchfem_bq.flow.equation import ScalarEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.openings import opening_velocities
from torchfem_bq.flow.patches import facets_of
from torchfem_bq.flow.term import integrated
from torchfem_bq.solvers.levels import field_values, volumes

_GRAZING = 1e-3  # of the flow along a wall, which counts as passing it, so that a lid has a throughput too
_ROUNDING = 1e-10  # the same for the flow inside, for a wall whose given velocity is zero but for rounding


class Budgets:
    """A budget is a tensor (scalars + 1, 2): for each scalar and last for mass, the amounts made and passed."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._dirichlet = {}
        for name, scalar in model.scalars.items():
            space = scalar.space.continuous
            self._dirichlet[name] = torch.zeros_like(space.one)
            self._dirichlet[name][0, space.nodes_on(facets_of(model.mesh, list(scalar.wall_values)))] = 1

    @torch.no_grad()
    def rates(
        self,
        level: TimeLevel,
        reactions: Mapping[str, Tensor],
        datum: Datum,
        derivatives: Mapping[str, Tensor] | None = None,
        step_data: Mapping[str, Tensor] | None = None,
    ) -> Tensor:
        """The budget in unit time, for the level's scalars. After a step, give their `derivatives` and its data."""
        model = self._model
        fields = field_values(model, level.evolving, level.time, datum)
        # For each budget: the net and the gross inflow, and the gain.
        sums = level.velocity.new_zeros(len(level.scalars) + 1, 3)
        for here, velocity in opening_velocities(model, fields):
            weights = here.points.weights
            inward = -(velocity * here.points.normal).sum(0) * weights
            grazing = (_GRAZING * velocity.norm(dim=0) + _ROUNDING * level.velocity.abs().max()) * weights
            densities = [*(here[name].value[0] for name in level.scalars), torch.ones_like(weights)]
            for row, density in zip(sums, densities):
                row[:2] += _net_and_gross(inward * density)
                row[1] += (grazing * density.abs()).sum()
        for row, name in zip(sums, level.scalars):
            scalar = model.scalars[name]
            row[:2] += self._supply(scalar, fields, reactions[name])
            if derivatives:
                row[2] = scalar.space.index_map.owned(derivatives[name] * model.cached(volumes, name)).sum()
            for term in scalar.storage if step_data else ():
                row[2] += (term.change(fields.on_points(term.points), step_data or {}) * term.points.weights).sum()
        net, gross, gain = model.mesh.communicator.sum(sums).unbind(1)
        return torch.stack([gain - net, (gross + net.abs()) / 2], 1)

    def _supply(self, scalar: ScalarEquation, fields: FieldValues, reaction: Tensor) -> Tensor:
        """The net and the gross amount that Dirichlet nodes, sources and sinks bring in."""
        space = scalar.space
        amounts = _net_and_gross(space.continuous.index_map.owned(reaction * self._dirichlet[scalar.name]))
        if scalar.sources_and_sinks:
            places = [(term, fields.on_points(term.points)) for term in scalar.sources_and_sinks]
            taken = integrated(space, [(term.points, term.integrand(here, here)) for term, here in places])
            amounts = amounts + _net_and_gross(space.index_map.owned(-taken * space.one))
        return amounts


def quantities(model: Model) -> list[str]:
    """What each row of a budget counts."""
    return [*(scalar.data.quantity for scalar in model.scalars.values()), "mass"]


def imbalances(model: Model, budget: Tensor) -> dict[str, float]:
    """By quantity, what was made over what passed, or 0 if nothing did."""
    made, passed = budget.unbind(1)
    return dict(zip(quantities(model), torch.where(passed > 0, made / passed, 0).tolist()))


def _net_and_gross(amounts: Tensor) -> Tensor:
    return torch.stack([amounts.sum(), amounts.abs().sum()])
