"""The hydrostatic pressure beyond an outflow, for the pressure correction."""

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Integrand, basis_at
from torchfem_bq.fem.operator import FormOperator
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.model import Model
from torchfem_bq.linalg.adjoint import symmetric
from torchfem_bq.linalg.direct import SymmetricFactor
from torchfem_bq.linalg.sparse import to_scipy
from torchfem_bq.solvers.transient.splitting.pressure import PressureSolver


class ExteriorPressureSolver:
    """The outflow has few nodes, so every rank factorises all of it, on the CPU."""

    def __init__(self, model: Model) -> None:
        assert model.exterior_pressure is not None
        self._model = model
        self._equation = equation = model.exterior_pressure
        index_map = equation.space.index_map.among(equation.nodes)
        nodes = equation.nodes.cpu().numpy()
        matrix = to_scipy(FormOperator(equation.form, equation.basis).matrix())[nodes][:, nodes]
        factor = SymmetricFactor(index_map.assembled(matrix))
        self._solve = symmetric(index_map.repeated(lambda load: factor(load.cpu()).to(load)))
        space = model.continuity.space
        self._to_pressure = model.mesh.tensor(equation.space.element.tabulate(space.element.nodes)[0])
        self._counts = model.continuity.basis.scatter(model.mesh.points.new_ones(space.dofs.shape))

    def __call__(self, fields: FieldValues) -> Tensor:
        """The coefficients of the exterior pressure, which are zero away from the outflow."""
        equation = self._equation
        load = equation.basis.integrate(Integrand(grad=equation.load(fields.on_points(equation.points))))
        return torch.zeros_like(load).index_copy(1, equation.nodes, self._solve(load[:, equation.nodes]))

    def traction(self, values: Tensor) -> Tensor:
        """(P n, v) on the outflow, for every v."""
        equation = self._equation
        pushing = Integrand(equation.basis.values(values) * equation.points.normal)
        return basis_at(self._model.momentum.space, equation.points).integrate(pushing)

    def extended(self, values: Tensor, pressure: PressureSolver) -> Tensor:
        """The harmonic pressure that equals the exterior pressure on the outflow."""
        basis = self._model.continuity.basis
        rough = basis.scatter(self._to_pressure @ values[:, self._equation.space.dofs]) / self._counts
        return pressure.harmonic(rough)
