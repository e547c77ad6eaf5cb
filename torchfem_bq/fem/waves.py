"""Fields on a plane mesh that also vary across it: along z, or with the angle about an axis."""

from typing import Any

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Basis, Integrand
from torchfem_bq.fem.operator import Trial
from torchfem_bq.fem.quadrature import Points


def with_slope_across(grad: Tensor, slope: Tensor, points: Points) -> Tensor:
    """A gradient, with the derivative by z or by the angle added to its third column."""
    across = slope if points.curvature is None else slope * points.curvature
    return torch.stack([grad[:, 0], grad[:, 1], grad[:, 2] + across], 1)


def flux_across(integrand: Integrand | Tensor, points: Points) -> Tensor | None:
    """The transpose of that: what multiplies the test function's derivative by z or by the angle, if anything does."""
    if isinstance(integrand, Tensor) or integrand.grad is None:
        return None
    return integrand.grad[:, 2] if points.curvature is None else integrand.grad[:, 2] * points.curvature


class Waving(Trial):
    """A function whose derivative by z or by the angle has the local coefficients `across`."""

    def __init__(self, basis: Basis[Any], local: Tensor, across: Tensor) -> None:
        super().__init__(basis, local)
        self._across = across

    @property
    def grad(self) -> Tensor:
        return with_slope_across(super().grad, self.basis.local_values(self._across), self.basis.points)
