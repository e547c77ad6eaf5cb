"""The cells' shapes at the points of a rule, for kernels."""

from typing import NamedTuple

import torch

from torchfem_bq.codegen.language import Index, Real, Value, Writer, dot
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.fem.space import Space
from torchfem_bq.kernels.batches import Batches
from torchfem_bq.kernels.nodes import Nodes
from torchfem_bq.kernels.shapes import Shapes


class Cells:
    """A rule's `batches`, and its `geometry`: the inverse Jacobian and then the determinant, which is 0 in solids."""

    def __init__(self, rule: Quadrature, dtype: torch.dtype) -> None:
        points, cells = rule.weights.shape
        self.batches = Batches(cells, points, dtype, rule.weights.device)
        determinant = rule.determinant if rule.support is None else rule.determinant * rule.support
        geometry = torch.cat([rule.inverse_jacobian.flatten(0, 1), determinant[None]])
        self.geometry = self.batches.packed(torch.nn.functional.pad(geometry, (0, -cells % self.batches.lanes)))
        self._nodes: dict[tuple[Space, int], Nodes] = {}

    def nodes(self, space: Space, components: int) -> Nodes:
        if (space, components) not in self._nodes:
            self._nodes[space, components] = Nodes(space, components, self.batches)
        return self._nodes[space, components]


def cells_of(rule: Quadrature, dtype: torch.dtype) -> Cells:
    """Made once for each rule, precision and number of threads."""
    key = Cells, dtype, torch.get_num_threads()
    if key not in rule.cache:
        rule.cache[key] = Cells(rule, dtype)
    return rule.cache[key]


class Metric(NamedTuple):
    """At one point. The `inverse` Jacobian is by reference axis, and then by axis of space."""

    inverse: list[list[Value]]
    determinant: Value
    reference_weight: Value
    weight: Value

    def push(self, slopes: list[Value]) -> list[Real]:
        """The gradient that has these derivatives along the reference axes."""
        return [dot(slopes, column) for column in zip(*self.inverse)]

    def pull(self, vector: list[Real] | list[Value]) -> list[Real]:
        """A vector in the reference axes."""
        return [dot(row, vector) for row in self.inverse]


def metric_at(writer: Writer, shapes: Shapes, point: Index) -> Metric:
    """From the argument "geometry"."""
    dim = shapes.dim
    *entries, determinant = writer.cell_data("geometry").streamed(dim * dim + 1, point)
    inverse = [entries[axis * dim : (axis + 1) * dim] for axis in range(dim)]
    weight = writer.table(shapes.rule[1][None])[0, point]
    return Metric(inverse, determinant, weight, weight * determinant)
