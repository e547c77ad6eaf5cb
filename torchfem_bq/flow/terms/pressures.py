"""The static pressure on an opening: a given one, or a fan's, which depends on the flow through it."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.arithmetic import where
from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.operator import KnownTrial
from torchfem_bq.fem.quadrature import FacetQuadrature
from torchfem_bq.flow import forms
from torchfem_bq.flow.coupling import Coupling
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.equation import MomentumEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Part
from torchfem_bq.flow.term import Role, SourceTerm, SplitTerm, Term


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
        yield forms.source, -old.untracked.coefficient(self.given) * old.points.normal, old.load

    def coupling(self, old: FieldValues) -> Coupling | None:
        """The slope of a fan's curve is a difference quotient, which autograd and a replay can follow."""
        if not self.reaches_far:
            return None
        rule = self.points
        velocity = old.u.value
        viscous = rule.mean(self._momentum.diffusivity(old)) / rule.measure ** (1 / (rule.mesh.dim - 1))
        change = torch.finfo(velocity.dtype).eps ** (1 / 3) * (rule.mean(velocity.norm(dim=0)) + viscous).detach()

        def pressure(extra_inflow: Tensor) -> Tensor:
            varied = KnownTrial(velocity - extra_inflow * rule.normal, lambda: old.u.grad)
            return old.with_trial("velocity", varied).coefficient(self.given)

        slope = (pressure(change) - pressure(-change)) / (2 * change * rule.measure)
        left = -old.load * slope * rule.normal
        return Coupling(rule, len(rule.normal), left=left, kernel=rule.integrate, right=rule.normal)


class EnteringMomentum(SplitTerm):
    """It gives fluid that enters its normal momentum, which the directional do-nothing condition takes from it.

    That condition alone would make the given pressure a total one there. The `role` is that which it has.
    """

    conserving = True
    convective = True

    def __init__(self, points: FacetQuadrature, role: Role) -> None:
        super().__init__("velocity", points)
        self.role = role

    def parts(self, old: FieldValues) -> Iterator[Part]:
        yield entering, old.u.value, old.points.normal


def entering(u: Any, wind: Any, normal: Any) -> Integrand:
    outward = (wind * normal).sum(0)
    return Integrand((u.value * normal).sum(0) * (normal * where(outward, "<", 0.0, outward, 0.0) / 2))


def terms(model: Discretisation) -> Iterator[Term]:
    for patch in model.patches:
        if given := patch.data.get("pressure") or patch.data.get("fan"):
            yield OpeningPressure(model.momentum, model.facet_rule(patch), given)
            if model.fluid.inertia:
                yield EnteringMomentum(model.facet_rule(patch), "wall" if model.momentum.space.broken else "equation")
