"""The Boussinesq force of each scalar: buoyancy * (scalar - its reference value)."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow.boundaries.axis import check_gravity
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Part
from torchfem_bq.flow.term import SourceTerm, Term


class Buoyancy(SourceTerm):
    hydrostatic = True

    def __init__(self, points: Quadrature, scalar: str, force: Coefficient) -> None:
        super().__init__("velocity", points)
        self.scalar = scalar
        self.force = force

    def parts(self, old: FieldValues) -> Iterator[Part]:
        excess = old.background.excess.get(self.scalar, 0.0)
        yield weight, old.coefficient(self.force), old[self.scalar].value, excess

    def buoyancy(self, fields: FieldValues) -> dict[str, Tensor]:
        return {self.scalar: fields.coefficient(self.force)}


def weight(u: Any, force: Any, scalar: Any, excess: Any) -> Integrand:
    return Integrand(-force * (scalar + excess))


def terms(model: Discretisation) -> Iterator[Term]:
    for name, scalar in model.scalars.items():
        if scalar.data.buoyancy:
            check_gravity(scalar.data.buoyancy, model.quadrature)
            yield Buoyancy(model.quadrature, name, scalar.data.buoyancy)
