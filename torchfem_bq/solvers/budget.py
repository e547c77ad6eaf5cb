"""The budgets of heat and mass: what the discrete equations make or lose, and what passes through the domain."""

from collections.abc import Mapping

import torch
from torch import Tensor

from timestepping import Level
from torchfem_bq.fem.field import Field
from torchfem_bq.flow.at import At
from torchfem_bq.flow.boundaries import facets_of
from torchfem_bq.flow.flow import Flow
from torchfem_bq.flow.passage import Passage
from torchfem_bq.solvers.datum import Datum
from torchfem_bq.solvers.levels import volume_shares

_GRAZING = 1e-3  # of the flow along a wall, which counts as passing it, so that a lid has a throughput too
_ROUNDING = 1e-10  # the same for the flow inside, for a wall whose given velocity is zero but for rounding


class Budgets:
    """A budget is a tensor (2, 2): for heat and for mass, the amount made and the amount that passed."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self._passage = flow.kept(Passage)
        if flow.heat:
            space = flow.heat.basis.space
            self._volumes = flow.kept(volume_shares, space) * flow.quadrature.measure
            held = facets_of(flow.mesh, [patch for patch in flow.patches if patch.temperature])
            self._held = torch.zeros_like(space.joined.one)
            self._held[0, space.joined.nodes_on(held)] = 1

    @torch.no_grad()
    def rates(
        self, level: Level, reactions: Mapping[str, Tensor], datum: Datum, warming: Tensor | None = None
    ) -> Tensor:
        """The budget in unit time. `warming` has the coefficients of dT/dt, as the time scheme takes it."""
        flow = self._flow
        heat = None if level.scalar is None else flow.heat
        fields = {"u": Field(flow.space, level.velocity)}
        if heat and level.scalar is not None:
            fields["T"] = Field(heat.basis.space, level.scalar)
        at = At(flow.quadrature, fields, level.time, datum.temperature)

        # For heat and for mass: the net and the gross inflow, and the gain.
        sums = level.velocity.new_zeros(2, 3)
        for here, velocity in self._passage.velocities(at):
            inward = -(velocity * here.points.normal).sum(0) * here.points.weights
            sums[1, :2] += _net_and_gross(inward)
            grazing = (_GRAZING * velocity.norm(dim=0) + _ROUNDING * level.velocity.abs().max()) * here.points.weights
            sums[1, 1] += grazing.sum()
            if heat:
                sums[0, :2] += _net_and_gross(inward * here.T.value[0])
                sums[0, 1] += (grazing * here.T.value[0].abs()).sum()
        if heat:
            space = heat.basis.space
            sums[0, :2] += _net_and_gross(space.joined.sharing.owned(reactions["heat_reaction"] * self._held))
            if heat.source or heat.heated:
                sums[0, :2] += _net_and_gross(space.sharing.owned(heat.load(at) * space.one))
            if warming is not None:
                sums[0, 2] = space.sharing.owned(warming * self._volumes).sum()
        net, gross, gain = flow.mesh.team.sum(sums).unbind(1)
        return torch.stack([gain - net, (gross + net.abs()) / 2], 1)


def imbalances(budget: Tensor) -> Tensor:
    """For heat and for mass, what was made over what passed, or 0 if nothing did."""
    return torch.where(budget[:, 1] > 0, budget[:, 0] / budget[:, 1], 0)


def _net_and_gross(amounts: Tensor) -> Tensor:
    return torch.stack([amounts.sum(), amounts.abs().sum()])
