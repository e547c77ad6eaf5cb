"""The scales of a flow in each cell, which stabilisation, pseudo-time and preconditioners are sized by."""

from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.pointwise import pointwise
from torchfem_bq.flow.discretisations.stabilisation import cell_means
from torchfem_bq.flow.equation import TransportEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.model import Model


class CellScales:
    """A value for each cell is (1, cells).

    Attributes:
        spacing: That of the nodes, where a cell is thinnest.
        fluid: 1 in the fluid, and 0 in solids.
    """

    def __init__(self, model: Model) -> None:
        rule = model.whole_quadrature
        self._shares = rule.weights / rule.weights.sum(0)
        axes = self.mean(rule.inverse_jacobian)
        if model.mesh.reference.simplex:  # With the gradients of all barycentric coordinates, no vertex is special.
            axes = torch.cat([axes, axes.sum(0, keepdim=True)]) / 2**0.5
        self._axes = (model.method.degree * axes).contiguous()
        self._at_rest = torch.finfo(axes.dtype).tiny ** 0.4
        self.spacing = (model.mesh.dim / self._axes.square().sum((0, 1))).sqrt()
        support = model.quadrature.support
        self.fluid = torch.ones_like(self.spacing) if support is None else support.to(axes.dtype)[None]

    def mean(self, values: Tensor) -> Tensor:
        """That in each cell, of values at its points."""
        return values if values.shape[-2] == 1 else cell_means(values, self._shares)

    def crossing(self, fields: FieldValues) -> tuple[Tensor, Tensor]:
        """The mean velocity, and the number of nodes that it passes in unit time, which is never quite zero."""
        wind = self.mean(fields.u.value)
        return wind, _crossing(self._axes, wind, self._at_rest)

    def diffusivity(self, equation: TransportEquation, fields: FieldValues) -> Tensor:
        """It is that of the fluid. In solids it is positive, but means nothing."""
        values = self.mean(equation.diffusivity(fields))
        return values if values.numel() == 1 else values + (1 - self.fluid)


@pointwise
def _crossing(axes: Any, wind: Any, at_rest: Any) -> Any:
    along = (axes * wind[None]).sum(1)
    return ((along * along).sum(0) + at_rest).sqrt()
