import numpy as np
import pytest
import scipy.sparse
import torch

from torchfem_bq.linalg.separable import FastDiagonalisation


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
    solve = FastDiagonalisation(
        [scipy.sparse.csr_array(stiffness), kz],
        [mass, mz],
        [free, np.ones(3, bool)],
        places.view(20, 3),
        [nodes[::-1].ravel(), nodes[:, ::-1].ravel()],
        torch.float64,
    )
    kept = free.repeat(3)
    matrix = 2 * np.kron(mass, mz) + 3 * (np.kron(stiffness, mz) + np.kron(mass, kz))
    load = torch.randn(2, 60, dtype=torch.float64)
    expected = np.zeros((2, 60))
    expected[:, kept] = np.linalg.solve(matrix[kept][:, kept], load[:, places].numpy()[:, kept].T).T
    assert len(solve._first_modes) == classes
    assert solve(load, (2, 3))[:, places].numpy() == pytest.approx(expected, abs=1e-12)
