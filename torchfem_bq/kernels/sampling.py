"""A space's values and gradients at points that differ from cell to cell, such as those of a plane, by kernels."""

from typing import Any, NamedTuple

from torch import Tensor

from torchfem_bq.codegen.pointwise import pointwise
from torchfem_bq.codegen.products import product
from torchfem_bq.fem.basis import Basis, basis_at
from torchfem_bq.fem.quadrature import Points
from torchfem_bq.fem.space import Space
from torchfem_bq.fem.tables import Scattered, grid_order, scattered_factors


class _Factors(NamedTuple):
    """Those of a `Scattered` table, with the `first` as (nodes, 1, cells, points). A plain table has none."""

    first: Tensor | None
    others: Tensor

    @classmethod
    def of(cls, table: Scattered) -> "_Factors":
        return cls(table.first.transpose(0, 1)[:, None], table.others)

    def __call__(self, local: Tensor) -> Tensor:
        """From (cells, components, functions) to (components, points, cells)."""
        cells, components, _ = local.shape
        lines = product(local.reshape(cells, -1, self.others.shape[1]), self.others)
        if self.first is None:
            return lines.permute(1, 2, 0).contiguous()
        by_node = lines.unflatten(1, (components, -1)).permute(2, 1, 0, 3)
        return _contracted(self.first, by_node).transpose(1, 2).contiguous()


class FusedSampling(Basis[Points]):
    """Each is a small product for every cell."""

    def __init__(self, space: Space, points: Points) -> None:
        twin = basis_at(space, points)
        vars(self).update(vars(twin))
        element = space.element
        if element.cell.simplex or element.enriched:
            self._dofs = self.dofs.T.flatten()
            tables = twin.value_table, *twin.slope_table.chunk(space.mesh.dim)
            self._values, *self._slopes = (_Factors(None, each.permute(2, 1, 0).contiguous()) for each in tables)
        else:
            self._dofs = self.dofs[space.mesh.indices(grid_order(element.lagrange))].T.flatten()
            factors = scattered_factors(element.lagrange, space.mesh, points.reference)
            self._values, *self._slopes = map(_Factors.of, factors)

    def values(self, coefficients: Tensor) -> Tensor:
        return self._values(self._by_cell(coefficients))

    def gradients(self, coefficients: Tensor) -> Tensor:
        local = self._by_cell(coefficients)
        grad = _pushed(tuple(each(local) for each in self._slopes), self.points.inverse_jacobian)
        return self.with_hoop(grad, lambda: self._values(local))

    def _by_cell(self, coefficients: Tensor) -> Tensor:
        return coefficients.index_select(1, self._dofs).unflatten(1, (-1, len(self.dofs))).transpose(0, 1).contiguous()


@pointwise
def _contracted(first: Any, second: Any) -> Any:
    return (first * second).sum(0)


@pointwise
def _pushed(slopes: Any, inverse_jacobian: Any) -> Any:
    return sum(slope[:, None] * row for slope, row in zip(slopes, inverse_jacobian))
