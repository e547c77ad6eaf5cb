"""Whether the mesh resolves a field, by how far its gradient is from being continuous (Zienkiewicz and Zhu 1987)."""

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Basis, basis_at
from torchfem_bq.fem.element import HIGHEST_DENSE_DEGREE, Element
from torchfem_bq.fem.function import Function
from torchfem_bq.fem.quadrature import Quadrature, points_in
from torchfem_bq.fem.tables import Product, interpolation

_UNIFORM = 1e-4  # of a field's range


@torch.no_grad()
def roughness(field: Function, rule: Quadrature, materials: list[Tensor], solenoidal: bool = False) -> float:
    """The integral of |grad - its nodal average|, relative to that of |grad|.

    A large cell can be too coarse and still meet its neighbours smoothly. So above degree 4 it is at least half the
    share of the gradient that the modes of the highest degree have, and a quarter of that of the two highest, since a
    symmetric field lacks every other one. In this norm a singular corner counts for little.
    A `solenoidal` field is at least as rough as its divergence says, which also shows on a mesh of very few cells.
    `materials` mark sets of cells, between which the gradient may jump.
    """
    if field.space.copies is not None and _is_uniform_between_plates(field, rule):
        return 0.0
    space = field.space.continuous
    errors = recovery_errors(field, rule, materials)
    squares = torch.zeros_like(rule.weights)
    divergence = torch.zeros_like(rule.weights)
    highest = {degrees: torch.zeros_like(rule.weights) for degrees in (1, 2)}
    for axis, component in enumerate(field.coefficients[:, None]):
        gradient = basis_at(field.space, rule).gradients(component)[0]
        for degrees, modes in highest.items() if space.element.degree > HIGHEST_DENSE_DEGREE else ():
            modes += _highest_modes(basis_at(field.space, rule), component, degrees).square().sum(0)
        squares += gradient.square().sum(0)
        divergence += gradient[axis] * solenoidal
    if solenoidal and rule.curvature is not None:
        divergence += basis_at(field.space, rule).values(field.coefficients[:1])[0] * rule.curvature
    *measures, size = rule.integrate(
        torch.stack([errors, divergence**2 / len(rule.x), highest[1] / 4, highest[2] / 16, squares]).sqrt()
    ).tolist()
    return max(measures) / size if size else 0.0


@torch.no_grad()
def recovery_errors(field: Function, rule: Quadrature, materials: list[Tensor]) -> Tensor:
    """The square of the gradient's distance from its nodal average within each of the `materials`, at the points."""
    space = field.space.continuous
    nodes = points_in(space.mesh, None, space.element.nodes)
    nodal_basis = Basis(field.space, nodes)
    scatter = space.scatter(space.dofs[: len(space.element.nodes)])
    errors = torch.zeros_like(rule.weights)
    for component in field.coefficients[:, None]:
        at_nodes = nodal_basis.gradients(component)[0]
        gradient = basis_at(field.space, rule).gradients(component)[0]
        for cells in materials:
            averaged = scatter(at_nodes * cells) / scatter(torch.ones_like(nodes.x[0]) * cells).clamp(min=1)
            errors += (gradient - basis_at(space, rule).values(averaged)).square().sum(0) * cells
    return errors


def _is_uniform_between_plates(field: Function, rule: Quadrature) -> bool:
    """Its gradient is then the solver's noise, however large its jumps are."""
    values = basis_at(field.space, rule).values(field.coefficients)[0]
    in_cells = rule.largest(values.amax(0, keepdim=True) - values.amin(0))
    return bool(in_cells < _UNIFORM * (rule.largest(values) + rule.largest(-values)))


def _highest_modes(basis: Basis[Quadrature], coefficients: Tensor, degrees: int) -> Tensor:
    """The gradient of a scalar field less its interpolant of so many `degrees` less, in each cell."""
    space = basis.space
    cache = basis.points.cache
    key = _highest_modes, space, degrees
    if key not in cache:
        fine = space.element.lagrange
        coarse = Element(space.element.cell, space.element.degree - degrees).lagrange
        cache[key] = Product(interpolation(coarse, fine, space.mesh), interpolation(fine, coarse, space.mesh))
    local = basis.gather(coefficients)
    return basis.local_gradients(local - cache[key] @ local)[0]
