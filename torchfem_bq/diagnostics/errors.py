"""Errors against an exact solution."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.expressions.calculus import derivative
from torchfem_bq.expressions.coefficient import Coefficient, ScalarLike
from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.function import Function
from torchfem_bq.fem.quadrature import Quadrature, cell_quadrature, points_in
from torchfem_bq.fem.revolution import exact_gradient
from torchfem_bq.flow.data.manufactured import exact_field
from torchfem_bq.flow.discretisations.penalty import Facets, normal_part
from torchfem_bq.flow.forms import div
from torchfem_bq.flow.solution import Solution
from torchfem_bq.problem.methods import DG


def errors(state: Solution, *, scalars: Mapping[str, ScalarLike] | None = None, **given: Any) -> dict[str, float]:
    """For each exact field `given`: "velocity_l2", "velocity_h1" (the seminorm), ...; "pressure_l2" up to a constant.

    A discontinuous velocity or temperature also has "velocity_energy" or "temperature_energy", its paper's own norm.
    """
    mesh = state.model.mesh
    # A finer rule than the solver's, whose Gauss points are points of superconvergence.
    whole = cell_quadrature(mesh, max(each.space.element.quadrature_degree for each in state.model.transported) + 3)
    fluid = whole.restricted(state.model.materials.fluid)
    squares = {}
    for name, data in {**given, **(scalars or {})}.items():
        if data is None:
            continue
        field = state.fields.get(name)
        if field is None:
            raise InputError(f"exact.{name} is given, but the state has no {name}")
        exact = exact_field(mesh, name, data)
        rule = whole if name == "temperature" else fluid
        error = _Error(field, exact, rule, state.time)
        if name == "pressure":
            parts = map(whole.restricted, state.model.parts)
            spreads = (_square(part, error.value - part.mean(error.value[0])) for part in parts)
            squares["pressure_l2"] = sum(spreads, whole.x.new_zeros(()))
            continue
        squares |= {f"{name}_l2": _square(rule, error.value), f"{name}_h1": _square(rule, error.grad)}
        if field.space.broken:
            squares[f"{name}_energy"] = _energy(state, name, error)
    return {name: square.sqrt().item() for name, square in squares.items()}


class _Error:
    """A field less the exact one, at the points of a rule."""

    @torch.enable_grad()
    def __init__(self, field: Function, exact: Coefficient, rule: Quadrature, time: float) -> None:
        self.exact = exact
        self.rule = rule
        self.field = Function(field.space, field.coefficients.detach())
        self._basis = Basis(field.space, rule)
        self._x = rule.x.detach().requires_grad_()
        with rule.mesh.communicator.shared_errors():
            self._values = exact.checked(self._x, t=time).expand(-1, *rule.x.shape[1:])
        self.value = self._basis.values(self.field.coefficients) - self._values.detach()

    @cached_property
    @torch.enable_grad()
    def grad(self) -> Tensor:
        self._gradients = exact_gradient(self.rule.mesh, self._values, self._x)
        return self._basis.gradients(self.field.coefficients) - self._gradients.detach()

    @torch.enable_grad()
    def hessian(self) -> Tensor:
        """For a broken space on straight simplices, which holds its own gradients."""
        space = self.field.space
        shape = self.grad.shape
        nodal = Basis(space, points_in(space.mesh, None, space.element.nodes)).gradients(self.field.coefficients)
        exact = derivative(self._gradients.reshape(-1, *shape[2:]), self._x).detach()
        return self._basis.local_gradients(nodal.flatten(0, 1)) - exact


def _square(rule: Quadrature, values: Tensor) -> Tensor:
    return rule.integrate(values.square()).sum()


def _energy(state: Solution, name: str, error: _Error) -> Tensor:
    """Norm 3.10 of Oyarzua and Schoetzau, or the norms of section 3.2 of Bouharguane and Seloula, squared."""
    model = state.model
    rule = error.rule
    grad = error.grad
    if not isinstance(model.method, DG):
        total = _square(rule, grad) + _square(rule, model.mesh.diameters * error.hessian())
    elif name == "velocity":
        total = _square(rule, div(grad)) + _square(rule, grad - grad.transpose(0, 1)) / 2
    else:
        total = _square(rule, grad)
    facets = model.cached(Facets)
    fields = state.evaluated.on_points(*facets.between)
    jump = fields[name].value - fields.outside[name].value
    total += _square(fields.points, facets.penalty(fields).sqrt() * jump) / 2
    for patch in model.patches:
        if patch.kind != "outflow" if name == "velocity" else patch in model.scalars[name].wall_values:
            fields = state.evaluated.on_points(model.facet_rule(patch))
            jump = fields[name].value - fields.coefficient(error.exact)
            jump = normal_part(jump, fields) if name == "velocity" and patch.kind == "slip" else jump
            total += _square(fields.points, facets.penalty(fields).sqrt() * jump)
    return total
