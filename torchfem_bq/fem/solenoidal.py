"""The small field that takes the divergence out of a continuous velocity at every point.

The velocity has no divergence against the hat function of each vertex. So the cells around a vertex can settle their
shares of it among themselves, by flows through the facets between them. The rest has the mean zero in each cell, and is
taken out by a field that passes no facet.
"""

import math

import numpy as np
import torch
from basix.finite_element import FiniteElement
from scipy.linalg import null_space
from torch import Tensor

from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.quadrature import Quadrature, invert, reference_rule
from torchfem_bq.fem.walk import Positions, ShapeFunctions, twin_vertices
from torchfem_bq.mesh.reference import Array, ReferenceCell

# Polyak's iteration for eigenvalues from 0.25 to 6.25, which are those of the graph of up to 48 cells around a vertex.
_RELAXATION = 4 / 9
_SWEEPS = 20
_RANK = 1e-8  # a smaller singular value, relative to the largest, counts as zero


class DivergenceCorrection:
    """For velocities in the space of `basis`. Nothing passes an outer facet, or one of those flagged as `walls`."""

    def __init__(self, basis: Basis[Quadrature], walls: Tensor, like: Tensor) -> None:
        mesh = basis.space.mesh
        cell = mesh.reference
        rule = basis.points
        degree = basis.space.element.full_degree - cell.simplex  # of the divergence
        element = cell.lagrange(degree + 1, equispaced=cell.simplex)
        self._basis = basis
        self._shapes = ShapeFunctions(cell, element, like)
        self._hats = mesh.tensor(cell.shape_functions(1, rule.reference).T * rule.reference_weights)
        lifts = _inner_lift(cell, element, rule), _facet_lift(cell, np.asarray(element.points))
        self._lift = mesh.tensor(np.hstack(lifts))

        # For each facet and each corner of a cell, the corner across that facet, or else the same corner.
        count = len(mesh.cells)
        corners = torch.arange(len(cell.vertices) * count, device=walls.device).view(-1, count)
        self._across = corners.repeat(len(cell.facets), 1, 1)
        here, there, twins = twin_vertices(mesh)
        is_open = ~(walls[here] | walls[there])
        cells, local = mesh.split(here[is_open, None])
        beyond = mesh.split(there[is_open, None])[0]
        self._across[local, mesh.indices(cell.facets)[local[:, 0]], cells] = corners[twins[is_open], beyond]

    def __call__(self, velocity: Tensor) -> Tensor:
        """From a velocity's coefficients to the correction in the axes of the reference cell, (cells, nodes, dim)."""
        divergence = self._basis.gradients(velocity).diagonal().sum(-1) * self._basis.points.determinant
        shares = self._hats @ divergence
        potential = torch.zeros_like(shares)
        change = torch.zeros_like(shares)
        for _ in range(_SWEEPS):
            change = _RELAXATION * (change + shares - self._outflows(potential).sum(0))
            potential += change
        sources = torch.cat([divergence, self._outflows(potential).sum(1)])
        return -(sources.T @ self._lift.T).unflatten(1, (len(velocity), -1)).mT

    def at(self, positions: Positions, local: Tensor) -> Tensor:
        """From some corrections side by side in each point's cell, (points, nodes, n dim), to (n, dim, points)."""
        values = (self._shapes(positions.reference).T[:, None] @ local)[:, 0].T
        jacobian, scale = invert(positions.inverse_jacobian)
        return (jacobian * values.unflatten(0, (-1, 1, len(jacobian)))).sum(2) * scale.abs()

    def _outflows(self, potential: Tensor) -> Tensor:
        """From a potential at the corners, (vertices, cells), to what leaves each of them by each facet."""
        return potential - potential.take(self._across)


def _inner_lift(cell: ReferenceCell, element: FiniteElement, rule: Quadrature) -> Array:
    """From a divergence at the rule's points to the smoothest field that has it but for its mean, and passes no facet.

    The field is given by its components at the element's nodes, one component after the other.
    """
    points, weights = reference_rule(cell.kind, 2 * element.degree)
    roots = np.sqrt(weights)[:, None]
    slopes = roots * np.asarray(element.tabulate(1, points))[1:, :, :, 0]
    fit = np.sqrt(rule.reference_weights)
    coefficients = np.linalg.pinv(fit[:, None] * cell.shape_functions(element.degree - 1, rule.reference)) * fit
    wanted = roots * cell.shape_functions(element.degree - 1, points) @ coefficients

    normals, offsets = cell.half_spaces
    nodes, facets = np.isclose(np.asarray(element.points) @ normals.T, offsets).nonzero()
    passing = normals[facets][:, :, None] * np.eye(element.dim)[nodes][:, None]
    fields = null_space(passing.reshape(len(nodes), -1))
    energy = np.kron(np.eye(cell.dim), sum(each.T @ each for each in slopes))
    fields = fields @ np.linalg.inv(np.linalg.cholesky(fields.T @ energy @ fields)).T
    return fields @ np.linalg.pinv(np.hstack(slopes) @ fields, _RANK) @ wanted


def _facet_lift(cell: ReferenceCell, nodes: Array) -> Array:
    """The lowest Raviart-Thomas fields in the same form, each with a flow of 1 out of one facet."""
    if cell.simplex:
        fields = math.factorial(cell.dim - 1) * (nodes.T[:, :, None] - cell.vertices.T[:, None])
    else:
        normals, offsets = cell.half_spaces
        fields = normals.T[:, None] * (1 - offsets + nodes @ normals.T)
    return fields.reshape(-1, len(cell.facets))
