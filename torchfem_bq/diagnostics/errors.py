"""Errors against an exact solution."""

from functools import cached_property

import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError
from torchfem_bq.expressions.calculus import derivative
from torchfem_bq.expressions.coefficient import AXES, Coefficient, Scalar, Vector
from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.field import Field
from torchfem_bq.fem.quadrature import Quadrature, cell_quadrature, points_in
from torchfem_bq.flow.flow import State
from torchfem_bq.flow.forms import div
from torchfem_bq.flow.methods import DG
from torchfem_bq.flow.schemes.penalty import Facets, normal_part


def errors(
    state: State, *, velocity: Vector | None = None, pressure: Scalar | None = None, temperature: Scalar | None = None
) -> dict[str, float]:
    """For each field given: "velocity_l2", "velocity_h1" (the seminorm), and so on; "pressure_l2" up to a constant.

    A discontinuous velocity or temperature also has "velocity_energy" or "temperature_energy", its paper's own norm.
    """
    mesh = state.flow.mesh
    # A finer rule than the solver's, whose Gauss points are points of superconvergence.
    rule = cell_quadrature(mesh, state.flow.space.element.quadrature_degree + 3)
    squares = {}
    for name, data in {"velocity": velocity, "pressure": pressure, "temperature": temperature}.items():
        if data is None:
            continue
        field = getattr(state, name)
        if field is None:
            raise InputError(f"exact.{name} is given, but the state has no {name}")
        exact = Coefficient(f"exact.{name}", data, (*AXES[: mesh.dim], "t"), mesh.dim if name == "velocity" else None)
        error = _Error(field, exact, rule, state.time)
        if name == "pressure":
            squares["pressure_l2"] = _square(rule, error.value - rule.mean(error.value[0]))
            continue
        squares |= {f"{name}_l2": _square(rule, error.value), f"{name}_h1": _square(rule, error.grad)}
        if field.space.broken:
            squares[f"{name}_energy"] = _energy(state, name, error)
    return {name: float(square.sqrt()) for name, square in squares.items()}


class _Error:
    """A field less the exact one, at the points of a rule."""

    @torch.enable_grad()
    def __init__(self, field: Field, exact: Coefficient, rule: Quadrature, time: float) -> None:
        self.exact, self.rule, self.field = exact, rule, Field(field.space, field.coefficients.detach())
        self._basis, self._x = Basis(field.space, rule), rule.x.detach().requires_grad_()
        with rule.mesh.team.together():
            self._values = exact.checked(self._x, t=time).expand(-1, *rule.x.shape[1:])
        self.value = self._basis.values(self.field.coefficients) - self._values.detach()

    @cached_property
    @torch.enable_grad()
    def grad(self) -> Tensor:
        self._gradients = derivative(self._values, self._x)
        return self._basis.gradients(self.field.coefficients) - self._gradients.detach()

    @torch.enable_grad()
    def hessian(self) -> Tensor:
        """For a broken space on straight simplices, which holds its own gradients."""
        space, shape = self.field.space, self.grad.shape
        nodal = Basis(space, points_in(space.mesh, None, space.element.nodes)).gradients(self.field.coefficients)
        exact = derivative(self._gradients.reshape(-1, *shape[2:]), self._x).detach()
        return self._basis.local_gradients(nodal.flatten(0, 1)) - exact


def _square(rule: Quadrature, values: Tensor) -> Tensor:
    return rule.integrate(values.square()).sum()


def _energy(state: State, name: str, error: _Error) -> Tensor:
    """Norm 3.10 of Oyarzua and Schoetzau, or the norms of section 3.2 of Bouharguane and Seloula, squared."""
    flow, rule, grad, key = state.flow, error.rule, error.grad, "u" if name == "velocity" else "T"
    if not isinstance(flow.method, DG):
        total = _square(rule, grad) + _square(rule, flow.mesh.diameters * error.hessian())
    elif name == "velocity":
        total = _square(rule, div(grad)) + _square(rule, grad - grad.transpose(0, 1)) / 2
    else:
        total = _square(rule, grad)
    facets = Facets(flow)
    at = state.at.elsewhere(*facets.between)
    total += (
        _square(at.points, facets.penalty(at).sqrt() * (getattr(at, key).value - getattr(at.outside, key).value)) / 2
    )
    for patch in flow.patches:
        if patch.kind != "outflow" if name == "velocity" else patch.temperature:
            at = state.at.elsewhere(facets.on(patch))
            jump = getattr(at, key).value - at.data(error.exact)
            jump = normal_part(jump, at) if name == "velocity" and patch.kind == "slip" else jump
            total += _square(at.points, facets.penalty(at).sqrt() * jump)
    return total
