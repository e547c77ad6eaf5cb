"""The static pressure on an opening: a given one, or a fan's, which depends on the flow through it."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.operator import KnownTrial
from torchfem_bq.fem.quadrature import FacetQuadrature
from torchfem_bq.flow import forms
from torchfem_bq.flow.boundaries.developed import developed_profile
from torchfem_bq.flow.coupling import Coupling
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.equation import MomentumEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Part
from torchfem_bq.flow.term import Role, SourceTerm, Term


class OpeningPressure(SourceTerm):
    role: Role = "wall"
    points: FacetQuadrature

    def __init__(self, momentum: MomentumEquation, points: FacetQuadrature, given: Coefficient) -> None:
        super().__init__("velocity", points)
        self.given = given
        self.reaches_far = bool(given.symbols)
        self.constant = not given.symbols
        self._momentum = momentum

    @property
    def own_reads(self) -> set[bool]:
        """Its coupling has the whole derivative."""
        return set()

    def parts(self, old: FieldValues) -> Iterator[Part]:
        yield forms.source, -old.untracked.coefficient(self.given) * old.points.normal

    def coupling(self, old: FieldValues) -> Coupling | None:
        """The slope of a fan's curve is a difference quotient, which autograd and a replay can follow."""
        if not self.reaches_far:
            return None
        rule = self.points
        velocity = old.u.value
        viscous = rule.mean(self._momentum.diffusivity(old)) / rule.measure ** (1 / (rule.mesh.body_dim - 1))
        change = torch.finfo(velocity.dtype).eps ** (1 / 3) * (rule.mean(velocity.norm(dim=0)) + viscous).detach()

        def pressure(extra_inflow: Tensor) -> Tensor:
            varied = KnownTrial(velocity - extra_inflow * rule.normal, lambda: old.u.grad)
            return old.with_trial("velocity", varied).coefficient(self.given)

        slope = (pressure(change) - pressure(-change)) / (2 * change * rule.measure)
        left = -slope * rule.normal
        return Coupling(rule, len(rule.normal), left=left, kernel=rule.integrate, right=rule.normal)


class EnteringMomentum(SourceTerm):
    """It gives fluid that enters the dynamic pressure that the directional do-nothing condition takes from it.

    That condition alone would make the given pressure a total one there. The `role` is that which it has. The dynamic
    pressure is that of a developed `profile` at the present flow rate. The local one would feed any jet without bound.
    """

    points: FacetQuadrature
    conserving = True
    reaches_far = True

    def __init__(self, points: FacetQuadrature, profile: Tensor, role: Role) -> None:
        super().__init__("velocity", points)
        self.role = role
        self._traction = -(profile**2) * points.normal / 2  # for a flow rate of 1

    def parts(self, old: FieldValues) -> Iterator[Part]:
        yield forms.source, self._inflow(old.untracked) ** 2 * self._traction

    def coupling(self, old: FieldValues) -> Coupling:
        coupling = self.lagged_coupling(old)
        return replace(coupling, left=2 * coupling.left)

    def lagged_coupling(self, old: FieldValues) -> Coupling:
        """One factor is lagged, as the wind is in the term that it cancels."""
        rule = self.points
        left = self._inflow(old) * self._traction
        return Coupling(rule, len(rule.normal), left=left, kernel=rule.integrate, right=rule.normal)

    def _inflow(self, fields: FieldValues) -> Tensor:
        return (-self.points.integrate((fields.u.value * self.points.normal).sum(0))).clamp(min=0)


def terms(model: Discretisation) -> Iterator[Term]:
    for patch in model.patches:
        if given := patch.data.get("pressure") or patch.data.get("fan"):
            yield OpeningPressure(model.momentum, model.facet_rule(patch), given)
            if model.fluid.inertia:
                role: Role = "wall" if model.momentum.space.broken else "equation"
                yield EnteringMomentum(model.facet_rule(patch), developed_profile(model, patch), role)
