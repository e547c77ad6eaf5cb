"""The hydrostatic pressure beyond an outflow, for the pressure correction."""

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Integrand, basis_at
from torchfem_bq.fem.operator import FormOperator
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.forms import laplacian
from torchfem_bq.flow.model import Model
from torchfem_bq.linalg.adjoint import symmetric
from torchfem_bq.linalg.direct import SymmetricFactor
from torchfem_bq.linalg.sparse import to_scipy
from torchfem_bq.parallel.index_map import IndexMap
from torchfem_bq.solvers.transient.splitting.pressure import PressureSolver


class HeadSolver:
    """The outflow has few nodes, so every rank factorises all of it, on the CPU."""

    def __init__(self, model: Model) -> None:
        assert model.head is not None
        self._model = model
        self._head = head = model.head
        communicator = model.mesh.communicator
        ids = head.space.index_map.ids[head.nodes]
        everyone = torch.cat(communicator.gather_objects(ids.cpu())).unique().to(ids.device)
        index_map = IndexMap(communicator, torch.searchsorted(everyone, ids), len(everyone))
        nodes = head.nodes.cpu().numpy()
        matrix = to_scipy(FormOperator(head.form, head.basis).matrix())[nodes][:, nodes]
        factor = SymmetricFactor(index_map.assembled(matrix))
        self._solve = symmetric(index_map.repeated(lambda load: factor(load.cpu()).to(load)))
        space = model.continuity.space
        self._to_pressure = model.mesh.tensor(head.space.element.tabulate(space.element.nodes)[0])
        self._counts = model.continuity.basis.scatter(model.mesh.points.new_ones(space.dofs.shape))

    def __call__(self, fields: FieldValues) -> Tensor:
        """The coefficients of the head, which are zero away from the outflow."""
        head = self._head
        load = head.basis.integrate(Integrand(grad=head.load(fields.on_points(head.points))))
        return torch.zeros_like(load).index_copy(1, head.nodes, self._solve(load[:, head.nodes]))

    def traction(self, values: Tensor) -> Tensor:
        """(head n, v) on the outflow, for every v."""
        head = self._head
        pushing = Integrand(head.basis.values(values) * head.points.normal)
        return basis_at(self._model.momentum.space, head.points).integrate(pushing)

    def extended(self, values: Tensor, pressure: PressureSolver) -> Tensor:
        """The harmonic pressure that equals the head on the outflow."""
        basis = self._model.continuity.basis
        rough = basis.scatter(self._to_pressure @ values[:, self._head.space.dofs]) / self._counts
        return rough - pressure.poisson(FormOperator(laplacian, basis)(rough))
