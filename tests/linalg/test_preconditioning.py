"""Multigrid and additive Schwarz, on matrices that need no mesh."""

import pytest
import scipy.sparse
import torch

from torchfem_bq.linalg.conjugate_gradients import SymmetricSystem
from torchfem_bq.linalg.krylov import KrylovSystem, bicgstab
from torchfem_bq.linalg.multigrid import Multigrid
from torchfem_bq.linalg.schwarz import CellSystems, Schwarz
from torchfem_bq.parallel.index_map import IndexMap


@pytest.mark.parametrize("points", [30, 90])
def test_multigrid_gains_nearly_a_digit_in_each_iteration_on_poisson_s_equation(points):
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(points, points))
    matrix = scipy.sparse.kronsum(line, line).tocsr()
    expected = torch.arange(points**2).double().square().sin()[None]

    def apply(x):
        return torch.from_numpy(matrix @ x[0].numpy())[None]

    system = SymmetricSystem(apply, IndexMap.serial(points**2, expected.device), Multigrid(matrix, expected))
    result = system.solve(apply(expected), 1e-10)
    assert result.iterations <= 12 and torch.allclose(result.solution, expected, atol=1e-7)


def test_multigrid_preconditions_a_long_step_of_convection_that_the_grid_does_not_resolve():
    """Central differences, at a cell Peclet number of 6 and a CFL number of 20."""
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(60, 60))
    wind = scipy.sparse.diags_array([-3.0, 3], offsets=[-1, 1], shape=(60, 60))
    matrix = scipy.sparse.kronsum(line + wind, line + 0.3 * wind).tocsr() + 0.3 * scipy.sparse.eye_array(3600)
    expected = torch.arange(3600).double().square().sin()[None]

    def apply(x):
        return torch.from_numpy(matrix @ x[0].numpy())[None]

    system = KrylovSystem(apply, Multigrid(matrix, expected), IndexMap.serial(3600, expected.device).dots)
    result = bicgstab(system, apply(expected), 1e-6)
    assert result.applications < 50 and torch.allclose(result.solution, expected, atol=1e-5)


def separate_cells(matrix, count):
    """Cells of two nodes that do not touch, and that all have this `matrix`, whose diagonal is 1."""
    ones = torch.ones(2 * count)
    positions = torch.arange(4).view(2, 2, 1).expand(2, 2, count)
    dofs = torch.arange(2 * count).view(count, 2).T
    return CellSystems(torch.tensor(matrix).view(4, 1, 1), positions, dofs, ones[:, None, None], ones[None], ones)


def test_schwarz_stays_finite_for_a_cell_that_is_singular_in_single_precision():
    schwarz = Schwarz(separate_cells([[1.0, 1], [1, 1]], 1))
    assert schwarz(torch.ones(1, 2))[0].tolist() == pytest.approx([0.5, 0.5], rel=0.05)


def test_schwarz_inverts_many_cells_a_few_at_a_time():
    cells = separate_cells([[1.0, 0.5], [0.5, 1]], 200_000)
    assert len(next(cells.inverse_factors())) < 200_000
    assert torch.allclose(Schwarz(cells)(torch.ones(1, 400_000)), torch.tensor(2 / 3), rtol=1e-4)
