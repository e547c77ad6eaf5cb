"""The mean and the range of the temperature, and the liquid fraction."""

from dataclasses import replace

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.fem.function import Function
from torchfem_bq.fem.quadrature import points_in
from torchfem_bq.flow.phases import Phases
from torchfem_bq.flow.solution import Solution


def mean_temperature(state: Solution) -> Tensor:
    """The volume mean of T, with the solids."""
    temperature_of(state)
    rule = state.model.whole_quadrature
    return rule.mean(state.evaluated.on_points(rule).T.value[0])


def temperature_range(state: Solution) -> Tensor:
    """The lowest and the highest T at the nodes, (2,). It has no gradient."""
    minus_lowest, highest = temperature_of(state).space.mesh.communicator.max(state.extremes("temperature"))
    return torch.stack([-minus_lowest, highest])


def liquid_fraction(state: Solution) -> Tensor:
    """Its mean over the fluid's regions."""
    return state.model.quadrature.mean(_phases(state).liquid_fraction(state.evaluated)[0])


def with_liquid_fraction(state: Solution) -> Solution:
    """The state with one more field, the liquid fraction at the temperature's nodes, if the fluid can melt."""
    if state.model.fluid.melting is None:
        return state
    space = temperature_of(state).space
    nodes = points_in(space.mesh, None, space.element.nodes)
    local = _phases(state).liquid_fraction(state.evaluated.on_points(nodes))
    scatter = space.scatter(space.dofs[: len(space.element.nodes)])
    values = scatter(local) / scatter(torch.ones_like(local)).clamp(min=1)
    return replace(
        state, fields={**state.fields, "liquid_fraction": Function(space, values, state.model.quadrature.support)}
    )


def _phases(state: Solution) -> Phases:
    if state.model.fluid.melting is None:
        raise InputError("the fluid does not melt, so it has no liquid fraction: give it a Melting")
    return Phases(state.model.fluid.melting)


def temperature_of(state: Solution) -> Function:
    if state.temperature is None:
        raise InputError("the flow is isothermal, so it has no temperature")
    return state.temperature
