"""Viscosity and diffusion by each equation's own law, and by Smagorinsky's eddies."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.equation import TransportEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Part
from torchfem_bq.flow.term import DiffusiveFlux, Term
from torchfem_bq.flow.variables import strain_rate
from torchfem_bq.problem.methods import TaylorHood, has_eddies


class Diffusion(DiffusiveFlux):
    def __init__(self, equation: TransportEquation) -> None:
        super().__init__(equation.name, equation.basis.points)
        self.law = equation.law
        self._equation = equation

    @property
    def own_reads(self) -> set[bool]:
        """A diffusivity in the scalar's own value is stable if it is lagged."""
        return super().own_reads - (set() if self.equation == "velocity" else {False})

    def parts(self, old: FieldValues) -> Iterator[Part]:
        if self.law.components:
            yield by_axis, self._equation.law_values(old)
        else:
            yield self._equation.isotropic_diffusion, self._equation.diffusivity(old)


def by_axis(scalar: Any, diffusivities: Any) -> Integrand:
    return Integrand(grad=scalar.grad * diffusivities)


class EddyDiffusion(DiffusiveFlux):
    """The square of a `constant` times a `length`, times the rate of strain (Smagorinsky 1963)."""

    modelled = True

    def __init__(self, equation: TransportEquation, constant: Coefficient, length: Tensor) -> None:
        super().__init__(equation.name, equation.basis.points)
        self._constant = constant
        self._squares = length**2
        self._isotropic = equation.isotropic_diffusion

    def parts(self, old: FieldValues) -> Iterator[Part]:
        cells = slice(None) if old.points.cells is None else old.points.cells
        constant = old.coefficient(self._constant, ">= 0")[0]
        yield self._isotropic, constant**2 * self._squares[cells] * strain_rate(old.u.grad)


def terms(model: Discretisation) -> Iterator[Term]:
    method = model.method
    yield from map(Diffusion, model.transported)
    if isinstance(method, TaylorHood) and has_eddies(method):
        cell_size = model.quadrature.cell_sizes
        constant = model.reader.parameter("method.smagorinsky", method.smagorinsky)
        spacing = cell_size / method.degree
        yield EddyDiffusion(model.momentum, constant, spacing)
        if prandtl := method.turbulent_prandtl:
            yield from (EddyDiffusion(scalar, constant, spacing / prandtl**0.5) for scalar in model.scalars.values())
