"""The fluctuation operator of local projection stabilisation (Dallmann 2015, definition 2.2.11)."""

import basix
import numpy as np
import torch
from torch import Tensor

from torchfem_bq.fem.quadrature import Quadrature, contract, reference_rule
from torchfem_bq.mesh.reference import Array


def coarse_basis(kind: basix.CellType, degree: int, points: Array) -> Array:
    """An orthogonal basis of the polynomials up to `degree`, (points, polynomials). Degree -1 has none.

    On intervals and their products it is nodal at the Gauss points, which makes its tables symmetric.
    """
    if degree < 0:
        return np.zeros((len(points), 0))

    def legendre(at: Array) -> Array:
        return np.asarray(basix.tabulate_polynomials(basix.PolynomialType.legendre, kind, degree, at)).T

    if kind in (basix.CellType.triangle, basix.CellType.tetrahedron):
        return legendre(points)
    return legendre(points) @ np.linalg.inv(legendre(reference_rule(kind, 2 * degree + 1)[0]))


class Fluctuation:
    """The identity minus the L2 projection, cell by cell, onto polynomials of `degree`."""

    def __init__(self, quadrature: Quadrature, degree: int) -> None:
        self.degree = degree
        self._weights = quadrature.weights
        self._table = quadrature.mesh.tensor(coarse_basis(quadrature.mesh.reference.kind, degree, quadrature.reference))
        products = self._table[:, :, None] * self._table[:, None]
        gram = torch.tensordot(self._weights, products, dims=([0], [0]))
        self.inverse_gram = torch.linalg.inv(gram).permute(1, 2, 0).contiguous()

    def __call__(self, values: Tensor) -> Tensor:
        return values - self._table @ contract(self.inverse_gram, self._table.T @ (self._weights * values))
