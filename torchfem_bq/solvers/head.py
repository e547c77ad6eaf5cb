"""The hydrostatic pressure beyond an outflow, for the pressure correction."""

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Integrand, basis_at
from torchfem_bq.fem.operator import FormOperator
from torchfem_bq.flow.at import At
from torchfem_bq.flow.flow import Flow
from torchfem_bq.flow.forms import laplacian
from torchfem_bq.linalg.adjoint import symmetric
from torchfem_bq.linalg.direct import SymmetricFactor
from torchfem_bq.linalg.sharing import Sharing
from torchfem_bq.linalg.sparse import to_scipy
from torchfem_bq.solvers.pressure import PressureSolver


class HeadSolver:
    """The outflow has few nodes, so every rank factorises all of it, on the CPU."""

    def __init__(self, flow: Flow, pressure: PressureSolver) -> None:
        assert flow.head is not None
        self._flow = flow
        self._head = head = flow.head
        self._pressure = pressure
        team = flow.mesh.team
        ids = head.space.sharing.ids[head.nodes]
        everyone = torch.cat(team.collect(ids.cpu())).unique().to(ids.device)
        sharing = Sharing(team, torch.searchsorted(everyone, ids), len(everyone))
        nodes = head.nodes.cpu().numpy()
        matrix = to_scipy(FormOperator(head.form, head.basis).matrix())[nodes][:, nodes]
        factor = SymmetricFactor(sharing.assembled(matrix))
        self._solve = symmetric(sharing.repeated(lambda load: factor(load.cpu()).to(load)))
        space = flow.pressure_basis.space
        self._to_pressure = flow.mesh.tensor(head.space.element.tabulate(space.element.nodes)[0])
        self._counts = flow.pressure_basis.scatter(flow.mesh.points.new_ones(space.dofs.shape))

    def __call__(self, at: At, excess: Tensor) -> Tensor:
        """The coefficients of the head, which are zero away from the outflow."""
        head = self._head
        load = head.basis.integrate(Integrand(grad=head.load(at.elsewhere(head.points), excess)))
        return torch.zeros_like(load).index_copy(1, head.nodes, self._solve(load[:, head.nodes]))

    def traction(self, values: Tensor) -> Tensor:
        """(head n, v) on the outflow, for every v."""
        head = self._head
        pushing = Integrand(head.basis.values(values) * head.points.normal)
        return basis_at(self._flow.space, head.points).integrate(pushing)

    def extended(self, values: Tensor) -> Tensor:
        """The harmonic pressure that equals the head on the outflow."""
        basis = self._flow.pressure_basis
        rough = basis.scatter(self._to_pressure @ values[:, self._head.space.dofs]) / self._counts
        return rough - self._pressure.poisson(FormOperator(laplacian, basis)(rough))
