"""The mean and the range of the temperature."""

import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError
from torchfem_bq.fem.field import Field
from torchfem_bq.flow.flow import State


def mean_temperature(state: State) -> Tensor:
    """The volume mean of T."""
    _temperature(state)
    return state.flow.quadrature.mean(state.at.T.value[0])


def temperature_range(state: State) -> Tensor:
    """The lowest and the highest T at the nodes, (2,). It has no gradient."""
    values = _temperature(state).values.detach()
    highest, minus_lowest = state.flow.mesh.team.max(torch.stack([values.max(), -values.min()]))
    return torch.stack([-minus_lowest, highest])


def _temperature(state: State) -> Field:
    if state.temperature is None:
        raise InputError("the flow is isothermal, so it has no temperature")
    return state.temperature
