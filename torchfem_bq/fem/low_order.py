"""A sparse Laplacian on the grid of a high-order space's nodes, which preconditions that space's own (Orszag 1980)."""

from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.quadrature import Quadrature, invert, mapping
from torchfem_bq.fem.tables import grid_order, line_nodes


def low_order_laplacian(basis: Basis[Quadrature], diffusivity: Tensor | None = None) -> Any:
    """This rank's share, as a SciPy matrix. It links each node to its neighbours along the axes of its cells.

    A `diffusivity` is given at the nodes.
    """
    space = basis.space
    mesh = space.mesh
    order = grid_order(space.element.lagrange)
    line = line_nodes(space.element.lagrange)
    shape = (*[len(line)] * mesh.dim, -1)
    dofs = basis.dofs[order].cpu().numpy().reshape(shape)
    gaps = np.diff(line)
    widths = (np.append(gaps, 0) + np.append(0, gaps)) / 2
    # The metric is taken a little inside the cell, which may be flat at a corner.
    x, jacobian = mapping(mesh, None, 0.01 + 0.98 * space.element.nodes[order])
    inverse, determinant = invert(jacobian)
    if mesh.axisymmetric:
        determinant = determinant * 2 * np.pi * x[0]
    if basis.points.support is not None:
        determinant = determinant * basis.points.support
    if diffusivity is not None:
        determinant = determinant * diffusivity[basis.dofs[order]]
    metric = (inverse.square().sum(1) * determinant.abs()).cpu().double().numpy()
    matrix = scipy.sparse.csr_array((space.size, space.size))
    for axis in range(mesh.dim):
        along = np.moveaxis(metric[axis].reshape(shape), axis, 0)
        ends = np.moveaxis(dofs, axis, 0)
        areas = np.prod(np.meshgrid(1 / gaps, *[widths] * (mesh.dim - 1), indexing="ij"), 0)
        conductances = ((along[:-1] + along[1:]) / 2 * areas[..., None]).ravel()
        links = scipy.sparse.csr_array((conductances, (ends[:-1].ravel(), ends[1:].ravel())), matrix.shape)
        matrix = matrix - links - links.T
    return matrix - scipy.sparse.diags_array(matrix.sum(1))
