"""The fluctuation operator of local projection stabilisation (Dallmann 2015, definition 2.2.11)."""

import basix
import numpy as np
import torch
from torch import Tensor

from torchfem_bq.fem.element import Element
from torchfem_bq.fem.quadrature import Quadrature, arrange, reference_rule, shifted_table
from torchfem_bq.fem.tables import Kronecker, dense, legendre_at, orthonormal
from torchfem_bq.mesh.gradients import variation
from torchfem_bq.mesh.reference import Array


def coarse_basis(kind: basix.CellType, degree: int, points: Array) -> Array:
    """An orthogonal basis of the polynomials up to `degree`, (points, polynomials). Degree -1 has none.

    On intervals and their products it is nodal at the Gauss points, which makes its tables symmetric.
    """
    if degree < 0:
        return np.zeros((len(points), 0))

    if kind in (basix.CellType.triangle, basix.CellType.tetrahedron):
        return orthonormal(kind, degree, points).T
    at_nodes = orthonormal(kind, degree, reference_rule(kind, 2 * degree + 1)[0]).T
    return orthonormal(kind, degree, points).T @ np.linalg.inv(at_nodes)


def line_projection(points: Array, weights: Array, degree: int) -> Array:
    """From values at the points of a rule on the unit interval to those of their L2 projection."""
    modes = legendre_at(points, degree + 1)
    return modes / (weights @ modes**2) @ modes.T * weights


class Fluctuation:
    """The identity minus the L2 projection, on each cell or macro cell, onto polynomials of `degree`.

    A `factorised` one, for high degrees, has no `inverse_gram` matrix. Its polynomials are divided by the root of the
    Jacobian's determinant, so that one product for each axis projects onto them.
    """

    def __init__(self, quadrature: Quadrature, degree: int, factorised: bool = False) -> None:
        mesh = quadrature.mesh
        self.degree = degree
        self.inverse_gram: Tensor | None = None
        self._weights = quadrature.weights
        if factorised and degree >= 0 and not mesh.axisymmetric:  # The root of the radius is not smooth.
            points, weights = reference_rule(basix.CellType.interval, quadrature.degree)
            self._roots = quadrature.determinant.sqrt()
            self._projection = Kronecker([mesh.tensor(line_projection(points[:, 0], weights, degree))] * mesh.dim)
            return
        self._table = table = _coarse_table(quadrature, degree)
        if table.ndim == 2:
            gram = torch.tensordot(self._weights, table[:, :, None] * table[:, None], dims=([0], [0]))
        else:
            gram = torch.einsum("qc,qmc,qnc->cmn", self._weights, table, table)
        self.inverse_gram = torch.linalg.inv(gram).permute(1, 2, 0).contiguous()

    def __call__(self, values: Tensor) -> Tensor:
        if self.inverse_gram is None:
            return values - (self._projection @ (self._roots * values)) / self._roots
        moments = dense(self._table).T @ (self._weights * values)
        return values - dense(self._table) @ (dense(self.inverse_gram) @ moments)


def _coarse_table(rule: Quadrature, degree: int) -> Tensor:
    """The coarse basis at the points, as from `arrange`."""
    mesh = rule.mesh
    cell = rule.mesh.reference
    points = rule.reference
    change: Tensor | float = 0.0
    if rule.group > 1 and cell.simplex:
        # Macro simplices are cut in several ways. Any affine coordinates give the same polynomials.
        offsets = rule.x - rule.x.mean(1, keepdim=True)
        affine = torch.einsum("adc,dqc->cqa", rule.inverse_jacobian[:, : mesh.dim, 0], offsets) / 2
        points = affine.detach().cpu().double().numpy() + cell.vertices.mean(0)
        if affine.requires_grad and degree > 0:
            host = Element(cell, degree)
            at_nodes = coarse_basis(cell.kind, degree, host.nodes)[None]
            change = shifted_table(at_nodes, host, mesh, points, variation(affine).permute(2, 1, 0))[0]
    elif rule.group > 1:
        points = ((cell.vertices[:, None] + points) / 2).reshape(-1, cell.dim)
    table = coarse_basis(cell.kind, degree, np.ascontiguousarray(points.reshape(-1, cell.dim)))
    return arrange(table[None], mesh, points) + change
