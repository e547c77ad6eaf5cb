"""Radiation between grey, diffuse walls, where it acts on a temperature that is not given."""

from collections.abc import Iterator

from torch import Tensor

from torchfem_bq.fem.basis import Integrand
from torchfem_bq.flow import forms
from torchfem_bq.flow.boundaries.enclosure import Enclosure, radiates
from torchfem_bq.flow.coupling import Coupling
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Part
from torchfem_bq.flow.term import SplitTerm, Term


class Radiation(SplitTerm):
    """The net flux that a wall gives off: its emissivity times its black body's emission, less the irradiation."""

    nonlinear = True
    reaches_far = True

    def __init__(self, enclosure: Enclosure) -> None:
        super().__init__("temperature", enclosure.points)
        self._enclosure = enclosure
        self.conserving = enclosure.is_closed

    @property
    def scalars_read(self) -> set[str]:
        return {"temperature"}

    def parts(self, old: FieldValues) -> Iterator[Part]:
        slope = self._slope(old)
        yield forms.mass, slope[0]
        yield forms.source, slope * old.T.value - self._enclosure.net_flux(old)

    def coupling(self, old: FieldValues) -> Coupling:
        absorbing = -self._enclosure.emissivity(old)
        return Coupling(self.points, 1, left=absorbing, kernel=self._enclosure.irradiating(old), right=self._slope(old))

    def integrand(self, new: FieldValues, old: FieldValues) -> Integrand | Tensor:
        return Integrand(self._enclosure.net_flux(new)) if new is old else super().integrand(new, old)

    def _slope(self, fields: FieldValues) -> Tensor:
        """That of the emission by the temperature."""
        enclosure = self._enclosure
        return 4 * enclosure.sigma * enclosure.emissivity(fields) * fields.true_values("temperature").abs() ** 3


def terms(model: Discretisation) -> Iterator[Term]:
    if radiates(model) and len((enclosure := model.cached(Enclosure)).points.facets):
        yield Radiation(enclosure)
