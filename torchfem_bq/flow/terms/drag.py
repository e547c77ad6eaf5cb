"""The drag of a porous medium: darcy u + forchheimer |u|^(s - 2) u."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.expressions.coefficient import Coefficient, Scalar
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow.discretisation import Discretisation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.term import Term, TransportTerm


class Darcy(TransportTerm):
    def __init__(self, points: Quadrature, darcy: Coefficient) -> None:
        super().__init__("velocity", points)
        self.darcy = darcy

    def coefficients(self, old: FieldValues) -> dict[str, Any]:
        return {"reaction": old.coefficient(self.darcy, ">= 0")[0]}


class Forchheimer(TransportTerm):
    def __init__(self, points: Quadrature, forchheimer: Coefficient, exponent: float) -> None:
        super().__init__("velocity", points)
        self.forchheimer = forchheimer
        self.exponent = exponent

    def coefficients(self, old: FieldValues) -> dict[str, Any]:
        return {"reaction": self._drag(old)}

    def stiffness(self, old: FieldValues) -> Tensor:
        """The rest of the drag's derivative. Taken at the extrapolated velocity alone, strong drag is unstable."""
        return (self.exponent - 2) * self._drag(old)

    def _drag(self, old: FieldValues) -> Tensor:
        velocity = old.u.value
        squared = velocity.square().sum(0) + torch.finfo(velocity.dtype).tiny  # so that it has a derivative at rest
        return old.coefficient(self.forchheimer, ">= 0")[0] * squared ** (self.exponent / 2 - 1)


def terms(model: Discretisation) -> Iterator[Term]:
    fluid = model.fluid
    if not _is_zero(fluid.darcy):
        yield Darcy(model.quadrature, model.field_data("fluid.darcy", fluid.darcy))
    if not _is_zero(fluid.forchheimer):
        forchheimer = model.field_data("fluid.forchheimer", fluid.forchheimer)
        yield Forchheimer(model.quadrature, forchheimer, fluid.forchheimer_exponent)


def _is_zero(data: Scalar) -> bool:
    return isinstance(data, int | float) and data == 0
