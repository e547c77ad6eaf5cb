"""The data of a flow that change in time, sampled at a few points so that many times can be looked at."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.expressions.coefficient import AXES, Coefficient
from torchfem_bq.fem.quadrature import Quadrature, cell_quadrature, facet_quadrature
from torchfem_bq.flow.background import Background
from torchfem_bq.flow.data.piecewise import pieces_of
from torchfem_bq.flow.data.transported import symbol_of
from torchfem_bq.flow.model import Model
from torchfem_bq.mesh.reference import Array

Effect = tuple[str, Literal["value", "source", "flux"]]  # the field that a coefficient drives, and as what

_POINTS = 256


@dataclass(frozen=True, eq=False)
class Signal:
    """A coefficient at the points `x`. A material law is read at the `typical` values of the scalars, at rest.

    A scalar's boundary value has `others`: the lowest and the highest of those that stay as they are.
    """

    coefficient: Coefficient
    x: Tensor
    typical: dict[str, float]
    effect: Effect | None = None
    others: list[float] | None = None

    @torch.no_grad()
    def __call__(self, times: Array) -> Array:
        """The values, (times, entries). Those that are not finite count as zero: the step that meets them says so."""
        if self.coefficient.calls_python:  # A user's function may count on a single time.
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
        """What a change counts against: the largest mean size, or for a scalar's boundary value the range."""
        if self.others is None:
            return float(np.abs(values).mean(1).max())
        highest = max([values.max(), *self.others])
        return float(highest - min([values.min(), *self.others]) + 1e-6 * abs(highest))

    def _at(self, x: Tensor, time: Tensor | float) -> Tensor:
        variables = dict.fromkeys(self.coefficient.symbols, 0.0) | self.typical
        return self.coefficient(x, t=time, **variables).expand(-1, *x.shape[1:])


@torch.no_grad()
def signals(model: Model, background: Background) -> list[Signal]:
    """Those of all coefficients that depend on the time."""
    if not any(map(_varies, _all_data(model))):
        return []
    effects = _effects(model)
    typical = {symbol_of(name): float(offset) for name, offset in background.offsets.items()}
    steady: dict[str, list[float]] = {name: [] for name in model.scalars}
    found = []
    for coefficient, rule in _placed_data(model):
        effect = effects.get(coefficient.name)
        others = steady.get(effect[0]) if effect and effect[1] == "value" else None
        if _varies(coefficient):
            found.append(Signal(coefficient, _sampled(model, coefficient, rule), typical, effect, others))
        elif others is not None:
            others += [float(extreme) for extreme in coefficient(_sampled(model, coefficient, rule)).aminmax()]
    return found


def _all_data(model: Model) -> list[Coefficient]:
    return [*_cell_data(model), *(each for patch in model.patches for each in patch.data.values())]


def _cell_data(model: Model) -> list[Coefficient]:
    laws = [equation.law for equation in model.transported]
    data = laws + [each for term in model.terms if term.on_cells for each in term.data]
    return [piece for each in data for piece in pieces_of(each)]


def _placed_data(model: Model) -> Iterator[tuple[Coefficient, Quadrature]]:
    """Each coefficient with a rule where it holds. The rules are on the global mesh, so that all ranks see the same."""
    mesh = model.mesh.global_mesh
    if varying := list(filter(_varies, _cell_data(model))):
        cells = cell_quadrature(mesh, 3)
        yield from ((coefficient, cells) for coefficient in varying)
    for patch in model.global_patches():
        facets = facet_quadrature(mesh, patch.facets, 5)
        yield from ((coefficient, facets) for coefficient in patch.data.values())


def _effects(model: Model) -> dict[str, Effect]:
    """By the coefficient's name."""
    effects: dict[str, Effect] = {
        patch.velocity.name: ("velocity", "value") for patch in model.patches if patch.velocity
    }
    for name, scalar in model.scalars.items():
        values = [*scalar.wall_values.values(), *(target for _, target in scalar.targets)]
        effects |= {each.name: (name, "value") for each in values}
    for term in (term for term in model.terms if term.constant):
        pieces = [piece for each in term.data for piece in pieces_of(each)]
        effects |= {each.name: (term.equation, "source" if term.on_cells else "flux") for each in pieces}
    return effects


def _sampled(model: Model, coefficient: Coefficient, rule: Quadrature) -> Tensor:
    x = rule.x.flatten(1).to(model.mesh.points)
    count = _POINTS if coefficient.variables & {*AXES} else 1
    return x[:, model.mesh.indices(np.random.default_rng(0).permutation(x.shape[1])[:count])]


def _varies(coefficient: Coefficient) -> bool:
    return "t" in coefficient.variables
