"""A space's values, gradients and integrals on cells and facets, fused. `fem.basis.Basis` is their twin in torch."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchfem_bq.codegen.language import Writer
from torchfem_bq.codegen.pointwise import as_dense, is_tracked
from torchfem_bq.codegen.trust import REVERSING, noise_like
from torchfem_bq.fem.basis import Basis, Integrand, basis_at
from torchfem_bq.fem.quadrature import Points, Quadrature
from torchfem_bq.fem.reconstruction import Reconstruction
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.form import Form
from torchfem_bq.flow.forms import source
from torchfem_bq.kernels.form import fused_operator
from torchfem_bq.kernels.geometry import cells_of, metric_at
from torchfem_bq.kernels.nodes import gather_field, scatter_result
from torchfem_bq.kernels.reconstruction import FusedReconstruction
from torchfem_bq.kernels.reversible import ReversibleOperator
from torchfem_bq.kernels.sampling import FusedSampling
from torchfem_bq.kernels.shapes import FacetShapes, Shapes
from torchfem_bq.linalg.adjoint import linear

P = TypeVar("P", bound=Points)


def fused_basis_at(space: Space, points: P) -> Basis[Any]:
    """As `basis_at`, but fused where there are kernels: for a rule on all cells or on some facets, and for samples."""
    kind: Any = None
    if isinstance(points, Quadrature):
        kind = FusedBasis if points.group == 1 else None
    elif points.reference.ndim == 3 and points.x.is_cpu:
        kind = FusedSampling
    if kind is None or not points.x.numel():
        return basis_at(space, points)
    if (kind, space) not in points.cache:
        points.cache[kind, space] = kind(space, points)
    return points.cache[kind, space]


class FusedBasis(Basis[Quadrature]):
    """Gradients on facets are left to torch. So is what autograd must follow, unless kernels are `REVERSING`."""

    def __init__(self, space: Space, points: Quadrature) -> None:
        vars(self).update(vars(basis_at(space, points)))  # It shares the tables of its twin.

    def values(self, coefficients: Tensor) -> Tensor:
        return self._evaluated(super().values, coefficients, sloping=False)

    def gradients(self, coefficients: Tensor) -> Tensor:
        if self.points.cells is not None:
            return super().gradients(coefficients)
        return self._evaluated(super().gradients, coefficients, sloping=True).unflatten(0, (len(coefficients), -1))

    def integrate(self, integrand: Integrand | Tensor) -> Tensor:
        if isinstance(integrand, Tensor) or integrand.grad is not None or integrand.value is None:
            return super().integrate(integrand)
        return self.integrate_form(Form(self.points, len(integrand.value), ((source, integrand.value, -1.0),)))

    def integrate_form(self, form: Form) -> Tensor:
        one = self.space.one
        if not any(map(is_tracked, form.parts)):
            return fused_operator(form, self.space, one.dtype, self.points.cache)(one)
        return ReversibleOperator(form, self)(one) if REVERSING.get() else super().integrate(form(None))

    def fused(self, twin: Reconstruction) -> FusedReconstruction:
        if (FusedReconstruction, twin) not in self.points.cache:
            self.points.cache[FusedReconstruction, twin] = FusedReconstruction(twin)
        return self.points.cache[FusedReconstruction, twin]

    def _evaluated(self, twin: Callable[[Tensor], Tensor], coefficients: Tensor, sloping: bool) -> Tensor:
        def in_rows(field: Tensor) -> Tensor:
            return twin(field).flatten(0, -3)

        cells = cells_of(self.points, self.points.x.dtype)
        components = len(coefficients)
        options = cells.shapes(self.space), components, sloping
        rows = components * self.space.mesh.dim if sloping else components
        nodes = cells.nodes(self.space, components)

        def evaluated(field: Tensor) -> Tensor:
            return cells.at_points(evaluate, options, rows, in_rows, {"field": field}, {"dofs": nodes.dofs})

        def transposed(given: Tensor) -> Tensor:
            batches = cells.batches
            filled = batches.view(torch.nn.functional.pad(given, (0, -batches.cells % batches.lanes)))
            return as_dense(nodes.summed(spread, options, given=filled, geometry=cells.geometry))

        def trial() -> tuple[list[Tensor], list[Tensor]]:
            given = noise_like(self.points.weights.expand(rows, -1, -1), 0)
            return [transposed(given)], [torch.autograd.functional.vjp(in_rows, coefficients.detach(), given)[1]]

        if REVERSING.get() and is_tracked([coefficients]) and cells.batches.trusts(spread, options, trial):
            return linear(evaluated, transposed, coefficients)
        return evaluated(coefficients)


def evaluate(writer: Writer, shapes: Shapes | FacetShapes, components: int, sloping: bool) -> None:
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


def spread(writer: Writer, shapes: Shapes | FacetShapes, components: int, sloping: bool) -> None:
    """The transpose of that kernel, for the argument "given"."""
    dim = shapes.dim
    given = writer.cell_data("given")
    values, *slopes = (writer.scratch(components, shapes.points) for _ in range(1 + dim * sloping))
    for (point,) in writer.each(shapes.points):
        metric = metric_at(writer, shapes, point) if sloping else None
        for c in range(components):
            values[c, point] = 0.0 if metric else given[c, point]
            pulled = metric.pull([given[c * dim + axis, point] for axis in range(dim)]) if metric else []
            for target, entry in zip(slopes, pulled):
                target[c, point] = entry
    local = writer.scratch(components, shapes.functions)
    shapes.integrate(writer, components, values, slopes, local)
    scatter_result(writer, components, shapes.functions, local)
