"""Fluid that enters has the scalars of the outside (Danckwerts 1953).

Where fluid enters with the speed s, the boundary conducts s (ambient - T) into it. Convection and conduction together
then bring in s times the ambient value, however slow the inflow is. Where fluid leaves, nothing is conducted.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, notice
from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.operator import KnownTrial
from torchfem_bq.fem.quadrature import FacetQuadrature
from torchfem_bq.flow import forms
from torchfem_bq.flow.boundaries.openings import (
    GRAZING,
    SAMPLE_TIMES,
    given_ambient,
    inward_speed,
    motion,
    takes_reference,
)
from torchfem_bq.flow.boundaries.patches import Patch
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.equation import ScalarEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Part
from torchfem_bq.flow.nonlinear_sources import NonlinearSource
from torchfem_bq.flow.phases import Phases
from torchfem_bq.flow.term import SplitTerm, Term
from torchfem_bq.problem.fluid import Melting


class Inflow(SplitTerm):
    """`target` is the ambient value. If it is `assumed`, no notice has said so yet."""

    target: Coefficient
    points: FacetQuadrature

    def __init__(
        self, model: Discretisation, scalar: ScalarEquation, patch: Patch, ambient: Coefficient, assumed: bool = False
    ) -> None:
        super().__init__(scalar.name, model.facet_rule(patch))
        self.target = ambient
        self._model = model
        self._scalar = scalar
        self._patch = patch
        self._assumed = assumed

    def speed(self, fields: FieldValues) -> Tensor:
        """That with which fluid enters, (points, facets). It is 0 where fluid leaves."""
        return inward_speed(self._model, self._patch, fields).clamp(min=0)

    def parts(self, old: FieldValues) -> Iterator[Part]:
        yield forms.exchange, self.speed(old), old.coefficient(self.target), old.offset(self.equation)

    def integrand(self, new: FieldValues, old: FieldValues) -> Integrand | Tensor:
        if new is old or self._scalar.dirichlet.has_data:
            return super().integrand(new, old)
        # In a fluid at rest nothing would hold the scalar's level, so the fixed-point map ties it to the last iterate.
        conductance = self._scalar.diffusivity(old) / self.points.mesh.extent.max()
        tie = forms.exchange, conductance, old[self.equation].value
        return self.form_of([*self.parts(old), tie], old)(new[self.equation])

    def doubt(self, fields: FieldValues) -> str | None:
        if self._assumed and fields.points.integrate(self.speed(fields)) > 0:
            return _assumption(self._scalar, self._patch)
        return None


class LatentInflow(NonlinearSource):
    """The same for latent heat, so that an `inflow` of heat brings the ambient fluid's whole enthalpy."""

    def __init__(self, inflow: Inflow, melting: Melting, latent_heat: Coefficient) -> None:
        super().__init__(inflow.equation, inflow.points)
        self.target = inflow.target
        self.latent_heat = latent_heat
        self._inflow = inflow
        self._phases = Phases(melting)

    def density(self, fields: FieldValues) -> Tensor:
        ambient = fields.coefficient(self._inflow.target) - fields.offset(self.equation)
        outside = fields.with_trial(self.equation, KnownTrial(ambient, lambda: torch.zeros_like(fields.T.grad)))
        molten = self._phases.liquid_fraction(outside) - self._phases.liquid_fraction(fields)
        return self._inflow.speed(fields) * fields.coefficient(self.latent_heat) * molten


def terms(model: Discretisation) -> Iterator[Term]:
    for inflow in _inflows(model):
        yield inflow
        if model.fluid.melting and inflow.equation == "temperature":
            yield LatentInflow(inflow, model.fluid.melting, model.reader.latent_heat())


def _inflows(model: Discretisation) -> Iterator[Inflow]:
    for scalar in model.scalars.values():
        for patch in model.patches:
            if ambient := given_ambient(scalar, patch):
                _check_ambient(model, scalar, patch, ambient)
                if patch.is_permeable:
                    yield Inflow(model, scalar, patch, ambient)
            elif takes_reference(scalar, patch):
                yield from _with_reference(model, scalar, patch)


def _with_reference(model: Discretisation, scalar: ScalarEquation, patch: Patch) -> Iterator[Inflow]:
    """An open boundary gets the term, and so does a given velocity that may enter. A lid gets none.

    A user's function is tried at t = 0 alone.
    """
    if patch.velocity is None:
        yield Inflow(model, scalar, patch, scalar.data.reference)
        return
    is_timed = "t" in patch.velocity.variables and not patch.velocity.foreign
    enters, moves = motion(model, patch, SAMPLE_TIMES if is_timed else [0.0])
    if enters:
        notice(_assumption(scalar, patch))
    if enters or ((is_timed or patch.velocity.foreign) and not moves):
        yield Inflow(model, scalar, patch, scalar.data.reference, assumed=not enters)


def _assumption(scalar: ScalarEquation, patch: Patch) -> str:
    reference = float(scalar.data.reference_value(scalar.mesh.points).detach())
    return (
        f"fluid enters by {patch.name!r}, which gives it no {scalar.name}, so it has the reference value "
        f"{reference:g}: give boundary.{patch.name}.{scalar.data.value_key}"
    )


@torch.no_grad()
def _check_ambient(model: Discretisation, scalar: ScalarEquation, patch: Patch, ambient: Coefficient) -> None:
    """It needs an opening. The pressure may know nothing of its weight."""
    if not any(other.is_permeable for other in model.patches if other.name == patch.name):
        remedy = ". On a tight wall it goes with a heat_transfer: give both" if scalar is model.heat else ""
        raise InputError(f"{ambient.name} is that of fluid which enters, and none can{remedy}")
    if patch in scalar.wall_values:
        raise InputError(f"boundary.{patch.name}: give {scalar.data.value_key} or {scalar.data.ambient_key}, not both")
    if patch.kind != "outflow" or scalar.data.buoyancy is None:
        return
    fields = FieldValues(model.facet_rule(patch), {}, 0.0)
    outside = fields.coefficient(ambient)
    excess = outside - scalar.data.reference_value(outside)
    up = fields.coefficient(scalar.data.buoyancy)
    upright = forms.tangential(up, fields.points.normal).norm(dim=0) > GRAZING * up.norm(dim=0)
    differs = excess.abs() > 100 * torch.finfo(excess.dtype).eps * outside.abs()
    is_upright, is_different = model.mesh.communicator.any(bool((upright & differs).any()), bool(differs.any()))
    if is_different and _is_in_stack(model, patch, fields.points.mean(up)):
        notice(
            f"{ambient.name} differs from {scalar.data.reference.name}, but outside, the fluid between openings at "
            "different heights has the weight of the reference value, so the draught is wrong. Make the two equal"
        )
    elif is_upright and not patch.hydrostatic:
        notice(
            f"{ambient.name} differs from {scalar.data.reference.name}, but with hydrostatic = false the pressure "
            "beyond the opening is that of still fluid at the reference value, so the difference draws no fluid in. "
            "Make the two equal, or leave hydrostatic true"
        )


def _is_in_stack(model: Discretisation, patch: Patch, up: Tensor) -> bool:
    """Whether another open boundary lies higher or lower."""
    rules = [model.facet_rule(each) for each in model.patches if each.kind == "outflow" and each is not patch]
    own = model.facet_rule(patch)
    rises = (abs(float((rule.mean(rule.x) - own.mean(own.x)) @ up[: model.mesh.dim])) for rule in rules)
    return max(rises, default=0.0) > GRAZING * float(up.norm() * model.mesh.extent.max())
