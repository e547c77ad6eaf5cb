"""The budgets of the scalars and of mass: what the discrete equations make or lose, and what passes the domain."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from timestepping.history import TimeLevel
from torchfem_bq.codegen.formula import Sums
from torchfem_bq.codegen.pointwise import pointwise
from torchfem_bq.flow.datum import Datum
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
        self._nothing = model.mesh.points.new_zeros(3)
        self._columns = model.mesh.tensor([1, 0])
        self._volumes = {name: each.space.index_map.owned(volumes(model, name)) for name, each in model.scalars.items()}
        self._dirichlet = {}
        for name, scalar in model.scalars.items():
            space = scalar.space.continuous
            held = space.nodes_on(facets_of(model.mesh, list(scalar.wall_values)))
            self._dirichlet[name] = space.index_map.owned(torch.zeros_like(space.one).index_fill_(1, held, 1))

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
        rows = [self._own(name, fields, reactions[name], derivatives, step_data) for name in level.scalars]
        sums = torch.stack([*rows, self._nothing])
        for here, velocity in opening_velocities(model, fields):
            weights = here.points.weights
            inward = -(velocity * here.points.normal).sum(0) * weights
            grazing = (_GRAZING * velocity.norm(dim=0) + _ROUNDING * level.velocity.abs().max()) * weights
            densities = [*(here[name].value[0] for name in level.scalars), torch.ones_like(weights)]
            for row, density in zip(sums, densities):
                row[:2] += _net_and_gross(inward * density)
                row[1] += (grazing * density.abs()).sum()
        return _made_and_passed(*model.mesh.communicator.sum(sums).split(1, 1), self._columns)

    def _own(
        self,
        name: str,
        fields: FieldValues,
        reaction: Tensor,
        derivatives: Mapping[str, Tensor] | None,
        step_data: Mapping[str, Tensor] | None,
    ) -> Tensor:
        """What Dirichlet nodes, sources and sinks bring in of a scalar, net and gross, and its gain."""
        scalar = self._model.scalars[name]
        space = scalar.space
        if derivatives and not space.broken:
            sums = _at_nodes(reaction, self._dirichlet[name], derivatives[name], self._volumes[name])
        else:
            gain = (derivatives[name] * self._volumes[name]).sum()[None] if derivatives else self._nothing[:1]
            sums = torch.cat([_net_and_gross(reaction * self._dirichlet[name]), gain])
        if scalar.sources_and_sinks:
            places = [(term, fields.on_points(term.points)) for term in scalar.sources_and_sinks]
            taken = integrated(space, [(term.points, term.integrand(here, here)) for term, here in places])
            sums[:2] += _net_and_gross(space.index_map.owned(-taken * space.one))
        for term in scalar.storage if step_data else ():
            sums[2] += (term.change(fields.on_points(term.points), step_data or {}) * term.points.weights).sum()
        return sums


def quantities(model: Model) -> list[str]:
    """What each row of a budget counts."""
    return [*(scalar.data.quantity for scalar in model.scalars.values()), "mass"]


def imbalances(model: Model, budget: Tensor) -> dict[str, float]:
    """By quantity, what was made over what passed, or 0 if nothing did."""
    made, passed = budget.unbind(1)
    return dict(zip(quantities(model), torch.where(passed > 0, made / passed, 0).tolist()))


def _net_and_gross(amounts: Tensor) -> Tensor:
    return torch.stack([amounts.sum(), amounts.abs().sum()])


@pointwise
def _at_nodes(reaction: Any, held: Any, derivative: Any, volumes: Any) -> Any:
    return Sums(reaction * held, abs(reaction) * held, derivative * volumes)


@pointwise
def _made_and_passed(net: Any, gross: Any, gain: Any, first_column: Any) -> Any:
    return first_column * (gain - net) + (1 - first_column) * (gross + abs(net)) / 2
