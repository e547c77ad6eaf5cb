"""Melting and freezing by the enthalpy-porosity method (Voller and Prakash 1987): latent heat, and the solid's drag."""

from collections.abc import Iterator

from torch import Tensor

from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.flow import forms
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Part
from torchfem_bq.flow.latent_heat import LatentHeat, convection_of
from torchfem_bq.flow.phases import Phases
from torchfem_bq.flow.term import SplitTerm, Term

_DRAG = 1e6  # in units of the viscosity over the square of the domain's least extent
_LEAST_POROSITY = 1e-3  # added to the cube of the liquid fraction, so that the drag stays finite
# On the default drag in cells that are wholly frozen. It holds them up to Rayleigh numbers of 1e13. In a cell that is
# partly molten, it would stall the iterative solves.
_FROZEN = 1e6
_CREEP = 0.1  # the Peclet number of the solid from which its motion matters
_FRACTION = "liquid fraction"


class SolidDrag(SplitTerm):
    """Carman and Kozeny's law. It is so steep that a step takes it at the extrapolated temperature, in any scheme."""

    def __init__(self, model: Discretisation, phases: Phases, drag: Coefficient | None) -> None:
        super().__init__("velocity", model.quadrature)
        self._phases = phases
        self._momentum = model.momentum
        self._heat = model.heat
        self._width = model.whole_quadrature.width()
        self.drag = drag

    def step_data(self, forecast: FieldValues) -> dict[str, Tensor]:
        return {_FRACTION: self._phases.liquid_fraction(forecast)}

    def parts(self, old: FieldValues) -> Iterator[Part]:
        fraction = old.step_data[_FRACTION] if _FRACTION in old.step_data else self._phases.liquid_fraction(old)
        if self.drag:
            drag = old.coefficient(self.drag, "> 0")[0]
        else:
            hardening = 1 + _FROZEN * (fraction[0] < _LEAST_POROSITY).all(0)
            drag = _DRAG * self._momentum.diffusivity(old) / self._width**2 * hardening
        yield forms.mass, drag * ((1 - fraction) ** 2 / (fraction**3 + _LEAST_POROSITY))[0]

    def doubt(self, fields: FieldValues) -> str | None:
        assert self._heat is not None
        frozen = (self._phases.progress(fields)[0] <= 0).all(0)
        peclet = fields.u.value.norm(dim=0) * self._width / self._heat.diffusivity(fields)
        if self.points.integrate(frozen * (peclet - _CREEP)) <= 0:
            return None
        return "the frozen material moves and carries heat: raise fluid.melting.drag, unless a given velocity pushes it"


def terms(model: Discretisation) -> Iterator[Term]:
    if melting := model.fluid.melting:
        phases = Phases(melting)
        drag = None if melting.drag is None else Coefficient("fluid.melting.drag", melting.drag, ())
        latent = LatentHeat(model, phases, model.reader.latent_heat())
        yield latent
        yield from convection_of(model, latent)
        yield SolidDrag(model, phases, drag)
