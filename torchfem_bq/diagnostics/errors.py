"""Errors against an exact solution."""

import torch

from torchfem_bq.exceptions import InputError
from torchfem_bq.expressions.calculus import derivative
from torchfem_bq.expressions.coefficient import AXES, Coefficient, Scalar, Vector
from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.quadrature import cell_quadrature
from torchfem_bq.flow.flow import State


def errors(
    state: State, *, velocity: Vector | None = None, pressure: Scalar | None = None, temperature: Scalar | None = None
) -> dict[str, float]:
    """For each field given: "velocity_l2", "velocity_h1" (the seminorm), and so on; "pressure_l2" up to a constant."""
    mesh = state.flow.mesh
    # A finer rule than the solver's, whose Gauss points are points of superconvergence.
    rule = cell_quadrature(mesh, state.flow.space.element.quadrature_degree + 3)
    found = {}
    for name, data in {"velocity": velocity, "pressure": pressure, "temperature": temperature}.items():
        if data is None:
            continue
        field = getattr(state, name)
        if field is None:
            raise InputError(f"exact.{name} is given, but the state has no {name}")
        exact = Coefficient(f"exact.{name}", data, (*AXES[: mesh.dim], "t"), mesh.dim if name == "velocity" else None)
        basis = Basis(field.space, rule)
        with torch.enable_grad():
            x = rule.x.detach().requires_grad_()
            values = exact.checked(x, t=state.time).expand(-1, *x.shape[1:])
            gradients = None if name == "pressure" else derivative(values, x).detach()
        error = basis.values(field.coefficients.detach()) - values.detach()
        if gradients is None:
            error = error - rule.mean(error[0])
        found[f"{name}_l2"] = float(rule.integrate(error.square().sum(0)).sqrt())
        if gradients is not None:
            error = basis.gradients(field.coefficients.detach()) - gradients
            found[f"{name}_h1"] = float(rule.integrate(error.square().sum((0, 1))).sqrt())
    return found
