"""The data of a flow that change in time, sampled at a few points so that many times can be looked at."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.expressions.coefficient import AXES, Coefficient
from torchfem_bq.fem.quadrature import Quadrature, cell_quadrature, facet_quadrature
from torchfem_bq.flow.boundaries import patches
from torchfem_bq.flow.flow import Flow
from torchfem_bq.mesh.reference import Array

_POINTS = 256


@dataclass(frozen=True, eq=False)
class Signal:
    """A coefficient of some `kind` at the points `x`. A material law is read at the temperature `typical`.

    A wall temperature has `others`: the lowest and the highest of those that stay as they are, if there are any.
    """

    kind: str
    coefficient: Coefficient
    x: Tensor
    typical: float
    others: list[float] | None = None

    @torch.no_grad()
    def __call__(self, times: Array) -> Array:
        """The values, (times, entries). Those that are not finite count as zero: the step that meets them says so."""
        if self.coefficient.foreign:  # A user's function may count on a single time.
            values = torch.stack([self._at(self.x, float(time)) for time in times])
        else:
            x = self.x[:, :, None].expand(-1, -1, len(times))
            values = self._at(x, x.new_tensor(times).expand_as(x[0])).movedim(-1, 0)
        return values.flatten(1).double().nan_to_num(0, 0, 0).cpu().numpy()

    def switches(self, times: Array) -> Array:
        """The truth of each comparison in the formulas that involves the time alone, (times, comparisons)."""
        t = self.x.new_tensor(times)
        truths = [switch({"t": t}).cpu().numpy() for switch in self.coefficient.switches]
        return np.array(truths).reshape(-1, len(times)).T

    def scale(self, values: Array) -> float:
        """What a change counts against: the largest mean size, or for a temperature the range."""
        if self.others is None:
            return float(np.abs(values).mean(1).max())
        highest = max([values.max(), *self.others])
        return float(highest - min([values.min(), *self.others]) + 1e-6 * abs(highest))

    def _at(self, x: Tensor, time: Tensor | float) -> Tensor:
        return self.coefficient(x, t=time, T=self.typical).expand(-1, *x.shape[1:])


@torch.no_grad()
def signals(flow: Flow, typical: float) -> list[Signal]:
    """The points lie on the whole mesh, so that all ranks see the same."""
    mesh = flow.mesh.whole
    momentum = flow.momentum
    in_cells = [("law", each) for each in (momentum.law, momentum.darcy, momentum.forchheimer, momentum.buoyancy)]
    in_cells += [("force", momentum.force)]
    in_cells += [("law", flow.heat.law), ("heat source", flow.heat.source)] if flow.heat else []
    walls = patches(mesh, flow.boundaries, heated=bool(flow.heat))

    def sampled(coefficient: Coefficient, rule: Quadrature) -> Tensor:
        x = rule.x.flatten(1).to(flow.mesh.points)
        chosen = np.random.default_rng(0).permutation(x.shape[1])[: _POINTS if coefficient.variables & {*AXES} else 1]
        return x[:, flow.mesh.indices(chosen)]

    found = [
        Signal(kind, each, sampled(each, cell_quadrature(mesh, 3)), typical)
        for kind, each in in_cells
        if _varies(each) and each
    ]
    steady: list[float] = []
    for patch in walls:
        rule = facet_quadrature(mesh, patch.facets, 5)
        for kind, each in (("velocity", patch.velocity), ("law", patch.friction), ("heat flux", patch.heat_flux)):
            found += [Signal(kind, each, sampled(each, rule), typical)] if each and _varies(each) else []
        if (held := patch.temperature) and _varies(held):
            found.append(Signal("temperature", held, sampled(held, rule), typical, steady))
        elif held:
            steady += [float(extreme) for extreme in held(sampled(held, rule)).aminmax()]
    return found


def _varies(coefficient: Coefficient | None) -> bool:
    return coefficient is not None and "t" in coefficient.variables
