"""An equation's mass and diffusion as if on the grid of its nodes, which preconditions them at any degree."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.arithmetic import stack
from torchfem_bq.codegen.pointwise import pointwise, ratio
from torchfem_bq.fem.basis import BasisAt, Integrand
from torchfem_bq.fem.basis import basis_at as plain_basis_at
from torchfem_bq.fem.low_order import low_order_laplacian
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow import forms
from torchfem_bq.flow.boundaries.axis import touches_axis
from torchfem_bq.flow.equation import TransportEquation
from torchfem_bq.flow.form import Form, is_by_cell
from torchfem_bq.linalg.krylov import Map
from torchfem_bq.solvers.transient.cycles import cycles, with_ties


class NodalGrid:
    """On quadrilaterals and hexahedra without enrichment.

    Attributes:
        mass: It is lumped, which on Gauss-Lobatto nodes loses no order.
        stiffness: About the diagonal of the Laplacian, over the mass.
    """

    def __init__(self, equation: TransportEquation, basis_at: BasisAt) -> None:
        space = equation.space
        self._equation = equation
        rule = _off_axis(equation)
        self._basis = basis_at(space, rule)
        self.mass = plain_basis_at(space, rule).integrate(Integrand(space.points.new_ones(1, 1, 1)))
        self.inverse_mass = torch.where(self.mass > 0, 1 / self.mass, 0)
        diagonal = space.mesh.tensor(low_order_laplacian(equation.basis).diagonal())
        self.stiffness = space.index_map.halo_sum(diagonal) * self.inverse_mass

    @cached_property
    def stiffest(self) -> float:
        return float(self._equation.mesh.communicator.max(self.stiffness.max()))

    def coefficients(self, form: Form) -> tuple[Tensor, Tensor]:
        """The size of the drag and the diffusivity at the nodes, or for all of them."""
        drag, diffusivity = form.sizes
        if drag.numel() == diffusivity.numel() == 1:
            return drag, diffusivity
        both = Form(self._basis.points, 2, ((_magnitudes, drag, diffusivity),))
        drag, diffusivity = self._basis.integrate_form(both) * self.inverse_mass
        return drag, diffusivity

    def diagonal(self, form: Form) -> Tensor:
        """About that of a form's matrix, for any component."""
        drag, diffusivity = self.coefficients(form)
        spreading = diffusivity.abs() + self._grad_div(form)
        return self.mass * (drag.abs() + spreading * self.stiffness)

    def jacobi(self, form: Form, rate: Tensor | float) -> Tensor:
        """Its inverse with `rate` times the mass added, and 0 for what is constrained."""
        drag, diffusivity = self.coefficients(form)
        spreading = self._grad_div(form)
        return _jacobi(self._equation.constraints.free, self.mass, rate, drag, diffusivity, spreading, self.stiffness)

    def multigrid(self, form: Form, extra: Tensor, contacts: Iterable[list[Tensor]] = ()) -> Map:
        """A cycle for each component, with the ties of `contacts`, and `extra`, (components, dofs), on the diagonal."""
        equation = self._equation
        drag, diffusivity = self.coefficients(form)
        spreading = (diffusivity.abs() + self._grad_div(form)).expand_as(self.mass)[0]
        laplacian = with_ties(low_order_laplacian(equation.basis, spreading), contacts)
        return cycles(equation, [laplacian] * equation.components, self.mass * drag.abs() + extra)

    def _grad_div(self, form: Form) -> Tensor | float:
        """The diffusivity that grad-div stands for in each component, at the nodes or for all of them."""
        gamma = form.grad_div
        if is_by_cell(gamma):
            gamma = self._basis.integrate_form(Form(self._basis.points, 1, ((forms.source, gamma[None], -1.0),)))
            gamma = gamma * self.inverse_mass
        return gamma / self._equation.mesh.dim


def _off_axis(equation: TransportEquation) -> Quadrature:
    """The equation's rule. Nodes on an axis would have no mass, so there it is moved out by the nodes' spacing."""
    rule = equation.basis.points
    if rule.curvature is None or not touches_axis(equation.space):
        return rule
    factor = 1 + rule.curvature * rule.cell_sizes / equation.space.element.degree**2
    return replace(rule, weights=rule.weights * factor, determinant=rule.determinant * factor, cache={})


def _magnitudes(u: Any, drag: Any, diffusivity: Any) -> Integrand:
    return Integrand(stack([abs(drag), diffusivity]))


@pointwise
def _jacobi(free: Any, mass: Any, rate: Any, drag: Any, diffusivity: Any, spreading: Any, stiffness: Any) -> Any:
    return ratio(free, mass * (rate + abs(drag) + (abs(diffusivity) + spreading) * stiffness))
