"""The mean and the range of the temperature."""

import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError
from torchfem_bq.fem.function import Function
from torchfem_bq.flow.solution import Solution


def mean_temperature(state: Solution) -> Tensor:
    """The volume mean of T."""
    _temperature(state)
    return state.model.quadrature.mean(state.evaluated.T.value[0])


def temperature_range(state: Solution) -> Tensor:
    """The lowest and the highest T at the nodes, (2,). It has no gradient."""
    values = _temperature(state).values.detach()
    highest, minus_lowest = state.model.mesh.communicator.max(torch.stack([values.max(), -values.min()]))
    return torch.stack([-minus_lowest, highest])


def _temperature(state: Solution) -> Function:
    if state.temperature is None:
        raise InputError("the flow is isothermal, so it has no temperature")
    return state.temperature
