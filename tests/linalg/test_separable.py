import numpy as np
import pytest
import scipy.sparse
import torch

from torchfem_bq.linalg.separable import FastDiagonalisation, Modes
from torchfem_bq.parallel.index_map import IndexMap


def solver(modes, places):
    return FastDiagonalisation(modes, places, IndexMap.serial(places.numel(), places.device), torch.float64)


def line(count, graded=False):
    links = np.diff(np.eye(count), axis=0)
    weights = 1 + graded * np.arange(count - 1)
    return links.T @ (weights[:, None] * links), np.diag(1 + np.abs(np.arange(count) - (count - 1) / 2))


@pytest.mark.parametrize(
    ("graded", "held", "classes"), [(False, [], 4), (False, [0, 4], 4), (True, [], 2), (False, [0], 2)]
)
def test_mirrors_split_the_modes_only_where_they_are_symmetries(graded, held, classes):
    (kx, mx), (ky, my), (kz, mz) = line(5, graded), line(4), line(3, graded=True)
    stiffness, mass = np.kron(kx, my) + np.kron(mx, ky), np.kron(mx, my)
    nodes = np.arange(20).reshape(5, 4)
    free = ~np.isin(np.arange(20), nodes[held])
    places = torch.randperm(60, generator=torch.Generator().manual_seed(0))
    mirrors = [nodes[::-1].ravel(), nodes[:, ::-1].ravel()]
    modes = Modes.of([scipy.sparse.csr_array(stiffness), kz], [mass, mz], [free, np.ones(3, bool)], mirrors)
    solve = solver(modes, places.view(20, 3))
    kept = free.repeat(3)
    matrix = 2 * np.kron(mass, mz) + 3 * (np.kron(stiffness, mz) + np.kron(mass, kz))
    load = torch.randn(2, 60, dtype=torch.float64)
    expected = np.zeros((2, 60))
    expected[:, kept] = np.linalg.solve(matrix[kept][:, kept], load[:, places].numpy()[:, kept].T).T
    assert len(modes.first) == classes
    assert solve(load, (2, 3))[:, places].numpy() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("across", range(4, 10))
def test_a_load_that_is_uniform_across_a_very_thin_grid_has_the_solution_along_it(across):
    """Rounding leaves the uniform mode across the grid an eigenvalue as large as those along it."""
    (kx, mx), (ky, my) = line(6), line(across, graded=True)
    free = np.arange(6) > 0
    places = torch.arange(6 * across).view(6, across)
    solve = solver(Modes.of([kx, 1e14 * ky], [mx, my], [free, np.ones(across, bool)], []), places)
    found = solve(torch.tensor(np.kron(np.eye(6)[-1], my.sum(1)))[None])
    assert found.view(6, across).numpy() == pytest.approx(np.arange(6.0)[:, None] * np.ones(across), abs=1e-6)


def test_a_factor_that_would_take_minutes_to_diagonalise_is_refused():
    large = scipy.sparse.eye_array(10_000)
    factors = [large, np.eye(1)]
    free = [np.ones(10_000, bool), np.ones(1, bool)]
    assert Modes.of(factors, factors, free, []) is None
