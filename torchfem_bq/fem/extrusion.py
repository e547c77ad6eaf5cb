"""Finding that a mesh is a product of lines, or of a plane mesh and a line, and the matrices of those factors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.quadrature import Quadrature, cell_quadrature
from torchfem_bq.fem.space import Space
from torchfem_bq.mesh.reference import Array
from torchfem_bq.mesh.triangulation import Triangulation
from torchfem_bq.parallel.index_map import IndexMap

Axes = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Subspace:
    """A space's factor along some `axes`, on a line or a layer of cells.

    `numbers` has the factor's node for each function on those cells, (cells, functions). `values`, (cells, points,
    functions), and `gradients`, with one more leading axis, are at points whose `weights` are (cells, points).
    """

    axes: Axes
    size: int
    numbers: np.ndarray
    values: Array
    gradients: Array
    weights: Array

    def products(self, ours: Array, other: "Subspace", theirs: Array) -> Any:
        """The integrals of `ours`, such as the `values`, against `theirs` of another space's factor, for SciPy."""
        local = (ours * self.weights[..., None]).transpose(0, 2, 1) @ theirs
        rows, columns = np.broadcast_arrays(self.numbers[:, :, None], other.numbers[:, None])
        return scipy.sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())), (self.size, other.size))

    @cached_property
    def lumped_mass(self) -> Array:
        return self.products(self.values, self, self.values).sum(1)

    @property
    def stiffness(self) -> Any:
        return sum(self.products(each, self, each) for each in self.gradients)


@dataclass(frozen=True, eq=False)
class Extrusion:
    """The `factors` of a space. `places`, with an axis for each, has the coefficient at each point of their grid.

    `mirrors` permute the first factor's nodes as a reflection along one of its axes does, where there is one. On
    several ranks these are all of the whole space, to which `index_map` ties a rank's coefficients.
    """

    factors: list[Subspace]
    places: Tensor
    mirrors: list[np.ndarray]
    index_map: IndexMap

    @classmethod
    def of(cls, basis: Basis[Quadrature]) -> "Extrusion | None":
        """None unless the nodes form such a grid along the axes of space. The caller must check what it builds."""
        space = basis.space.global_space
        dim = space.mesh.dim
        ranks = _coordinate_ranks(space)
        splits: list[list[Axes]] = [[(axis,) for axis in range(dim)]]
        if dim == 3:
            splits += [[(0, 1), (2,)], [(0, 2), (1,)], [(1, 2), (0,)]]
        for groups in splits:
            keys = (np.ravel_multi_index(tuple(ranks[list(axes)]), [space.size] * len(axes)) for axes in groups)
            numbers = [np.unique(each, return_inverse=True)[1] for each in keys]
            sizes = [int(each.max()) + 1 for each in numbers]
            if np.prod(sizes, dtype=float) == space.size:
                places = np.argsort(np.ravel_multi_index(numbers, sizes)).reshape(sizes)
                factors = _factors(basis, groups, numbers)
                mirrors = _mirrors(space, groups[0], places.reshape(sizes[0], -1)[:, 0])
                return (
                    None if factors is None else cls(factors, torch.from_numpy(places), mirrors, basis.space.index_map)
                )
        return None

    def free(self, mask: Tensor) -> list[np.ndarray]:
        """For each factor, which of its nodes have any coefficient that is marked in the whole `mask`, (dofs,)."""
        grid = mask.cpu()[self.places].numpy() > 0
        return [np.isin(np.arange(size), marked) for size, marked in zip(grid.shape, grid.nonzero())]


def _coordinate_ranks(space: Space) -> np.ndarray:
    """For each axis and node, the place of its coordinate among the different ones. Periodic copies have the lowest."""
    mesh = space.mesh
    positions = mesh.positions(space.element.nodes).permute(2, 1, 0).flatten(1)
    index = space.dofs.flatten().expand_as(positions)
    lowest = torch.full_like(space.points, torch.inf).scatter_reduce(1, index, positions, "amin")
    ordered, order = lowest.sort(1)
    noise = torch.finfo(lowest.dtype).eps ** 0.7 * mesh.points.abs().amax(0)[:, None]
    ranks = (ordered.diff(dim=1, prepend=ordered[:, :1]) > noise).cumsum(1)
    return torch.empty_like(ranks).scatter(1, order, ranks).cpu().numpy()


def _mirrors(space: Space, axes: Axes, nodes: np.ndarray) -> list[np.ndarray]:
    points = space.points.T.cpu().double().numpy()[nodes][:, list(axes)]
    noise = torch.finfo(space.points.dtype).eps ** 0.7 * float(space.points.abs().max())
    tree = KDTree(points)
    found = []
    for along in np.eye(len(axes), dtype=bool):
        distances, images = tree.query(np.where(along, points.min(0) + points.max(0) - points, points))
        if distances.max() <= noise:
            found.append(images)
    return found


def _factors(basis: Basis[Quadrature], groups: list[Axes], numbers: list[np.ndarray]) -> list[Subspace] | None:
    mesh = basis.space.mesh
    whole = mesh.global_mesh
    dofs = basis.space.global_space.dofs.cpu().numpy()
    centres = whole.points[whole.cells].mean(1).T.cpu().double().numpy()
    noise = 1e-3 * float(whole.diameters.min()) * torch.finfo(whole.points.dtype).eps ** 0.2
    factors = []
    for axes, number in zip(groups, numbers):
        across = np.delete(centres - centres[:, :1], axes, 0)
        cells = np.flatnonzero((np.abs(across) < noise).all(0))
        local = number[dofs[:, cells]].T
        distinct = [np.unique(row) for row in local]
        if len(set(map(len, distinct))) > 1:
            return None
        nodes = np.array(distinct)
        functions = mesh.tensor(nodes.T[:, None] == local.T).contiguous()
        chosen = whole.cells[whole.indices(cells)].to(mesh.cells)
        layer = Triangulation(whole.points.to(mesh.points), chosen, mesh.cell_type, axisymmetric=mesh.axisymmetric)
        rule = cell_quadrature(layer, basis.points.degree)
        inverse = rule.inverse_jacobian[:, list(axes)]
        slopes = (basis.to_slopes @ functions).unflatten(1, (mesh.dim, -1))
        gradients = torch.einsum("faqc,adqc->dcqf", slopes, inverse.expand(-1, -1, *slopes.shape[2:]))
        values = (basis.to_values @ functions).permute(2, 1, 0)
        # The weights include the first cell's extent along the other axes.
        weights = rule.weights.T / rule.weights[:, 0].sum() ** (1 - 1 / len(groups))
        arrays = (each.cpu().double().numpy() for each in (values, gradients, weights))
        factors.append(Subspace(axes, int(number.max()) + 1, nodes, *arrays))
    return factors
