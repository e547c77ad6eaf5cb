"""The sizes that steps are judged by: root mean squares over the domain, from the coefficients alone."""

import torch
from torch import Tensor

from timestepping import TimeLevel
from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.operator import FormOperator, diagonal
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow.forms import mass
from torchfem_bq.flow.model import Model

_ROUNDING = 1e-12  # the relative error that solves in float64 may leave, however far they go


class Norms:
    """Products are this rank's shares, so that one reduction, and one wait for a GPU, serves many of them.

    Attributes:
        spacing: The mean size of a cell.
        width: The least extent of the domain.
        rounding: The relative error that no solve removes.
    """

    def __init__(self, model: Model) -> None:
        mesh = model.mesh
        self._communicator = mesh.communicator
        self._fields = model.fields
        by_basis = {basis: _weights(basis) for basis in dict.fromkeys(each.basis for each in self._fields.values())}
        self._weights = {name: by_basis[equation.basis] for name, equation in self._fields.items()}
        cells = mesh.part.cells.total if mesh.part else len(mesh.cells)
        self.spacing = float(model.whole_quadrature.measure / cells) ** (1 / mesh.dim)
        self.width = float(mesh.extent.min())
        self.rounding = max(_ROUNDING, 10 * torch.finfo(mesh.points.dtype).eps)

    def product(self, name: str, first: Tensor, second: Tensor) -> Tensor:
        """The mean product of two sets of coefficients of the field `name`, with a lumped mass."""
        return (first * second).sum(0) @ self._weights[name]

    def square(self, name: str, values: Tensor) -> Tensor:
        return self.product(name, values, values)

    def variance(self, name: str, values: Tensor) -> Tensor:
        one = self._fields[name].space.one
        mean, volume = self._communicator.sum(torch.stack([self.product(name, each, one) for each in (values, one)]))
        return self.square(name, values - mean / volume * one)

    def noise(self, level: TimeLevel, response: float) -> Tensor:
        """The square of the speed that rounding in the pressure causes, if a unit of force causes `response`."""
        return (self.rounding * response / self.spacing) ** 2 * self.square("pressure", level.pressure)

    def roots(self, squares: dict[str, Tensor]) -> dict[str, float]:
        totals = self._communicator.sum(torch.stack(list(squares.values())).detach())
        return dict(zip(squares, totals.clamp(min=0).sqrt().tolist()))


def _weights(basis: Basis[Quadrature]) -> Tensor:
    masses = basis.space.index_map.owned(diagonal(FormOperator(mass, basis))[0])
    total = basis.space.mesh.communicator.sum((masses * basis.space.one).sum())
    return masses[0] / total.clamp(min=torch.finfo(total.dtype).tiny)
