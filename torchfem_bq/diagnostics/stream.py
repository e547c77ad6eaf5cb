"""The stream function of a plane flow (Dallmann 2015, section 5.5.2)."""

from dataclasses import replace

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.codegen.pointwise import is_tracked
from torchfem_bq.fem.basis import Basis, Integrand
from torchfem_bq.fem.function import Function
from torchfem_bq.fem.operator import FormOperator
from torchfem_bq.fem.quadrature import cell_quadrature
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.discretisations.parts import connected_nodes
from torchfem_bq.flow.forms import laplacian
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.linalg.adjoint import symmetric
from torchfem_bq.linalg.direct import SymmetricFactor
from torchfem_bq.linalg.sparse import to_scipy
from torchfem_bq.mesh.gradients import variation


def stream_function(state: Solution) -> Function:
    """psi, with u = d psi / dy and v = -d psi / dx as nearly as can be, in one degree more than the velocity.

    In a body of revolution, u and v are times 2 pi r there, so that psi counts the flow of volume. It is 0 on the axis.
    It is constant along each wall that no fluid passes, and 0 on the lowest.
    """
    model = state.model
    changing = any(patch.velocity and patch.velocity.foreign for patch in model.patches)
    if not changing:
        return model.cached(_Projection)(state)
    with state.evaluated.freezing():
        return _Projection(model)(state)


class _Projection:
    def __init__(self, model: Model) -> None:
        if model.mesh.dim != 2:
            raise InputError("only a plane flow has a stream function")
        # With a net flow through periodic sides, psi is not periodic.
        plane = replace(model.mesh, axisymmetric=False)
        space = Space(replace(plane, periodic=()), model.momentum.space.element.degree + 1)
        rule = cell_quadrature(plane, space.element.quadrature_degree)
        self._girth = 2 * np.pi * rule.x[0] if model.mesh.axisymmetric else 1.0
        self._basis = Basis(space, rule)
        self._velocity = Basis(model.momentum.space, rule)
        self._spread = _unknowns(space, _tight_facets(model), model.mesh.axis)
        self._laplacian = FormOperator(laplacian, self._basis)
        with torch.no_grad():
            stiffness = to_scipy(self._laplacian.matrix())
        self._factor = SymmetricFactor(self._spread.T @ stiffness @ self._spread)

    def __call__(self, state: Solution) -> Function:
        u, v = self._girth * self._velocity.values(state.velocity.coefficients[:2])
        load = self._basis.integrate(Integrand(grad=torch.stack([-v, u])[None]))
        if is_tracked([self._basis.points.x]):  # The matrix depends on the mesh's points too.
            load = load - variation(self._laplacian(self._solve(load.detach())))
        return Function(self._basis.space, symmetric(self._solve)(load))

    def _solve(self, load: Tensor) -> Tensor:
        solution = self._factor(torch.from_numpy(self._spread.T @ load[0].cpu().double().numpy()))
        return load.new_tensor(self._spread @ solution.numpy())[None]


def _tight_facets(model: Model) -> Tensor:
    """The facets that fluid cannot pass. Those of a sliding lid count, if it slides in the same way at all times."""
    tight = [model.mesh.axis]
    for patch in model.patches:
        if patch.kind in ("no-slip", "slip"):
            tight.append(patch.facets)
        elif patch.velocity and "t" not in patch.velocity.variables:
            rule = model.facet_rule(patch)
            velocity = patch.velocity(rule.x)
            tight.append(patch.facets[(velocity * rule.normal).sum(0).abs().amax(0) <= 1e-6 * velocity.abs().max()])
    return torch.cat(tight)


def _unknowns(space: Space, walls: Tensor, axis: Tensor) -> scipy.sparse.csr_array:
    """The matrix from unknowns to coefficients. Each connected wall has one, but for the `axis` or else the lowest."""
    dofs = space.facet_dofs(walls).cpu().numpy()
    (x, y) = space.points.detach().cpu().numpy()
    groups = connected_nodes(space, dofs)
    nodes = dofs.ravel() if dofs.size else np.arange(space.size)
    nodes = space.facet_dofs(axis).cpu().numpy().ravel() if len(axis) else nodes
    lowest = groups[nodes[np.lexsort((x[nodes], y[nodes]))[0]]]
    spread = scipy.sparse.csr_array((np.ones(space.size), (np.arange(space.size), groups)))
    return spread[:, np.unique(groups) != lowest]
