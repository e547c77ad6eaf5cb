"""A contact resistance between cells: the heat flux across it is the jump of the temperature over the resistance."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.quadrature import FacetQuadrature, interior_quadrature
from torchfem_bq.flow import forms
from torchfem_bq.flow.coupling import Coupling
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Part
from torchfem_bq.flow.term import SplitTerm, Term


class Contact(SplitTerm):
    """Its `points` are on one side of each facet, and then on the other. `beyond` has them in the opposite order."""

    conserving = True

    def __init__(self, points: FacetQuadrature, beyond: FacetQuadrature, resistance: Coefficient) -> None:
        super().__init__("temperature", points)
        self.resistance = resistance
        self._beyond = beyond
        self._opposite = torch.arange(len(points.facets), device=points.facets.device).roll(len(points.facets) // 2)

    def parts(self, old: FieldValues) -> Iterator[Part]:
        yield forms.exchange, self._conductance(old), self._across(old.T.value)

    def coupling(self, old: FieldValues) -> Coupling:
        conductance = self._conductance(old)
        ones = torch.ones_like(conductance)
        return Coupling(self.points, 1, left=-conductance, kernel=self._across, right=ones, is_contact=True)

    def integrand(self, new: FieldValues, old: FieldValues) -> Integrand:
        """A Jacobian sees the neighbour's temperature, so it is assembled whole."""
        return Integrand(self._conductance(old) * (new.T.value - new.on_points(self._beyond).T.value))

    def _conductance(self, fields: FieldValues) -> Tensor:
        return 1 / fields.coefficient(self.resistance, "> 0")

    def _across(self, values: Tensor) -> Tensor:
        return values.index_select(-1, self._opposite)


def terms(model: Discretisation) -> Iterator[Term]:
    for patch in model.patches:
        if resistance := patch.data.get("contact_resistance"):
            assert model.heat is not None
            yield Contact(
                *interior_quadrature(model.mesh, model.heat.space.element.facet_degree, patch.facets), resistance
            )
