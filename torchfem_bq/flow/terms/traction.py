"""Tangential stresses on a slip wall: a given traction, and Marangoni's, -marangoni * the surface gradient of T."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow import forms
from torchfem_bq.flow.data.loads import Load
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Part
from torchfem_bq.flow.term import Role, SourceTerm, Term


class Traction(SourceTerm):
    role: Role = "wall"

    def __init__(self, points: Quadrature, given: Coefficient) -> None:
        super().__init__("velocity", points)
        self.given = given
        self.load = Load(given, points)
        self.constant = not given.symbols

    def parts(self, old: FieldValues) -> Iterator[Part]:
        yield shear, self.load.values(old), old.points.normal


class Marangoni(SourceTerm):
    role: Role = "wall"

    def __init__(self, points: Quadrature, given: Coefficient) -> None:
        super().__init__("velocity", points)
        self.given = given

    def parts(self, old: FieldValues) -> Iterator[Part]:
        yield shear, -old.coefficient(self.given) * old.T.grad[0], old.points.normal

    def buoyancy(self, fields: FieldValues) -> dict[str, Tensor]:
        return {"temperature": fields.coefficient(self.given)}


def shear(u: Any, stress: Any, normal: Any) -> Integrand:
    return forms.source(u, forms.tangential(stress, normal))


def terms(model: Discretisation) -> Iterator[Term]:
    for patch in model.patches:
        if traction := patch.data.get("traction"):
            yield Traction(model.facet_rule(patch), traction)
        if marangoni := patch.data.get("marangoni"):
            if model.heat is None:
                raise InputError(f"{marangoni.name} needs a temperature: give the fluid a diffusivity")
            yield Marangoni(model.facet_rule(patch), marangoni)
