"""The parts into which solids and plates split the fluid. Each has its own levels of pressure and scalars."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.codegen.pointwise import pointwise, weighted_totals
from torchfem_bq.fem.basis import Basis, Integrand
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.data.materials import Materials, own_cells
from torchfem_bq.mesh.triangulation import Triangulation


def fluid_parts(mesh: Triangulation, materials: Materials, space: Space, plates: Tensor) -> list[Tensor]:
    """For each part, which cells are in it. The continuous `space` and the `plates` are on the global mesh."""
    if (pieces := len(np.unique(_components(space, slice(None))))) > 1:
        raise InputError(
            f"the mesh falls into {pieces} pieces that share no points: merge its points, or run them apart"
        )
    if not (materials.solids or len(plates)):
        return [materials.fluid]
    fluid = materials.global_fluid.cpu().numpy()
    labels = np.full(len(fluid), -1)
    labels[fluid] = _components(space.cut(plates, materials.global_fluid), fluid)
    return [own_cells(mesh, space.mesh.indices(labels == label).bool()) for label in np.unique(labels[fluid])]


class Constants:
    """The functions that are constant on each of some `parts`, and zero elsewhere, in the space of `basis`.

    Attributes:
        ones: The coefficients of the function that is 1 on each part, (parts, dofs).
        shares: The integrals of each of these against the basis functions, over their sum.
    """

    def __init__(self, basis: Basis[Quadrature], parts: list[Tensor]) -> None:
        space = basis.space
        self._index_map = space.index_map
        self.ones = torch.cat([space.one[:0], *(space.one * space.touched_by(cells) for cells in parts)])
        volumes = basis.integrate(Integrand(space.one.new_ones(1, 1, 1))) * self.ones
        self.shares = volumes / self._products(self.ones, volumes.sum(0, keepdim=True)).T

    def mean(self, coefficients: Tensor) -> Tensor:
        """The coefficients of the function that has a field's mean on each part."""
        return self._products(self.shares, coefficients) @ self.ones

    def centred(self, coefficients: Tensor) -> Tensor:
        """A field less its mean on each part."""
        return self._less(coefficients, self.shares, self.ones)

    def balanced(self, integrals: Tensor) -> Tensor:
        """The integrals of a density against the basis functions, once its mean on each part is taken out."""
        return self._less(integrals, self.ones, self.shares)

    def completed(self, integrals: Tensor) -> Tensor:
        """Integrals that lack those at the `first_nodes`, with such ones there that each part's add up to zero."""
        return integrals - self._products(self.ones, integrals) @ (self.ones * self.first_nodes)

    def pinned(self, coefficients: Tensor) -> Tensor:
        """A field less the constants that make it 0 at the `first_nodes`."""
        return coefficients - self._products(self.ones * self.first_nodes, coefficients) @ self.ones

    @cached_property
    def first_nodes(self) -> Tensor:
        """Which coefficients are the first of a part, by their global numbers."""
        ids = self._index_map.ids
        first = self._index_map.communicator.min(torch.where(self.ones > 0, ids, self._index_map.total).amin(1))
        return torch.isin(ids, first)

    def _less(self, vector: Tensor, measures: Tensor, directions: Tensor) -> Tensor:
        """A vector of one row, less each of the `directions` times its product with the `measures`."""
        if not len(measures):
            return vector
        amounts = self._index_map.communicator.sum(weighted_totals(measures[:, None], self._index_map.owned(vector)))
        return _without(vector, amounts[:, None, None], directions[:, None])

    def _products(self, rows: Tensor, vector: Tensor) -> Tensor:
        return self._index_map.communicator.sum(self._index_map.owned(vector) @ rows.T)


def connected_nodes(space: Space, dofs: np.ndarray) -> np.ndarray:
    """For each coefficient, a number that it shares with all that the columns of `dofs` connect it to."""
    links = np.broadcast_to(dofs[:1], dofs.shape).ravel(), dofs.ravel()
    graph = coo_array((np.ones(dofs.size, bool), links), (space.size,) * 2)
    return connected_components(graph, directed=False)[1]


def _components(space: Space, cells: np.ndarray | slice) -> np.ndarray:
    """For each of some cells, a number that it shares with those which it is connected to through them."""
    dofs = space.dofs.cpu().numpy()[:, cells]
    return connected_nodes(space, dofs)[dofs[0]]


@pointwise
def _without(vector: Any, amounts: Any, directions: Any) -> Any:
    return vector - (amounts * directions).sum(0)
