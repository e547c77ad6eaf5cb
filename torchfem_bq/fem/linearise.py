"""Cell matrices of a nonlinear form, by automatic differentiation."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Basis, Integrand, added
from torchfem_bq.fem.operator import Trial
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.fem.waves import flux_across, with_slope_across


class _Side(NamedTuple):
    """A variable, or a part of an integrand. A `table` links its `entries` to the coefficients, unless they are local.

    Its matrices are times a `factor`, which is imaginary for a derivative across the mesh.
    """

    entries: Tensor
    table: Tensor | None
    factor: complex = 1


class Tracked(Trial):
    """A trial function that derivatives are taken with respect to.

    For a `pointwise` form, the variables are its values and slopes at the points. A few backward passes then give the
    derivatives at all points at once. Otherwise they are each cell's coefficients, at a pass for each test function.

    With a `wavenumber` k, the derivatives are by a change that varies as exp(i k z) across the mesh, or with the angle.
    """

    def __init__(self, basis: Basis[Any], local: Tensor, pointwise: bool, wavenumber: float = 0.0) -> None:
        super().__init__(basis, local.detach().requires_grad_(not pointwise))
        self._pointwise = pointwise
        self._wavenumber = wavenumber
        self.variables = [] if pointwise else [_Side(self.local, None)]

    @cached_property
    def value(self) -> Tensor:
        return self._variable(self.basis.local_values(self.local)[:, None], self.basis.value_table)[:, 0]

    @cached_property
    def grad(self) -> Tensor:
        slopes = self._variable(self.basis.local_slopes(self.local), self.basis.slope_table)
        grad = self.basis.with_hoop(self.basis.push(slopes), lambda: self.value)
        return with_slope_across(grad, self._slope_across(), self.basis.points) if self._wavenumber else grad

    def _variable(self, values: Tensor, table: Tensor, factor: complex = 1) -> Tensor:
        if self._pointwise:
            self.variables.append(_Side(values.requires_grad_(), table, factor))
        return values

    def _slope_across(self) -> Tensor:
        """It is zero, but a variable."""
        local = torch.zeros_like(self.local, requires_grad=not self._pointwise)
        factor = 1j * self._wavenumber
        if not self._pointwise:
            self.variables.append(_Side(local, None, factor))
        return self._variable(self.basis.local_values(local)[:, None], self.basis.value_table, factor)[:, 0]


def cell_matrices(
    integrands: Sequence[Integrand | Tensor],
    test: Basis[Quadrature],
    trials: Sequence[Tracked],
    pointwise: bool,
    wavenumber: float = 0.0,
) -> Iterator[tuple[Tracked, Tensor]]:
    """For each trial that the `integrands` depend on: (test components, functions, components, functions, cells).

    With the trials' `wavenumber` they are complex, and the test functions are the conjugates.
    """
    variables = [(trial, variable) for trial in trials for variable in trial.variables]
    inputs = [variable.entries for _, variable in variables]
    parts = _parts(test.local_total(integrands), test, pointwise)
    if wavenumber and (flux := reduce(added, (flux_across(each, test.points) for each in integrands))) is not None:
        parts += [part._replace(factor=-1j * wavenumber) for part in _parts(Integrand(flux), test, pointwise)]

    matrices: dict[Tracked, Tensor] = {}
    for part, test_table, test_factor in parts:
        for component in range(len(part) if part.requires_grad and variables else 0):
            rows = [
                torch.autograd.grad(row.sum(), inputs, retain_graph=True, allow_unused=True) for row in part[component]
            ]
            for (trial, (_, table, factor)), derivatives in zip(variables, zip(*rows)):
                if derivatives[0] is None:
                    continue
                if trial not in matrices:
                    dtype = part.dtype.to_complex() if wavenumber else part.dtype
                    matrices[trial] = part.new_zeros(len(part), len(test.dofs), *trial.local.shape, dtype=dtype)
                if test_table is None or table is None:
                    block = torch.stack(derivatives)
                else:
                    block = _sandwich(test_table, torch.stack(derivatives, 1), table).transpose(0, 1)
                matrices[trial][component].add_(block, alpha=test_factor * factor)
    yield from matrices.items()


def _parts(integrand: Integrand | Tensor, test: Basis[Quadrature], pointwise: bool) -> list[_Side]:
    if not pointwise or isinstance(integrand, Tensor):
        return [_Side(test.local_integrals(integrand), None)]
    weighted = zip(test.weighted(integrand), (test.value_table, test.slope_table))
    return [_Side(part, table) for part, table in weighted if part is not None]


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
