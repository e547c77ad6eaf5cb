"""The weak divergence and its transpose, fused. `fem.divergence.Divergence` is their twin in torch."""

import torch
from torch import Tensor

from torchfem_bq.codegen.language import Writer, dot
from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.divergence import Divergence
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.kernels.batches import gather_field, scatter_result
from torchfem_bq.kernels.geometry import cells_of, metric_at
from torchfem_bq.kernels.shapes import Shapes
from torchfem_bq.linalg.adjoint import linear


class FusedDivergence(Divergence):
    """It works in the precision `dtype`."""

    def __init__(self, velocity: Basis[Quadrature], pressure: Basis[Quadrature], dtype: torch.dtype) -> None:
        super().__init__(velocity, pressure)
        cells = cells_of(velocity.points, dtype)
        self._geometry = cells.geometry
        self._velocities = cells.nodes(velocity.space, velocity.space.mesh.dim)
        self._pressures = cells.nodes(pressure.space, 1)
        self._shapes = tuple(Shapes(each.space.element, each.points.degree) for each in (velocity, pressure))

    def __call__(self, velocity: Tensor) -> Tensor:
        return linear(self._forward, self._backward, velocity)

    def transposed(self, pressure: Tensor) -> Tensor:
        return linear(self._backward, self._forward, pressure)

    def _forward(self, velocity: Tensor) -> Tensor:
        arguments = {"field": velocity.contiguous(), "dofs": self._velocities.dofs, "geometry": self._geometry}
        return self._pressure.space.index_map.halo_sum(self._pressures.summed(divergence, self._shapes, **arguments))

    def _backward(self, pressure: Tensor) -> Tensor:
        arguments = {"field": pressure.contiguous(), "dofs": self._pressures.dofs, "geometry": self._geometry}
        return self._velocity.space.index_map.halo_sum(self._velocities.summed(gradient, self._shapes, **arguments))


def divergence(writer: Writer, velocity: Shapes, pressure: Shapes) -> None:
    """The kernel of (div u, q)."""
    dim = velocity.dim
    values, slopes = velocity.evaluate(writer, dim, gather_field(writer, dim, velocity.functions), sloping=True)
    for (point,) in writer.each(velocity.points):
        metric = metric_at(writer, velocity, point)
        along_axes = [dot(row, [each[c, point] for c in range(dim)]) for row, each in zip(metric.inverse, slopes)]
        values[0, point] = metric.weight * sum(along_axes)
    local = writer.scratch(1, pressure.functions)
    pressure.integrate(writer, 1, values, [], local)
    scatter_result(writer, 1, pressure.functions, local)


def gradient(writer: Writer, velocity: Shapes, pressure: Shapes) -> None:
    """The kernel of (p, div v)."""
    dim = velocity.dim
    given, _ = pressure.evaluate(writer, 1, gather_field(writer, 1, pressure.functions), sloping=False)
    values, *slopes = (writer.scratch(dim, velocity.points) for _ in range(1 + dim))
    for (point,) in writer.each(velocity.points):
        metric = metric_at(writer, velocity, point)
        weighted = metric.weight * given[0, point]
        for c in range(dim):
            values[c, point] = 0.0
            for row, each in zip(metric.inverse, slopes):
                each[c, point] = weighted * row[c]
    local = writer.scratch(dim, velocity.functions)
    velocity.integrate(writer, dim, values, slopes, local)
    scatter_result(writer, dim, velocity.functions, local)
