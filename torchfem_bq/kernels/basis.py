"""A space's values, gradients and integrals on the cells, fused. `fem.basis.Basis` is their twin in torch."""

from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchfem_bq.codegen.language import Writer
from torchfem_bq.fem.basis import Basis, Integrand, basis_at
from torchfem_bq.fem.quadrature import Points, Quadrature
from torchfem_bq.fem.space import Space
from torchfem_bq.kernels.batches import Nodes, gather_field, scatter_result
from torchfem_bq.kernels.geometry import Cells, cells_of, metric_at
from torchfem_bq.kernels.shapes import Shapes

P = TypeVar("P", bound=Points)


def fused_basis_at(space: Space, points: P) -> Basis[Any]:
    """As `basis_at`, but fused if the points are a rule on all cells."""
    if not isinstance(points, Quadrature) or points.cells is not None or points.group > 1:
        return basis_at(space, points)
    if (FusedBasis, space) not in points.cache:
        points.cache[FusedBasis, space] = FusedBasis(space, points)
    return points.cache[FusedBasis, space]


class FusedBasis(Basis[Quadrature]):
    """What autograd must follow is left to torch."""

    def values(self, coefficients: Tensor) -> Tensor:
        if _is_tracked(coefficients):
            return super().values(coefficients)
        return self._evaluated(coefficients, sloping=False)

    def gradients(self, coefficients: Tensor) -> Tensor:
        if _is_tracked(coefficients):
            return super().gradients(coefficients)
        return self._evaluated(coefficients, sloping=True).unflatten(0, (len(coefficients), -1))

    def integrate(self, integrand: Integrand | Tensor) -> Tensor:
        if isinstance(integrand, Tensor) or integrand.grad is not None:
            return super().integrate(integrand)
        if integrand.value is None or _is_tracked(integrand.value):
            return super().integrate(integrand)
        cells = self.cells
        rows = len(integrand.value)
        density = cells.batches.view(integrand.value)
        share = self.nodes(rows).summed(integrate, (self.shapes, rows), density=density, geometry=cells.geometry)
        return self.space.index_map.halo_sum(share)

    @cached_property
    def shapes(self) -> Shapes:
        return Shapes(self.space.element, self.points.degree)

    @cached_property
    def cells(self) -> Cells:
        return cells_of(self.points, self.points.x.dtype)

    def nodes(self, components: int) -> Nodes:
        return self.cells.nodes(self.space, components)

    def _evaluated(self, coefficients: Tensor, sloping: bool) -> Tensor:
        batches = self.cells.batches
        rows = len(coefficients)
        result = batches.empty(rows * self.shapes.dim if sloping else rows, self.shapes.points)
        arguments = {"field": coefficients.contiguous(), "dofs": self.nodes(rows).dofs, "result": batches.view(result)}
        batches.run(evaluate, (self.shapes, rows, sloping), arguments | {"geometry": self.cells.geometry})
        return result[..., : batches.cells]


def evaluate(writer: Writer, shapes: Shapes, components: int, sloping: bool) -> None:
    """The kernel of the values, or if `sloping` of the gradients."""
    values, slopes = shapes.evaluate(writer, components, gather_field(writer, components, shapes.functions), sloping)
    result = writer.cell_data("result")
    for (point,) in writer.each(shapes.points):
        if sloping:
            metric = metric_at(writer, shapes, point)
            rows = [entry for c in range(components) for entry in metric.push([each[c, point] for each in slopes])]
        else:
            rows = [values[c, point] for c in range(components)]
        for row, entry in enumerate(rows):
            result[row, point] = entry


def integrate(writer: Writer, shapes: Shapes, components: int) -> None:
    """The kernel of a density's integrals against the basis functions."""
    values = writer.scratch(components, shapes.points)
    local = writer.scratch(components, shapes.functions)
    for (point,) in writer.each(shapes.points):
        weight = metric_at(writer, shapes, point).weight
        for c, density in enumerate(writer.cell_data("density").streamed(components, point)):
            values[c, point] = weight * density
    shapes.integrate(writer, components, values, [], local)
    scatter_result(writer, components, shapes.functions, local)


def _is_tracked(tensor: Tensor) -> bool:
    return tensor.requires_grad and torch.is_grad_enabled()
