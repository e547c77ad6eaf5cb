"""What a run works out from each step that it has accepted."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from timestepping import Bdf, TimeLevel, bdf_weights
from torchfem_bq.codegen.pointwise import multiply_add, weighted_sum
from torchfem_bq.fem.basis import BasisAt
from torchfem_bq.flow.background import Background
from torchfem_bq.flow.convection import crossing_rates
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.replay.functions import replayed
from torchfem_bq.solvers.checks.audit import widened
from torchfem_bq.solvers.checks.budget import Budgets
from torchfem_bq.solvers.levels import STABILISED, state_of


class Taken(NamedTuple):
    """A step from a `history` to a `level`, which it has solved for at the `time` of its plan."""

    history: Bdf
    time: float
    level: TimeLevel
    reactions: Mapping[str, Tensor]
    data: Mapping[str, Tensor]


class Outcome(NamedTuple):
    """The new `state` with its budget, the audit's `ranges`, and what the state is to `remember`."""

    state: Solution
    ranges: dict[str, Tensor]
    velocity: Tensor
    rates: Tensor


@replayed
def outcome(
    model: Model, background: Background, basis_at: BasisAt, step: Taken, budget: Tensor, ranges: Mapping[str, Tensor]
) -> Outcome:
    """From the `budget` and the audit's `ranges` before the step. Autograd is not to follow."""
    level = replace(step.level, time=step.time)
    derivatives = {name: time_derivative(name, level, step.history) for name in level.scalars}
    state = state_of(model, background, step.level, step.reactions)
    heating = derivatives.get("temperature") if model.materials.solids else None
    state = replace(state, heating=heating, basis_at=basis_at, stabilised=STABILISED in step.data)
    velocity = state.evaluated.u.value
    with model.mesh.communicator.postponed():  # until the budgets are summed
        crossing = crossing_rates(model, velocity)
    rates = model.cached(Budgets).rates(level, step.reactions, background, derivatives, step.data, basis_at)
    state = replace(state, budget=multiply_add(rates, step.time - step.history.levels[0].time, budget))
    return Outcome(state, widened(ranges, state), velocity, crossing)


def time_derivative(name: str, level: TimeLevel, history: Bdf) -> Tensor:
    """That of a scalar at a new `level`, by the backward differences."""
    weights = tuple(bdf_weights(level.time, [each.time for each in history.levels]))
    return weighted_sum(weights, tuple(each.scalars[name] for each in (level, *history.levels)))
