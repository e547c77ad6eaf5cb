"""A space seen at a set of points: the gather, basis, transposed basis and scatter of every operator."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.fem.element import Element
from torchfem_bq.fem.quadrature import Points, Quadrature, arrange, grouped, shifted_table
from torchfem_bq.fem.revolution import hoop_force, revolved_gradient
from torchfem_bq.fem.space import Space
from torchfem_bq.fem.tables import dense, economical
from torchfem_bq.linalg.scatter import Scatter
from torchfem_bq.mesh.gradients import tracking

P = TypeVar("P", bound=Points, covariant=True)
Q = TypeVar("Q", bound=Points)


class Integrand(NamedTuple):
    """What multiplies the test function's value and its gradient: tensors or a kernel's values, or None for zero."""

    value: Any = None
    grad: Any = None


def added(first: Any, second: Any) -> Any:
    """The sum, where None stands for zero."""
    if first is None or second is None:
        return second if first is None else first
    return first + second


def total(integrands: Iterable[Integrand]) -> Integrand:
    value = None
    grad = None
    for integrand in integrands:
        value = added(value, integrand.value)
        grad = added(grad, integrand.grad)
    return Integrand(value, grad)


def negated(integrand: Integrand | Tensor) -> Integrand | Tensor:
    if isinstance(integrand, Tensor):
        return -integrand
    return Integrand(*(None if part is None else -part for part in integrand))


class Basis(Generic[P]):
    """The basis functions of `space` at `points`."""

    def __init__(self, space: Space, points: P) -> None:
        self.space = space
        self.points = points
        self.dofs = space.dofs if points.cells is None else space.dofs[:, points.cells]
        if points.group > 1:
            self.dofs = grouped(self.dofs, points.group)
        plain = space.element.enriched or points.group > 1 or points.shift is not None
        tables = None if plain else economical(space.element.lagrange, space.mesh, points.reference)
        self.to_values, self.to_slopes = tables or (dense(self.value_table), dense(self.slope_table))

    @property
    def value_table(self) -> Tensor:
        """`to_values` as a matrix, or as one for each cell. At a high degree it is large."""
        return self._matrices[0]

    @property
    def slope_table(self) -> Tensor:
        """The same for `to_slopes`."""
        return self._matrices[1]

    @cached_property
    def _matrices(self) -> tuple[Tensor, Tensor]:
        points = self.points
        mesh = self.space.mesh
        table: np.ndarray = self.space.element.tabulate(points.reference.reshape(-1, mesh.dim))
        if points.group > 1:
            table = np.kron(np.eye(points.group), table)
        values, slopes = arrange(table[:1], mesh, points.reference), arrange(table[1:], mesh, points.reference)
        if points.shift is None:
            return values, slopes
        host = Element(mesh.reference, self.space.element.full_degree)
        with tracking(points.shift):
            change = shifted_table(self.space.element.tabulate(host.nodes), host, mesh, points.reference, points.shift)
            return values + change[0], slopes + change[1:].flatten(0, 1)

    @cached_property
    def scatter(self) -> Scatter:
        return self.space.scatter(self.dofs)

    def gather(self, coefficients: Tensor) -> Tensor:
        index = self.dofs.flatten().expand(len(coefficients), -1)
        return coefficients.gather(1, index).view(len(coefficients), *self.dofs.shape)

    def values(self, coefficients: Tensor) -> Tensor:
        return self.local_values(self.gather(coefficients))

    def gradients(self, coefficients: Tensor) -> Tensor:
        return self.local_gradients(self.gather(coefficients))

    def integrate(self: "Basis[Quadrature]", integrand: Integrand | Tensor) -> Tensor:
        """The integral against every basis function, (components, dofs)."""
        return self.scatter(self.local_integrals(integrand))

    def integrate_form(self: "Basis[Quadrature]", form: Any) -> Tensor:
        """The same for a form that reads no trial function."""
        return self.integrate(form(None))

    def fused(self, twin: Any) -> Any:
        """What does the work of a `Reconstruction` in this basis' kernels. A plain basis has none."""
        return twin

    def local_total(self: "Basis[Quadrature]", integrands: Sequence[Integrand | Tensor]) -> Integrand | Tensor:
        """The sum of integrands. If some are local integrals already, so is the sum."""
        pointwise = [each for each in integrands if isinstance(each, Integrand)]
        local = [each for each in integrands if isinstance(each, Tensor)]
        if not local:
            return total(pointwise)
        if pointwise:
            local.insert(0, self.local_integrals(total(pointwise)))
        return sum(local[1:], local[0])

    def local_values(self, local: Tensor) -> Tensor:
        return self.to_values @ local

    def local_gradients(self, local: Tensor) -> Tensor:
        return self.with_hoop(self.push(self.local_slopes(local)), lambda: self.local_values(local))

    def with_hoop(self, grad: Tensor, values: Callable[[], Tensor]) -> Tensor:
        """A field's gradient, from that of its components. Only for a vector in a body of revolution do they differ."""
        curvature = self.points.curvature
        return grad if curvature is None or len(grad) != 3 else revolved_gradient(grad, values(), curvature)

    def local_slopes(self, local: Tensor) -> Tensor:
        """The derivatives along the reference axes, shaped like gradients."""
        return (self.to_slopes @ local).unflatten(1, (len(self.points.inverse_jacobian), -1))

    def push(self, slopes: Tensor) -> Tensor:
        return sum_of_products(slopes[:, :, None].unbind(1), self.points.inverse_jacobian.unbind(0))

    def weighted(self: "Basis[Quadrature]", integrand: Integrand) -> tuple[Tensor | None, Tensor | None]:
        """What multiplies the test function's values and its slopes, (components, 1 or dim, points, cells)."""
        weights = self.points.weights
        inverse = self.points.inverse_jacobian
        value = integrand.value
        if self.points.curvature is not None and integrand.grad is not None and len(integrand.grad) == 3:
            value = added(value, hoop_force(integrand.grad, self.points.curvature))
        by_values = None if value is None else (value * weights)[:, None]
        if integrand.grad is None:
            return by_values, None
        return by_values, sum_of_products(integrand.grad[:, :, None].unbind(1), inverse.unbind(1)) * weights

    def local_integrals(self: "Basis[Quadrature]", integrand: Integrand | Tensor) -> Tensor:
        """(components, functions, cells). A form that is not pointwise may have worked them out already."""
        if isinstance(integrand, Tensor):
            return integrand
        if integrand.value is None and integrand.grad is None:
            return self.points.weights.new_zeros(1, *self.dofs.shape)
        parts = zip((self.to_values, self.to_slopes), self.weighted(integrand))
        first, *others = (table.T @ part.flatten(1, 2) for table, part in parts if part is not None)
        return sum(others, first)


BasisAt = Callable[[Space, Any], Basis[Any]]


def basis_at(space: Space, points: Q) -> Basis[Q]:
    """The basis, made once for each space and set of points."""
    if space not in points.cache:
        points.cache[space] = Basis(space, points)
    return points.cache[space]


def sum_of_products(first: Iterable[Any], second: Iterable[Any]) -> Any:
    """A contraction over a short axis, which never holds all the products in memory at once. Kernels can use it."""
    (a, b), *others = zip(first, second)
    result = a * b
    for a, b in others:
        result = torch.addcmul(result, a, b) if isinstance(a, Tensor) and isinstance(b, Tensor) else result + a * b
    return result
