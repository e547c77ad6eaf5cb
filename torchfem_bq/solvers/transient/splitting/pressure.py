"""The solves in the pressure space: the Poisson problem of the projection, and the L2 projection."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.base.exceptions import SolveError
from torchfem_bq.codegen.pointwise import as_dense, pointwise, where_above
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.element import HIGHEST_DENSE_DEGREE
from torchfem_bq.fem.extrusion import Extrusion
from torchfem_bq.fem.low_order import low_order_laplacian
from torchfem_bq.fem.operator import FormOperator, diagonal
from torchfem_bq.flow.form import Form, Function, is_by_cell
from torchfem_bq.flow.forms import along, laplacian, mass
from torchfem_bq.flow.model import Model
from torchfem_bq.kernels.choice import Kernels
from torchfem_bq.linalg.adjoint import symmetric
from torchfem_bq.linalg.choice import factorises_symmetric
from torchfem_bq.linalg.conjugate_gradients import SymmetricSystem
from torchfem_bq.linalg.krylov import Map
from torchfem_bq.linalg.multigrid import Multigrid
from torchfem_bq.linalg.sparse import sparse_map, to_scipy
from torchfem_bq.linalg.substructuring import factored
from torchfem_bq.parallel.index_map import IndexMap
from torchfem_bq.replay.numbers import value_of
from torchfem_bq.solvers.norms import mass_weights
from torchfem_bq.solvers.transient.divergence import Divergence
from torchfem_bq.solvers.transient.separable import separable_pressure

# The inverse of the mass matrix is large at a boundary, so its nodes' pressure acts about ten times as strongly as the
# Laplacian says.
_OUTFLOW = 0.1


class PressureSolver:
    """The operators of the pressure space, exact on an extrusion. In a closed part the pressure has mean zero.

    Its `divergence` gives a velocity's (div u, q) for every q. `iterations` are those of the last solves that were
    not replayed.
    """

    def __init__(self, model: Model, tolerance: float, kernels: Kernels) -> None:
        self._basis = basis = model.continuity.basis
        self._kernels = kernels
        self._index_map = basis.space.index_map
        self.divergence = Divergence(model, kernels)
        self._levels = model.pressure_levels()
        like = model.continuity.one
        self._tolerance = tolerance
        self.iterations: dict[str, int] = {}

        # A closed part leaves the constant open. Holding one node fixes it, and changes nothing else, because the
        # right-hand side is made to sum to zero.
        self._unknown = like.index_fill(1, basis.space.nodes_on(model.momentum.outflow_facets), 0)
        free = self._unknown * ~self._levels.first_nodes
        extrusion = None if model.materials.solids else Extrusion.of(basis)
        self._mass = self._solver("projection", mass, like, like, extrusion)
        self._poisson = self._solver("pressure", laplacian, self._unknown, free, extrusion)
        self.on_outflow = self._on_outflow() if model.momentum.has_outflow else None

    def _on_outflow(self) -> Tensor:
        """The factors that turn a load on the nodes of an outflow into their potential, by one step of Jacobi's."""
        basis = self._basis
        if basis.space.element.degree < HIGHEST_DENSE_DEGREE:
            entries = diagonal(FormOperator(laplacian, basis))[0]
        else:
            entries = self._index_map.halo_sum(self._unknown.new_tensor(low_order_laplacian(basis).diagonal()))
        return torch.where(entries > 0, _OUTFLOW * (1 - self._unknown) / entries, 0)

    def solvable(self, load: Tensor) -> Tensor:
        """The part of a load that the Poisson problem can answer."""
        return self._levels.balanced(load) * self._unknown

    def poisson(self, load: Tensor) -> Tensor:
        """Solve (grad p, grad q) = load, with p = 0 on outflow boundaries."""
        return self.normalised(self._poisson(self.solvable(load)))

    def harmonic(self, pressure: Tensor) -> Tensor:
        """The harmonic function with the same values on outflow boundaries."""
        return pressure - self.poisson(FormOperator(laplacian, self._basis)(pressure))

    def projection(self, load: Tensor) -> Tensor:
        """Solve (p, q) = load."""
        return self.normalised(self._mass(load))

    def of_grad_div(self, gamma: Tensor | float, divergence: Tensor) -> Tensor:
        """gamma times the projection of a weak `divergence`. If gamma varies, the product is projected too."""
        projected = self.projection(divergence)
        if not is_by_cell(gamma):
            return gamma * projected
        weighted = Form(self._basis.points, 1, ((mass, gamma),))
        return self.projection(self._kernels.operator(weighted, projected.dtype, self._basis.space)(projected))

    def of_convection(self, wind: Tensor, potential: Tensor) -> Tensor:
        """About the pressure that balances the convection of a potential's gradient (Kay, Loghin and Wathen 2002)."""
        basis = self._kernels.basis_at(self._basis.space, self._basis.points)
        form = Form(basis.points, 1, ((_convected, wind, basis.gradients(potential)),))
        return self.projection(basis.integrate_form(form))

    def normalised(self, pressure: Tensor) -> Tensor:
        return self._levels.centred(pressure)

    def _solver(self, name: str, function: Function, unknown: Tensor, free: Tensor, extrusion: Extrusion | None) -> Map:
        """For a `function` that is the mass or the Laplacian. Where a part is closed, one `unknown` is not `free`."""
        basis = self._basis
        index_map = self._index_map
        massive = name == "projection"
        operator = self._kernels.operator(Form(basis.points, 1, ((function,),)), free.dtype, basis.space)
        if extrusion and (exact := separable_pressure(extrusion, massive, operator, unknown)):
            return symmetric(exact)

        apply: Map
        if basis.space.element.degree < HIGHEST_DENSE_DEGREE:
            matrix = _restricted(to_scipy(FormOperator(function, basis).matrix()), free)
            small = factorises_symmetric(index_map.total, basis.space.mesh.dim, index_map.communicator.size)
            if small and free.is_cpu and self._kernels.fused:
                factor = factored(matrix, index_map)
                return symmetric(lambda load: factor(load * free))
            stored = sparse_map(matrix, free)
            apply = lambda p: as_dense(stored(p))  # noqa: E731
        else:
            masses = scipy.sparse.diags_array(index_map.owned(mass_weights(basis))[0].cpu().double().numpy())
            matrix = _restricted(masses if massive else low_order_laplacian(basis), free)
            apply = lambda p: operator.share(p).mul_(free)  # noqa: E731
        precondition = (_jacobi if massive else Multigrid)(matrix, free, index_map=index_map)
        system = SymmetricSystem(
            apply, index_map, lambda load: precondition(load).mul_(free), asynchronous=self._kernels.asynchronous
        )
        return symmetric(lambda load: self._iterate(name, system, load * free))

    def _iterate(self, name: str, system: SymmetricSystem, load: Tensor) -> Tensor:
        size = _length(self._index_map.dots((load, load)), torch.finfo(load.dtype).tiny)
        result = system.solve(load / size, self._tolerance)
        self.iterations[name] = value_of(result.iterations)
        if not result.converged:
            raise SolveError(f"the {name} solve stalled after {result.iterations} iterations")
        return result.solution * size


def _convected(pressure: Any, wind: Any, gradient: Any) -> Integrand:
    return Integrand(along(wind, gradient))


@pointwise
def _length(square: Any, least: Any) -> Any:
    return where_above(square.sqrt(), least, square.sqrt(), least)


def _restricted(matrix: Any, free: Tensor) -> Any:
    """A SciPy matrix with only a positive diagonal in the rows and columns where `free` is 0."""
    keep = scipy.sparse.diags_array(free[0].cpu().double().numpy())
    diagonal = matrix.diagonal()
    held = scipy.sparse.diags_array((1 - keep.diagonal()) * np.where(diagonal > 0, diagonal, 1))
    return keep @ matrix @ keep + held


def _jacobi(matrix: Any, like: Tensor, index_map: IndexMap) -> Map:
    diagonal = index_map.halo_sum(like.new_tensor(matrix.diagonal()))
    return (1 / diagonal).mul
