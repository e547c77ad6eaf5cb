"""The stabilisation that a steady solve turns on by itself, where convection outruns diffusion within a cell.

It is LPS along the flow for the velocity and each scalar, and grad-div. With the speed u and the spacing s of the nodes
along it, a cell's Peclet number is Pe = u s / (2 diffusivity). Then tau = (1 - 1 / Pe)^2 s / (2 u) above Pe = 1, and 0
below. The factor on grad-div is tau u^2.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.pointwise import pointwise, where_above
from torchfem_bq.fem.element import HIGHEST_DENSE_DEGREE
from torchfem_bq.fem.projection import Fluctuation
from torchfem_bq.flow import forms
from torchfem_bq.flow.equation import TransportEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Form, Lps
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.term import SplitTerm, Term
from torchfem_bq.problem.methods import TaylorHood, has_eddies
from torchfem_bq.solvers.checks.audit import unresolved_fields
from torchfem_bq.solvers.checks.significance import origin_of
from torchfem_bq.solvers.steady.cells import CellScales

_COARSE = 4  # the Peclet number of a cell, above which a field that is not resolved wiggles


class Stabilisation(SplitTerm):
    pointwise = False
    conserving = True
    joins_cells = True

    def __init__(self, model: Model, equation: TransportEquation) -> None:
        super().__init__(equation.name, model.quadrature)
        self._equation = equation
        self._cells = model.cached(CellScales)
        self._fluctuation = model.cached(fluctuation_of)

    def form(self, old: FieldValues) -> Form:
        wind, rate = self._cells.crossing(old)
        streamline = _streamline(wind, rate, self._cells.diffusivity(self._equation, old))
        parts = [(forms.grad_div, _square(streamline))] if self.equation == "velocity" else []
        return replace(self.form_of(parts, old), lps=Lps(streamline, self._fluctuation))


def stabilising_terms(model: Model) -> list[Term]:
    return [Stabilisation(model, equation) for equation in stabilised_equations(model)]


def stabilised_equations(model: Model) -> list[TransportEquation]:
    """There are none if the method names a stabilisation of its own, be that only a zero."""
    method = model.method
    if not isinstance(method, TaylorHood) or method.grad_div != "auto" or has_eddies(method):
        return []
    if method.lps_velocity is not None or method.lps_temperature is not None or not model.parts:
        return []
    return [each for each in model.transported if each.evolves and not each.lps]


@torch.no_grad()
def needs_stabilisation(state: Solution) -> bool:
    """Whether convection rules in some cell, and in 2D also whether the mesh does not resolve the flow.

    Without grad-div, such cells double the iterations of the solver that 3D needs. In 2D the factors do not mind them.
    """
    return has_coarse_cells(state) and (state.model.mesh.dim == 3 or any(unresolved_fields(state, origin_of(state))))


@torch.no_grad()
def has_coarse_cells(state: Solution) -> bool:
    """Whether convection rules in some cell, in an equation that may be stabilised."""
    model = state.model
    if not (equations := stabilised_equations(model)):
        return False
    cells = model.cached(CellScales)
    wind, rate = cells.crossing(state.evaluated)
    diffusivities = [cells.diffusivity(each, state.evaluated) for each in equations]
    peclet = max(float(model.quadrature.largest(_square(wind) / (2 * rate * each))) for each in diffusivities)
    return peclet > _COARSE


def fluctuation_of(model: Model) -> Fluctuation:
    degree = model.method.degree
    return Fluctuation(model.whole_quadrature, degree - 2, degree > HIGHEST_DENSE_DEGREE)


@pointwise
def _streamline(wind: Any, rate: Any, diffusivity: Any) -> Any:
    """The wind times the root of tau."""
    square = (wind * wind).sum(0)
    least = 2 * diffusivity * rate
    larger = where_above(square, least, square, least)
    return wind * (where_above(square, least, 1 - least / larger, 0.0) / (2 * rate).sqrt())


@pointwise
def _square(vector: Any) -> Tensor:
    return (vector * vector).sum(0)
