"""Multigrid for the velocity or a scalar, with one cycle for each component."""

from collections.abc import Iterable
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.fem.operator import Operator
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
