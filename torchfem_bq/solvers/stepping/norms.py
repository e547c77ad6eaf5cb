"""The sizes that steps are judged by: root mean squares over the domain, from the coefficients alone."""

import torch
from torch import Tensor

from timestepping import Level
from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.operator import FormOperator, diagonal
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow.flow import Flow
from torchfem_bq.flow.forms import mass

_ROUNDING = 1e-12  # the relative error that solves in float64 may leave, however far they go


class Norms:
    """Products are this rank's shares, so that one reduction, and one wait for a GPU, serves many of them."""

    def __init__(self, flow: Flow) -> None:
        self._team = flow.mesh.team
        self._weights = {"velocity": _weights(flow.basis), "pressure": _weights(flow.pressure_basis)}
        if flow.heat:
            self._weights["scalar"] = _weights(flow.heat.basis)
            self._one = flow.heat.basis.space.one
        cells = flow.mesh.part.cells.total if flow.mesh.part else len(flow.mesh.cells)
        self.spacing = float(flow.quadrature.measure / cells) ** (1 / flow.mesh.dim)
        self.width = float(flow.mesh.extent.min())
        self.rounding = max(_ROUNDING, 10 * torch.finfo(flow.mesh.points.dtype).eps)

    def product(self, field: str, first: Tensor, second: Tensor) -> Tensor:
        """For a `field` of a `Level`."""
        return (first * second).sum(0) @ self._weights[field]

    def square(self, field: str, values: Tensor) -> Tensor:
        return self.product(field, values, values)

    def variance(self, scalar: Tensor) -> Tensor:
        mean, volume = self._team.sum(torch.stack([self.product("scalar", x, self._one) for x in (scalar, self._one)]))
        return self.square("scalar", scalar - mean / volume * self._one)

    def noise(self, level: Level, response: float) -> Tensor:
        """The square of the speed that rounding in the pressure causes, if a unit of force causes `response`."""
        return (self.rounding * response / self.spacing) ** 2 * self.square("pressure", level.pressure)

    def roots(self, **squares: Tensor) -> dict[str, float]:
        totals = self._team.sum(torch.stack(list(squares.values())).detach())
        return dict(zip(squares, totals.clamp(min=0).sqrt().tolist()))


def _weights(basis: Basis[Quadrature]) -> Tensor:
    masses = basis.space.sharing.owned(diagonal(FormOperator(mass, basis))[0])
    return masses[0] / basis.space.mesh.team.sum((masses * basis.space.one).sum())
