"""An element's functions at the points of a rule, in a kernel."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np

from torchfem_bq.codegen.language import Array, Writer, dot
from torchfem_bq.fem.element import Element
from torchfem_bq.fem.quadrature import reference_rule
from torchfem_bq.fem.tables import grid_order, lagrange, line_nodes
from torchfem_bq.kernels.contraction import multiply, sweep, sweeps

Absent = Collection[tuple[int, int]]  # each a row, and 0 for its values or 1 more than the axis of a slope


def kernel_order(element: Element) -> np.ndarray:
    """The basis functions as kernels want them: on quadrilaterals and hexahedra, with the last axis fastest."""
    order = np.arange(element.size)
    if not element.cell.simplex:
        order[: len(element.nodes)] = grid_order(element.lagrange)
    return order


@dataclass(frozen=True)
class Shapes:
    """The functions of an `element`, at the points of the rule of some `degree`.

    Local coefficients and values have a row for each component. Slopes have such an array for each reference axis.
    On a line there are more points than the functions' degree, bubbles included, so values give the slopes.

    The cells may all be `affine`. The entries of their inverse Jacobians at the places `zeros` vanish in all of them.
    They may be `revolved` about an axis, and their vectors may have `more` components than they have dimensions.
    """

    element: Element
    degree: int
    affine: bool = False
    zeros: frozenset[int] = frozenset()
    revolved: bool = False
    more: int = 0

    def __str__(self) -> str:
        element = self.element
        return f"the {element.cell.name} of degree {element.degree}{'+' * element.enriched}"

    @property
    def dim(self) -> int:
        return self.element.cell.dim

    @property
    def directions(self) -> int:
        return self.dim + self.more

    @property
    def functions(self) -> int:
        return self.element.size

    @property
    def points(self) -> int:
        return len(self.rule[1])

    @cached_property
    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        """The reference points and their weights."""
        return reference_rule(self.element.cell.kind, self.degree)

    @cached_property
    def line(self) -> tuple[np.ndarray, np.ndarray]:
        """The same along one axis of a quadrilateral or a hexahedron."""
        points, weights = reference_rule(basix.CellType.interval, self.degree)
        return points[:, 0], weights

    @property
    def is_factorised(self) -> bool:
        return not self.element.cell.simplex

    def evaluate(self, writer: Writer, rows: int, local: Array, sloping: bool) -> tuple[Array, list[Array]]:
        """The values, and if `sloping` the slopes."""
        values, *slopes = (writer.scratch(rows, self.points) for _ in range(1 + self.dim * sloping))
        if self.element.cell.simplex:
            for table, target in zip(self._tables, [values, *slopes]):
                multiply(writer, table, rows, local, target)
            return values, slopes
        for row in writer.apart(rows):
            sweeps(writer, [self._line_values] * self.dim, local.row(row), values.row(row))
            if bubbles := range(self.element.bubbles):
                table = writer.table(self._bubbles)
                for (point,) in writer.each(self.points):
                    amplitudes = [local[row, len(self.element.nodes) + bubble] for bubble in bubbles]
                    values[row, point] += dot((table[point, bubble] for bubble in bubbles), amplitudes)
            for axis, target in enumerate(slopes):
                sweep(writer, self._line_slopes, self._grid, axis, values.row(row), target.row(row))
        return values, slopes

    def integrate(
        self, writer: Writer, rows: int, values: Array, slopes: list[Array], local: Array, absent: Absent = ()
    ) -> None:
        """The transpose of `evaluate`. It may overwrite the values. What is `absent` counts as zero."""
        if self.element.cell.simplex:
            for number, (table, source) in enumerate(zip(self._tables, [values, *slopes])):
                multiply(writer, table.T, rows, source, local, add=number > 0)
            return
        present = [[kind for kind in range(1 + len(slopes)) if (row, kind) not in absent] for row in range(rows)]
        are_alike = all(each == present[0] for each in present)
        for number, row in enumerate(writer.apart(rows) if are_alike else range(rows)):
            for place, kind in enumerate(present[number]):
                if kind:
                    source = slopes[kind - 1].row(row)
                    sweep(writer, self._line_slopes.T, self._grid, kind - 1, source, values.row(row), add=place > 0)
            if self.element.bubbles:
                multiply(writer, self._bubbles.T, 1, values.row(row), local.row(row, len(self.element.nodes)))
            sweeps(writer, [self._line_values.T] * self.dim, values.row(row), local.row(row))

    @property
    def _grid(self) -> list[int]:
        return [len(self.line[0])] * self.dim

    @property
    def _line_values(self) -> np.ndarray:
        return lagrange(line_nodes(self.element.lagrange), self.line[0])

    @property
    def _line_slopes(self) -> np.ndarray:
        return lagrange(self.line[0], self.line[0], derivative=1)

    @property
    def _bubbles(self) -> np.ndarray:
        return self._tables[0, :, len(self.element.nodes) :]

    @property
    def _tables(self) -> np.ndarray:
        return self.element.tabulate(self.rule[0])


@dataclass(frozen=True)
class FacetShapes:
    """The same for the values on a facet, of those functions that do not vanish there.

    All facets share the table of the reference cell's first one, if each takes its functions in a suitable order.
    """

    element: Element
    degree: int
    dim = directions = 0  # It has no slopes.
    revolved = False
    affine = False
    zeros = ()
    is_factorised = False

    def __str__(self) -> str:
        return f"a facet of {Shapes(self.element, self.degree)}"

    @property
    def functions(self) -> int:
        return self._table.shape[1]

    @property
    def points(self) -> int:
        return len(self.rule[1])

    @cached_property
    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        return reference_rule(basix.cell.subentity_types(self.element.cell.kind)[-2][0], self.degree)

    def local_numbers(self, reference: np.ndarray) -> np.ndarray:
        """From each facet's points in its cell, (facets, points, dim), to that cell's functions for the table."""
        kinds, kind = np.unique(reference, axis=0, return_inverse=True)
        tables = np.stack([self.element.tabulate(points)[0] for points in kinds])
        distances = (tables**2).sum(1)[:, None] - 2 * self._table.T @ tables
        return distances.argmin(2)[kind.ravel()].T

    def evaluate(self, writer: Writer, rows: int, local: Array, sloping: bool) -> tuple[Array, list[Array]]:
        values = writer.scratch(rows, self.points)
        multiply(writer, self._table, rows, local, values)
        return values, []

    def integrate(
        self, writer: Writer, rows: int, values: Array, slopes: list[Array], local: Array, absent: Absent = ()
    ) -> None:
        multiply(writer, self._table.T, rows, values, local)

    @cached_property
    def _table(self) -> np.ndarray:
        cell = self.element.cell
        corners = cell.vertices[cell.facets][0]
        points = corners[0] + self.rule[0] @ (corners[1 : cell.dim] - corners[0])
        return self.element.tabulate(points)[0][:, self.element.lagrange.entity_closure_dofs[-2][0]]
