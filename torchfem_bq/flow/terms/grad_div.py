"""Grad-div stabilisation: gamma (div u, div v)."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.formula import Sums
from torchfem_bq.codegen.pointwise import pointwise
from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow import forms
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.discretisations.stabilisation import CellLaw
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Part
from torchfem_bq.flow.term import SplitTerm, Term


class GradDiv(SplitTerm):
    conserving = True

    def __init__(self, points: Quadrature, gamma: float) -> None:
        super().__init__("velocity", points)
        self._gamma = gamma

    def parts(self, old: FieldValues) -> Iterator[Part]:
        yield forms.grad_div, self._gamma


class CellwiseGradDiv(SplitTerm):
    """Each cell has its own gamma (Dallmann 2015, equation 2.21), which is (1, cells)."""

    conserving = True

    def __init__(self, model: Discretisation, law: Coefficient) -> None:
        super().__init__("velocity", model.quadrature)
        self.pointwise = "speed" not in law.variables
        self._gamma = CellLaw(law, model.whole_quadrature)

    def parts(self, old: FieldValues) -> Iterator[Part]:
        speed = 1.0 if self.pointwise else self._gamma.mean_and_speed(old.u.value)[1]
        yield forms.grad_div, self._gamma.values(speed)[0].expand_as(self.points.weights[:1])


class AutomaticGradDiv(SplitTerm):
    """In a time step, gamma is the speed times the spacing of the nodes, averaged over the kinetic energy."""

    conserving = True
    implicit_only = True

    def __init__(self, basis: Basis[Quadrature]) -> None:
        rule = basis.points
        super().__init__("velocity", rule)
        self._spacing = rule.cell_sizes / basis.space.element.degree

    def step_data(self, forecast: FieldValues) -> dict[str, Tensor]:
        wind = forecast.u.value
        sums = _energy_moments(wind, self.points.weights, self._spacing, torch.finfo(wind.dtype).tiny ** 0.4)
        weighted, total = self.points.mesh.communicator.sum(sums)
        return {"grad_div": weighted / total.clamp(min=torch.finfo(total.dtype).tiny)}

    def parts(self, old: FieldValues) -> Iterator[Part]:
        if "grad_div" in old.step_data:
            yield forms.grad_div, old.step_data["grad_div"]


@pointwise
def _energy_moments(wind: Any, weights: Any, spacing: Any, tiny: Any) -> Any:
    """The `tiny` number gives the speed a derivative at rest."""
    squared = (wind * wind).sum(0) + tiny
    return Sums(weights * squared * squared.sqrt() * spacing, weights * squared)


def terms(model: Discretisation) -> Iterator[Term]:
    gamma = getattr(model.method, "grad_div", 0.0)
    if isinstance(gamma, float):
        if gamma:
            yield GradDiv(model.quadrature, gamma)
    elif not isinstance(gamma, str) or gamma != "auto":
        yield CellwiseGradDiv(model, model.reader.parameter("method.grad_div", gamma, ("h", "speed")))
    elif model.fluid.inertia:
        yield AutomaticGradDiv(model.momentum.basis)
