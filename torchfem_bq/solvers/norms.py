"""The sizes that steps are judged by: root mean squares over the domain, from the coefficients alone."""

from typing import Any

import torch
from torch import Tensor

from torchfem_bq.base.readings import read
from torchfem_bq.codegen.formula import Sums
from torchfem_bq.codegen.pointwise import pointwise
from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.element import HIGHEST_DENSE_DEGREE
from torchfem_bq.fem.operator import FormOperator, diagonal, lumped
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow.forms import mass
from torchfem_bq.flow.model import Model

_ROUNDING = 1e-12  # the relative error that solves in float64 may leave, however far they go


class Norms:
    """Products are this rank's shares, so that one reduction, and one wait for a GPU, serves many of them.

    Attributes:
        weights: By field, those of this rank's coefficients in a mean.
        spacing: The mean size of a cell.
        width: The least extent of the domain.
        rounding: The relative error that no solve removes.
    """

    def __init__(self, model: Model) -> None:
        mesh = model.mesh
        self._communicator = mesh.communicator
        by_basis = {basis: _weights(basis) for basis in dict.fromkeys(each.basis for each in model.fields.values())}
        self.weights = {name: by_basis[equation.basis] for name, equation in model.fields.items()}
        cells = mesh.part.cells.total if mesh.part else len(mesh.cells)
        size = mesh.communicator.sum(model.whole_quadrature.plane_weights.sum())
        self.spacing = (size / cells).item() ** (1 / mesh.dim)
        self.width = float(mesh.extent.min())
        self.rounding = max(_ROUNDING, 10 * torch.finfo(mesh.points.dtype).eps)

    def product(self, name: str, first: Tensor, second: Tensor) -> Tensor:
        """The mean product of two sets of coefficients of the field `name`, with a lumped mass."""
        return _product(first, second, self.weights[name])[0]

    def square(self, name: str, values: Tensor) -> Tensor:
        return self.product(name, values, values)

    def noise(self, pressure: float, response: float) -> float:
        """The speed that rounding in a pressure of this size causes, if a unit of force causes `response`."""
        return self.rounding * response / self.spacing * pressure

    def totals(self, shares: dict[str, Tensor]) -> dict[str, list[float]]:
        """The sums of some tensors over the ranks."""
        vectors = [each.detach().reshape(-1) for each in shares.values()]
        if self._communicator.size > 1:
            vectors = list(self._communicator.sum(torch.cat(vectors)).split(list(map(len, vectors))))
        return read(dict(zip(shares, vectors)))


@pointwise
def _product(first: Any, second: Any, weights: Any) -> Any:
    return Sums(weights * first * second)


def mass_weights(basis: Basis[Quadrature]) -> Tensor:
    """The mass matrix's diagonal, or at a high degree its rows' sums. Those are cheaper, but vanish on an axis."""
    operator = FormOperator(mass, basis)
    is_lumped = basis.space.element.degree > HIGHEST_DENSE_DEGREE and not basis.space.mesh.axisymmetric
    return (lumped if is_lumped else diagonal)(operator)[0]


def _weights(basis: Basis[Quadrature]) -> Tensor:
    masses = basis.space.index_map.owned(mass_weights(basis))
    total = basis.space.mesh.communicator.sum((masses * basis.space.one).sum())
    return masses[0] / total.clamp(min=torch.finfo(total.dtype).tiny)
