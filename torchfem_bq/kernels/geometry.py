"""The cells' shapes at the points of a rule, for kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.language import Array, Index, Real, Value, Writer, dot
from torchfem_bq.codegen.pointwise import is_tracked
from torchfem_bq.codegen.trust import noise_like
from torchfem_bq.fem.quadrature import FacetQuadrature, Quadrature
from torchfem_bq.fem.revolution import hoop_force, with_hoop
from torchfem_bq.fem.space import Space
from torchfem_bq.kernels.batches import Batches, Options, Write
from torchfem_bq.kernels.nodes import Nodes
from torchfem_bq.kernels.shapes import FacetShapes, Shapes, kernel_order


class Cells:
    """A rule's cells or facets in `batches`, and their `geometry`.

    That is the inverse Jacobian, which facets lack, and then the weight over the reference one, which is 0 in solids.
    The cells of a body of revolution end with the curvature.
    """

    def __init__(self, rule: Quadrature, dtype: torch.dtype) -> None:
        points, cells = rule.weights.shape
        self.batches = Batches(cells, points, dtype, rule.weights.device)
        self._rule = rule
        inverse = rule.inverse_jacobian[:, : rule.mesh.dim].flatten(0, 1)
        if isinstance(rule, FacetQuadrature):
            geometry = (rule.weights / rule.mesh.tensor(rule.reference_weights)[:, None])[None]
        else:
            determinant = rule.determinant if rule.support is None else rule.determinant * rule.support
            last = [determinant] if rule.curvature is None else [determinant, rule.curvature]
            geometry = torch.cat([inverse, torch.stack(last)])
        self.geometry = self.batches.packed(torch.nn.functional.pad(geometry, (0, -cells % self.batches.lanes)))
        is_used = inverse.flatten(1).any(1).tolist()
        self._zeros = frozenset(place for place, used in enumerate(is_used) if not used)
        self._nodes: dict[tuple[Space, int], Nodes] = {}
        self._triangles: dict[Tensor, Tensor] = {}

    def shapes(self, space: Space) -> Shapes | FacetShapes:
        if isinstance(self._rule, FacetQuadrature):
            return FacetShapes(space.element, self._rule.degree)
        mesh = self._rule.mesh
        is_affine = self._rule.determinant.shape[0] == 1
        more = mesh.directions - mesh.dim
        return Shapes(space.element, self._rule.degree, is_affine, self._zeros, mesh.axisymmetric, more)

    def nodes(self, space: Space, components: int) -> Nodes:
        if (space, components) not in self._nodes:
            shapes = self.shapes(space)
            if isinstance(shapes, FacetShapes):
                order = space.mesh.indices(np.arange(shapes.functions))
                dofs = space.dofs[space.mesh.indices(shapes.local_numbers(self._rule.reference)), self._rule.cells]
            else:
                order = space.mesh.indices(kernel_order(space.element))
                dofs = space.dofs[order]
            self._nodes[space, components] = Nodes(dofs, order, space.size, components, self.batches)
        return self._nodes[space, components]

    def at_points(
        self,
        write: Write,
        options: Options,
        rows: int,
        twin: Callable[..., Tensor],
        fields: dict[str, Tensor],
        data: dict[str, Tensor],
    ) -> Tensor:
        """The "result" of a kernel, (rows, points, cells). It is `twin(**fields)` where the kernel cannot serve.

        The `fields` are coefficients, or have three axes and end in the cells. The `data` are laid out for the kernel.
        """
        batches = self.batches

        def fused(given: dict[str, Tensor]) -> Tensor:
            result = batches.empty(rows, len(self._rule.weights))
            laid_out = {
                name: batches.view(each) if each.ndim == 3 else each.contiguous() for name, each in given.items()
            }
            batches.run(write, options, data | laid_out | {"geometry": self.geometry, "result": batches.view(result)})
            return result[..., : batches.cells]

        def trial() -> tuple[list[Tensor], list[Tensor]]:
            noise = {name: noise_like(each, seed) for seed, (name, each) in enumerate(fields.items())}
            return [fused(noise)], [twin(**noise)]

        usable = not is_tracked(fields.values()) and batches.trusts(write, options, trial)
        return fused(fields) if usable else twin(**fields)

    def lower_triangles(self, matrices: Tensor) -> Tensor:
        """Those of a symmetric matrix for each cell, (rows, rows, cells), which must never change."""
        if matrices not in self._triangles:
            self._triangles[matrices] = self.batches.packed(matrices[np.tril_indices(len(matrices))][None])
        return self._triangles[matrices]


def cells_of(rule: Quadrature, dtype: torch.dtype) -> Cells:
    """Made once for each rule, precision and number of threads."""
    key = Cells, dtype, torch.get_num_threads()
    if key not in rule.cache:
        rule.cache[key] = Cells(rule, dtype)
    return rule.cache[key]


class Metric(NamedTuple):
    """At one point. The `inverse` Jacobian is by reference axis, and then by direction in space."""

    inverse: list[list[Value]]
    determinant: Value
    reference_weight: Value
    weight: Value
    curvature: Value | None

    def push(self, slopes: list[Value]) -> list[Real]:
        """The gradient that has these derivatives along the reference axes."""
        return [dot(slopes, column) for column in zip(*self.inverse)]

    def gradient(self, rows: int, values: Array, slopes: list[Array], point: Index) -> np.ndarray:
        """That of a field with so many components."""
        grad = np.array([self.push([each[c, point] for each in slopes]) for c in range(rows)], object)
        if self.curvature is None or rows != 3:
            return grad
        return with_hoop(grad, [values[c, point] * self.curvature for c in range(rows)])

    def hoop_force(self, flux: np.ndarray) -> np.ndarray:
        """What a `flux` adds to the factor of the test function's value."""
        if self.curvature is None or len(flux) != 3:
            return np.zeros(len(flux), object)
        return hoop_force(flux, self.curvature)

    def divergence(self, values: Array, slopes: list[Array], point: Index) -> Real:
        """That of a vector field with these values, and these derivatives along the reference axes."""
        dim = len(self.inverse)
        plane = sum(dot(row[:dim], [each[c, point] for c in range(dim)]) for row, each in zip(self.inverse, slopes))
        return plane if self.curvature is None else plane + values[0, point] * self.curvature

    def pull(self, vector: list[Real] | list[Value]) -> list[Real]:
        """A vector in the reference axes."""
        return [dot(row, vector) for row in self.inverse]


def metric_at(writer: Writer, shapes: Shapes | FacetShapes, point: Index) -> Metric:
    """From the argument "geometry"."""
    dim = shapes.dim
    geometry = writer.cell_data("geometry")

    def entry(row: int) -> Any:
        if row in shapes.zeros:
            return 0.0
        if not shapes.affine:
            geometry.prefetch(row, point)
        return geometry[row, 0 if shapes.affine else point]

    *entries, determinant = map(entry, range(dim * dim + 1))
    inverse = [entries[axis * dim : (axis + 1) * dim] + [0.0] * (shapes.directions - dim) for axis in range(dim)]
    weight = writer.table(shapes.rule[1][None])[0, point]
    return Metric(inverse, determinant, weight, weight * determinant, entry(dim * dim + 1) if shapes.revolved else None)
