"""The functions of degree 1 within a space. They are its coarse level, and the only one that has a matrix."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.codegen.pointwise import as_dense
from torchfem_bq.codegen.sparse import SparseMap
from torchfem_bq.fem.basis import basis_at
from torchfem_bq.fem.element import Element
from torchfem_bq.fem.quadrature import cell_quadrature
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.coupling import Coupling
from torchfem_bq.flow.model import Model
from torchfem_bq.linalg.scatter import Scatter
from torchfem_bq.linalg.sparse import Pattern, sparse_map, to_scipy
from torchfem_bq.mesh.topology import at_nodes


class Vertices:
    """Vectors are (components, vertices), in the precision `dtype`.

    Attributes:
        nodes: Each vertex's place among the coefficients of the space.
        index_map: That of the vertices.
    """

    def __init__(self, model: Model, space: Space, dtype: torch.dtype) -> None:
        linear = Element(model.mesh.reference, 1)
        self._masses, self._stiffness, self._convection = model.cached(_cell_matrices, dtype)
        self._space = space
        self.nodes, dofs = space.dofs[: linear.size].unique(return_inverse=True)
        self._dofs = dofs
        self.index_map = space.index_map.among(self.nodes)
        self._pattern = Pattern(dofs, dofs, (len(self.nodes),) * 2)
        self._sum = Scatter(dofs, len(self.nodes))
        interpolation = _interpolation(space, linear, dofs)
        self._prolongation = sparse_map(interpolation, self._masses)
        self._restriction = sparse_map(interpolation.T, self._masses)

    def prolonged(self, coarse: Tensor) -> Tensor:
        return _by_rows(self._prolongation, coarse)

    def restricted(self, integrals: Tensor) -> Tensor:
        """The transpose of that."""
        return self.index_map.halo_sum(_by_rows(self._restriction, self._space.index_map.owned(integrals)))

    def places_of(self, other: "Vertices") -> np.ndarray:
        """For each vertex of another space, one of these at the same place. A plate may have one on either side."""
        return at_nodes(other._dofs, self._dofs).cpu().numpy()

    def mass(self, coefficient: Tensor) -> Any:
        """This rank's share of the lumped mass matrix, for a coefficient in each cell."""
        return diagonal_matrix(self._sum((self._masses * coefficient).to(self._masses)))

    def derivative(self, axis: int, coefficient: Tensor) -> Any:
        """The same for the derivative along an axis."""
        return to_scipy(self._pattern.matrix(self._convection[axis] * coefficient))

    def across(self, contact: Coupling) -> Any:
        """The lumped matrix of a coupling whose kernel gives each facet the values on its other side."""
        rule = contact.points
        mesh = self._space.mesh
        hats = mesh.tensor(Element(mesh.reference, 1).tabulate(self._space.element.nodes)[0])
        table = hats.T @ basis_at(self._space, rule).value_table[:, : len(hats)]
        entries = contact.ties(table, self._dofs[:, rule.cells], 1)
        values, *places = (each.cpu().numpy() for each in entries)
        return scipy.sparse.csr_array((values, tuple(places)), (len(self.nodes),) * 2)

    def matrix(self, mass: Tensor, diffusivity: Tensor, wind: Tensor | None) -> Any:
        """This rank's share, for coefficients that are constant in each cell. The mass is lumped.

        Convection gets the least diffusion that leaves it no positive entry off the diagonal (Kuzmin and Turek 2002).
        """
        symmetric = self._stiffness * diffusivity
        symmetric.diagonal().add_((self._masses * mass).T)
        matrix = to_scipy(self._pattern.matrix(symmetric))
        if wind is None:
            return matrix
        convection = to_scipy(self._pattern.matrix((self._convection * wind[:, None]).sum(0)))
        damped = convection + matrix.minimum(0)
        upwinding = damped.maximum(damped.T).maximum(0)
        return matrix + convection + scipy.sparse.diags_array(upwinding.sum(1)) - upwinding


def diagonal_matrix(entries: Tensor) -> Any:
    return scipy.sparse.diags_array(entries.cpu().double().numpy())


def _by_rows(matrix: SparseMap, rows: Tensor) -> Tensor:
    return torch.cat([as_dense(matrix(row)) for row in rows[:, None]])


def _cell_matrices(model: Model, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """The lumped mass, the stiffness, and the convection along each axis."""
    mesh = model.mesh
    rule = cell_quadrature(mesh, 2)
    table = mesh.tensor(Element(mesh.reference, 1).tabulate(rule.reference)).to(dtype)
    weights = rule.weights.to(dtype)
    inverse = rule.inverse_jacobian.to(dtype).expand(-1, -1, *weights.shape)
    gradients = torch.einsum("aqi,adqc->dqic", table[1:], inverse)
    tested = table[0, :, :, None] * weights[:, None]
    stiffness = torch.einsum("dqic,dqjc->ijc", gradients * weights[:, None], gradients)
    return tested.sum(0), stiffness.contiguous(), torch.einsum("qic,dqjc->dijc", tested, gradients).contiguous()


def _interpolation(space: Space, linear: Element, vertices: Tensor) -> Any:
    """From values at the `vertices` of each cell to those at the nodes of a space. Bubbles get nothing."""
    values = linear.tabulate(space.element.nodes)[0]
    nodes, first = np.unique(space.dofs[: len(values)].cpu().numpy(), return_index=True)
    function, cell = np.divmod(first, space.dofs.shape[1])
    entries = np.where(abs(values) > 1e-12, values, 0)[function].ravel()
    places = nodes.repeat(linear.size), vertices.cpu().numpy()[:, cell].T.ravel()
    matrix = scipy.sparse.csr_array((entries, places), (space.size, int(vertices.max()) + 1))
    matrix.eliminate_zeros()
    return matrix
