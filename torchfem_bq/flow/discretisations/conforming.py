"""Taylor-Hood and MINI elements with skew convection (Campana, Munoz and Otarola, equation 50 and Algorithm 1)."""

import math
from collections.abc import Iterator
from typing import Any

import torch

from torchfem_bq.codegen.arithmetic import where
from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.constraints import Constraints
from torchfem_bq.fem.quadrature import Quadrature, interior_quadrature
from torchfem_bq.fem.unknowns import Unknowns
from torchfem_bq.flow import forms
from torchfem_bq.flow.boundaries.patches import Patch, facets_of
from torchfem_bq.flow.discretisations import corrections
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.discretisations.formulation import Formulation
from torchfem_bq.flow.equation import ScalarEquation, TransportEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Form, Part
from torchfem_bq.flow.forms import div
from torchfem_bq.flow.term import CoupledTerm, Role, SplitTerm, Term

STREAM = "stream"  # in a step's data: the uniform velocity that the skew form is not applied to


class SkewConvection(SplitTerm):
    """In solids the wind is zero."""

    conserving = True
    convective = True
    joins_cells = True

    def parts(self, old: FieldValues) -> Iterator[Part]:
        yield forms.convection, old.u.value


class BoundaryConvection(SplitTerm):
    """1/2 (w . n) u . v, which makes the skew form consistent where fluid passes. w . n counts from `least` on."""

    conserving = True
    convective = True

    def __init__(self, equation: str, points: Quadrature, role: Role, least: float) -> None:
        super().__init__(equation, points)
        self.role = role
        self._least = least

    def parts(self, old: FieldValues) -> Iterator[Part]:
        yield passing, old.u.value, old.points.normal, self._least
        if self.equation == "velocity" and STREAM in old.step_data:
            yield passing_stream, old.u.value, old.points.normal, old.step_data[STREAM][..., None]


def passing(u: Any, wind: Any, normal: Any, least: Any) -> Integrand:
    outward = (wind * normal).sum(0)
    return Integrand(u.value * (where(outward, ">=", least, outward, least) / 2))


def passing_stream(u: Any, wind: Any, normal: Any, stream: Any) -> Integrand:
    """A scheme that convects the velocity less a uniform stream must leave that out at the boundary too."""
    return Integrand(stream * ((wind * normal).sum(0) / -2))


class WallShear(SplitTerm):
    """The shear stress that the gradient form lacks on a curved slip wall."""

    conserving = True
    convective = True

    def __init__(self, equation: TransportEquation, points: Quadrature) -> None:
        super().__init__(equation.name, points)
        self._equation = equation

    def parts(self, old: FieldValues) -> Iterator[Part]:
        yield wall_shear, self._equation.diffusivity(old), old.points.normal


def wall_shear(u: Any, viscosity: Any, normal: Any) -> Integrand:
    """The tangential part of viscosity (grad u)^T n.

    It vanishes on a flat slip wall. On a curved one it makes slip free of stress, so rigid rotation is not braked.
    """
    return Integrand(forms.tangential(forms.along(normal, u.grad.swapaxes(0, 1)), normal) * viscosity)


class PressureGradient(Term):
    """-(p, div v) on the cells."""

    conserving = True
    in_projection = True

    def integrand(self, new: FieldValues, old: FieldValues) -> Integrand:
        return self.form(new)(None)

    def form(self, fields: FieldValues) -> Form:
        """The same for a known pressure."""
        dim = self.points.mesh.directions
        return Form(self.points, dim, ((forms.KNOWN_PRESSURES[dim], fields.p.value, 1.0),))


class Continuity(Term):
    """-(div u, q) on the cells."""

    conserving = True
    in_projection = True

    def integrand(self, new: FieldValues, old: FieldValues) -> Integrand:
        return Integrand(-div(new.u.grad))


def terms(model: Discretisation) -> Iterator[Term]:
    momentum = model.momentum
    if momentum.slip_wall and momentum.slips_on_curve and not momentum.symmetric_stress:
        yield WallShear(momentum, momentum.slip_wall.points)
    if model.fluid.inertia:
        yield SkewConvection("velocity", model.quadrature)
        outflows = [patch for patch in model.patches if patch.kind == "outflow"]
        prescribed = [patch for patch in model.patches if patch.kind == "prescribed"]
        # Leaving out backflow gives the directional do-nothing condition (Braack and Mucha 2014).
        yield from _boundary_convection(momentum, outflows, "equation", least=0)
        yield from _boundary_convection(momentum, prescribed, "reaction")
    yield from pressure_terms(model)
    if model.continuity.space.broken:
        yield _pressure_jumps(model)
    for scalar in model.scalars.values():
        yield from scalar_terms(model, scalar)
    yield from corrections.terms(model)


def pressure_terms(model: Discretisation) -> Iterator[Term]:
    yield PressureGradient("velocity", model.quadrature)
    yield Continuity("pressure", model.quadrature)


def scalar_terms(model: Discretisation, scalar: ScalarEquation) -> Iterator[Term]:
    yield SkewConvection(scalar.name, model.quadrature)
    free = [patch for patch in model.patches if patch not in scalar.wall_values]
    yield from _boundary_convection(scalar, free, "equation")
    yield from _boundary_convection(scalar, list(scalar.wall_values), "reaction")


def unknowns(model: Discretisation, fields: FieldValues) -> dict[str, Unknowns]:
    constrained = {equation.name: constrained_unknowns(equation, fields) for equation in model.transported}
    return constrained | {"pressure": pressure_unknowns(model)}


def constrained_unknowns(equation: TransportEquation, fields: FieldValues) -> Unknowns:
    return Unknowns.constrained(equation.space, equation.constraints, equation.boundary_values(fields))


def pressure_unknowns(model: Discretisation) -> Unknowns:
    """In each closed part one node is held at 0. A condition on the mean would put a dense row in the matrix."""
    free = model.continuity.one * ~model.pressure_levels().first_nodes
    return Unknowns.constrained(model.continuity.space, Constraints(free), free.new_zeros(free.shape))


def _boundary_convection(
    equation: TransportEquation, patches: list[Patch], role: Role, least: float = -math.inf
) -> Iterator[Term]:
    if permeable := [patch for patch in patches if patch.is_permeable]:
        points = equation.facet_basis(facets_of(equation.mesh, permeable)).points
        yield BoundaryConvection(equation.name, points, role, least)


def _pressure_jumps(model: Discretisation) -> Term:
    """phi ([p], [q]) on the facets between cells, but for those of plates (Dallmann 2015, equation 2.21)."""
    here, there = interior_quadrature(model.mesh, 2 * model.method.degree - 1)
    size = here.weights.sum(0) ** (1 / (model.mesh.dim - 1))
    phi = Coefficient("method.pressure_jump", getattr(model.method, "pressure_jump", 0), ("h",))
    in_fluid = ~torch.isin(here.facets, model.fluid_boundary)

    def jumps(new: FieldValues, old: FieldValues) -> Integrand:
        return Integrand(in_fluid * phi.checked(here.x, sign="> 0", h=size) * (new.outside.p.value - new.p.value))

    return CoupledTerm("pressure", here, jumps, neighbours=there)


FORMULATION = Formulation(terms, unknowns, in_turn=True)
