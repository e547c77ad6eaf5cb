"""The profile of a developed flow through an opening: that in a long duct with the opening's cross-section."""

from typing import Any

import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from torchfem_bq.fem.basis import Basis, Integrand
from torchfem_bq.fem.operator import FormOperator
from torchfem_bq.fem.quadrature import facet_quadrature
from torchfem_bq.flow.boundaries.patches import Patch, facets_of
from torchfem_bq.flow.boundaries.totals import resting_nodes
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.linalg.adjoint import implicit
from torchfem_bq.linalg.sparse import to_scipy

_DRAG = 1e-10  # against the viscous term. It keeps the system regular where a piece of the opening meets no wall.


def developed_profile(model: Discretisation, patch: Patch) -> Tensor:
    """Its normal speed for a flow rate of 1, at the points of the patch's rule: (1, points, facets).

    It solves Poisson's equation along the opening, and is zero where that meets a wall at rest.
    """
    space = model.momentum.space.continuous
    whole = space.global_space
    patches = model.global_patches()
    facets = facets_of(whole.mesh, [patches[model.patches.index(patch)]])
    nodes = whole.nodes_on(facets)
    free = nodes[~resting_nodes(whole, patches, model.materials.global_fluid)[nodes]]
    shape = whole.one
    if 0 < len(free) < len(nodes):
        shape = _solved(Basis(whole, facet_quadrature(whole.mesh, facets, whole.element.facet_degree)), free)
    if model.mesh.part:
        shape = shape[:, space.index_map.ids.cpu()].to(space.one)
    rule = model.facet_rule(patch)
    values = Basis(space, rule).values(shape)
    return values / rule.integrate(values)


def _solved(basis: Basis[Any], free: Tensor) -> Tensor:
    """The coefficients of the solution, which are zero but at the `free` nodes."""
    rule = basis.points
    normal = rule.normal
    drag = _DRAG / rule.measure ** (2 / (len(normal) - 1))

    def laplacian(u: Any) -> Integrand:
        return Integrand(drag * u.value, u.grad - (u.grad * normal).sum(1, keepdim=True) * normal)

    operator = FormOperator(laplacian, basis)
    with torch.no_grad():
        matrix = to_scipy(operator.matrix()).astype(float)
    rows = free.cpu().numpy()
    factors = splu(matrix[rows][:, rows].tocsc())

    def solve(load: Tensor) -> Tensor:
        found = factors.solve(load[0, free].cpu().double().numpy())
        return torch.zeros_like(load).index_copy(1, free, torch.from_numpy(found).to(load)[None])

    load = basis.integrate(Integrand(torch.ones_like(rule.weights)[None]))
    shape = solve(load.detach())
    return implicit(shape, operator(shape) - load, solve) if load.requires_grad else shape
