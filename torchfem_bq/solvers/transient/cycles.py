"""Multigrid for the velocity or a scalar, with one cycle for each component."""

from collections.abc import Iterable
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.fem.basis import basis_at
from torchfem_bq.fem.operator import Operator
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.coupling import Coupling
from torchfem_bq.flow.equation import TransportEquation
from torchfem_bq.linalg.krylov import Map
from torchfem_bq.linalg.multigrid import Multigrid


def assembled(operator: Operator, component: int) -> Any:
    """This rank's share of the SciPy matrix by which an operator couples one component with itself."""
    dofs = operator.basis.dofs.int().cpu().numpy()
    size = operator.basis.space.size
    columns = [operator.column(component, function)[component].cpu() for function in range(len(dofs))]
    entries = torch.stack(columns, 1).double().numpy()
    places = dofs[:, None].repeat(len(dofs), 1), dofs[None].repeat(len(dofs), 0)
    return scipy.sparse.csr_array((entries.ravel(), tuple(each.ravel() for each in places)), (size, size))


def ties(contact: Coupling, space: Space, is_lumped: bool) -> list[Tensor]:
    """Those of the space's nodes, for a matrix that has the row sums of the exchange, or else its diagonal."""
    basis = basis_at(space, contact.points)
    return contact.ties(basis.value_table, basis.dofs, 1 if is_lumped else 2)


def with_ties(matrix: Any, contacts: Iterable[list[Tensor]]) -> Any:
    """A SciPy matrix with the `ties` of these contacts added."""
    for entries in contacts:
        values, *places = (each.cpu().numpy() for each in entries)
        matrix = matrix + scipy.sparse.csr_array((values, tuple(each.astype("int32") for each in places)), matrix.shape)
    return matrix


def cycles(equation: TransportEquation, matrices: Iterable[Any], diagonals: Tensor, **options: Any) -> Map:
    """For this rank's shares of the components' SciPy `matrices`, with the `diagonals`, (components, dofs), added.

    The `options` are those of `Multigrid`.
    """
    index_map = equation.space.index_map
    # More smoothing pays for a scalar. The velocity's iterations are spent on what couples its components.
    sweeps = 4 if equation.components == 1 else 2
    built = []
    for free, matrix, diagonal in zip(equation.constraints.free, matrices, diagonals):
        whole = index_map.halo_sum(diagonal.new_tensor(matrix.diagonal())) + diagonal
        held = torch.where(whole > 0, whole, equation.mesh.communicator.max(whole.mean()))  # It is zero inside solids.
        kept, own = (_diagonal_matrix(each) for each in (free, index_map.owned(torch.where(free > 0, diagonal, held))))
        built.append(Multigrid(kept @ matrix @ kept + own, free, index_map=index_map, sweeps=sweeps, **options))
    return lambda residual: torch.stack([cycle(row) for cycle, row in zip(built, residual)])


def _diagonal_matrix(entries: Tensor) -> Any:
    return scipy.sparse.diags_array(entries.cpu().double().numpy())
