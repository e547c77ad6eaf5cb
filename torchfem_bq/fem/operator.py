"""Weak forms as pointwise functions, and the action, matrix and diagonal that follow from them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from torchfem_bq.codegen.pointwise import as_dense, plain_sum
from torchfem_bq.codegen.sparse import Mapped
from torchfem_bq.fem.basis import Basis, Integrand
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.linalg.sparse import Pattern


class Trial:
    """The function that a form acts on. Its value and gradient at the points are found when first asked for."""

    def __init__(self, basis: Basis[Any], local: Tensor) -> None:
        self.basis = basis
        self.local = local

    @cached_property
    def value(self) -> Tensor:
        return self.basis.local_values(self.local)

    @cached_property
    def grad(self) -> Tensor:
        return self.basis.local_gradients(self.local)


class FieldTrial(Trial):
    """The same from the coefficients on the whole mesh, so that a fused basis need not gather them first."""

    def __init__(self, basis: Basis[Any], coefficients: Tensor) -> None:
        self.basis = basis
        self.coefficients = coefficients

    @cached_property
    def local(self) -> Tensor:  # type: ignore[override]
        return self.basis.gather(self.coefficients)

    @cached_property
    def value(self) -> Tensor:
        return self.basis.values(self.coefficients)

    @cached_property
    def grad(self) -> Tensor:
        return self.basis.gradients(self.coefficients)


class KnownTrial(Trial):
    """A function that is in no finite element space, and is known by its value and a function for its gradient."""

    def __init__(self, value: Tensor, grad: Callable[[], Tensor]) -> None:
        self.value = value
        self._gradient = grad

    @property
    def grad(self) -> Tensor:
        return self._gradient()


Form = Callable[[Trial], Integrand]


class Operator(Protocol):
    """A linear form on fields of `components` components in the space of `basis`."""

    basis: Basis[Quadrature]
    components: int

    def __call__(self, coefficients: Tensor) -> Tensor:
        """The action, without a matrix."""

    def share(self, coefficients: Tensor) -> Tensor:
        """What this rank's cells give to the action."""

    def operand(self, coefficients: Tensor) -> Tensor | Mapped:
        """The same for a pointwise function to read."""

    def column(self, component: int, function: int) -> Tensor:
        """One column of every cell matrix, (components, functions, cells)."""


class FormOperator:
    """The operator of any form, in plain torch. `test` is the basis of the test functions, if it differs."""

    def __init__(
        self, form: Form, basis: Basis[Quadrature], components: int = 1, test: Basis[Quadrature] | None = None
    ) -> None:
        self.form = form
        self.basis = basis
        self.components = components
        self.test = test or basis
        self._scatter = self.test.scatter

    def __call__(self, coefficients: Tensor) -> Tensor:
        return self._scatter.complete(self.share(coefficients))

    def share(self, coefficients: Tensor) -> Tensor:
        """The coefficients may be in any precision."""
        local = self.basis.gather(coefficients.to(self.basis.points.x.dtype))
        return self._scatter.share(self._on_cells(local)).to(coefficients.dtype)

    operand = share

    def column(self, component: int, function: int) -> Tensor:
        unit = self.basis.points.weights.new_zeros(self.components, *self.basis.dofs.shape)
        unit[component, function] = 1
        return self._on_cells(unit)

    def matrix(self) -> Tensor:
        """This rank's share of the CSR matrix, which acts on flattened coefficients."""
        functions = range(len(self.basis.dofs))
        columns = [self.column(c, j) for c in range(self.components) for j in functions]
        rows, height = _flat_dofs(self.test, len(columns[0]))
        dofs, width = _flat_dofs(self.basis, self.components)
        return Pattern(rows, dofs, (height, width)).matrix(torch.stack(columns, 2).flatten(0, 1))

    def _on_cells(self, local: Tensor) -> Tensor:
        return self.test.local_integrals(self.form(Trial(self.basis, local)))


Action = Callable[[Tensor], Tensor | Mapped]


def total_action(operators: Sequence[Operator], x: Tensor) -> Tensor | Mapped:
    """That of all operators and ranks together, for a pointwise function to read."""
    space = operators[0].basis.space
    share = own_action(operators, x)
    return space.index_map.halo_sum(as_dense(share)) if space.mesh.part else share


def own_action(operators: Sequence[Operator], x: Tensor) -> Tensor | Mapped:
    """This rank's share of that."""
    shares = tuple(each.operand(x) for each in operators)
    return shares[0] if len(shares) == 1 else plain_sum(shares)


def diagonal(operator: Operator) -> Tensor:
    """The entries of an operator's matrix that couple a node with itself, (components, components, dofs)."""
    components = operator.components
    basis = operator.basis
    local = basis.points.weights.new_empty(components, components, *basis.dofs.shape)
    for component in range(components):
        for function in range(len(basis.dofs)):
            local[:, component, function] = operator.column(component, function)[:, function]
    return basis.scatter(local)


def lumped(operator: Operator) -> Tensor:
    """For an operator like a mass, the same from the sums of its rows. None on the diagonal is negative."""
    one = operator.basis.space.one
    units = torch.eye(operator.components, dtype=one.dtype, device=one.device)
    blocks = torch.stack([operator(unit[:, None] * one) for unit in units], 1)
    blocks.diagonal().clamp_(min=0)
    return blocks


def _flat_dofs(basis: Basis[Quadrature], components: int) -> tuple[Tensor, int]:
    size = basis.space.size
    return torch.cat([basis.dofs + component * size for component in range(components)]), components * size
