"""Cell matrices of a nonlinear form, by automatic differentiation."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Basis, Integrand
from torchfem_bq.fem.operator import Trial
from torchfem_bq.fem.quadrature import Quadrature


class Tracked(Trial):
    """A trial function that derivatives are taken with respect to.

    For a `pointwise` form, the variables are its values and slopes at the points. A few backward passes then give the
    derivatives at all points at once. Otherwise they are each cell's coefficients, at a pass for each test function.
    """

    def __init__(self, basis: Basis[Any], local: Tensor, pointwise: bool) -> None:
        super().__init__(basis, local.detach().requires_grad_(not pointwise))
        self._pointwise = pointwise
        # Each variable, with the table that makes it from the coefficients.
        self.variables: list[tuple[Tensor, Tensor | None]] = [] if pointwise else [(self.local, None)]

    @cached_property
    def value(self) -> Tensor:
        return self._variable(self.basis.local_values(self.local)[:, None], self.basis.value_table)[:, 0]

    @cached_property
    def grad(self) -> Tensor:
        slopes = self._variable(self.basis.local_slopes(self.local), self.basis.slope_table)
        return self.basis.with_hoop(self.basis.push(slopes), lambda: self.value)

    def _variable(self, values: Tensor, table: Tensor) -> Tensor:
        if self._pointwise:
            self.variables.append((values.requires_grad_(), table))
        return values


def cell_matrices(
    integrand: Integrand | Tensor, test: Basis[Quadrature], trials: Sequence[Tracked], pointwise: bool
) -> Iterator[tuple[Tracked, Tensor]]:
    """For each trial that the integrand depends on: (test components, functions, components, functions, cells)."""
    variables = [(trial, *variable) for trial in trials for variable in trial.variables]
    parts: Sequence[tuple[Tensor | None, Tensor]]
    if pointwise and isinstance(integrand, Integrand):
        weighted = zip((test.value_table, test.slope_table), test.weighted(integrand))
        parts = [(table, part) for table, part in weighted if part is not None]
    else:
        parts = [(None, test.local_integrals(integrand))]
    matrices: dict[Tracked, Tensor] = {}
    for test_table, part in parts:
        for component in range(len(part) if part.requires_grad and variables else 0):
            inputs = [variable for _, variable, _ in variables]
            rows = [
                torch.autograd.grad(row.sum(), inputs, retain_graph=True, allow_unused=True) for row in part[component]
            ]
            for (trial, _, table), derivatives in zip(variables, zip(*rows)):
                if derivatives[0] is None:
                    continue
                if trial not in matrices:
                    matrices[trial] = part.new_zeros(len(part), len(test.dofs), *trial.local.shape)
                if test_table is None or table is None:
                    matrices[trial][component] += torch.stack(derivatives)
                else:
                    matrices[trial][component] += _sandwich(test_table, torch.stack(derivatives, 1), table).transpose(
                        0, 1
                    )
    yield from matrices.items()


def _sandwich(test: Tensor, derivative: Tensor, trial: Tensor) -> Tensor:
    """From (components, a, b, points, cells) between two tables to (components, test functions, functions, cells)."""
    components, a, b, points, cells = derivative.shape
    test = test.unflatten(0, (a, points))
    trial = trial.unflatten(0, (b, points))
    # A table of all pairs of functions makes it one product. With few cells it is larger than all else, and slower.
    if test.ndim == 3 and b * test.shape[2] <= components * cells:
        pairs = torch.einsum("aqn,bqm->nmabq", test, trial)
        return (pairs.flatten(0, 1).flatten(1) @ derivative.flatten(1, 3)).unflatten(1, pairs.shape[:2])
    if test.ndim == 3:
        return torch.einsum("aqn,kaqmc->knmc", test, torch.einsum("kabqc,bqm->kaqmc", derivative, trial))
    right = sum(derivative[:, :, i, :, None] * trial[i] for i in range(b))
    return torch.einsum("aqnc,kaqmc->knmc", test, right)
