import numpy as np
import pytest
import scipy.sparse
import torch

from torchfem_bq.linalg import scatter
from torchfem_bq.linalg.sparse import Pattern, to_scipy


@pytest.mark.parametrize("library", ["torch", "torch_scatter"])
def test_scatter_sums_as_numpy_does(library, monkeypatch):
    if library == "torch":
        monkeypatch.setattr(scatter, "segment_sum", lambda device: None)
    else:
        assert pytest.importorskip("torch_scatter").segment_csr is scatter.segment_sum(torch.device("cpu"))
    random = np.random.default_rng(0)
    index, values = random.integers(0, 50, (4, 10)), random.normal(size=(3, 2, 4, 10))
    expected = np.zeros((3, 2, 55))
    np.add.at(expected, (..., index), values)
    assert np.allclose(scatter.Scatter(torch.tensor(index), 55)(torch.tensor(values)), expected, atol=1e-14)


def test_a_pattern_assembles_as_scipy_does_with_int32_indices():
    random = np.random.default_rng(0)
    rows, columns, values = random.integers(0, 9, (3, 20)), random.integers(0, 7, (2, 20)), random.random((3, 2, 20))
    matrix = Pattern(torch.tensor(rows), torch.tensor(columns), (10, 7)).matrix(torch.tensor(values))
    places = [index.ravel() for index in np.broadcast_arrays(rows[:, None], columns[None])]
    assert np.allclose(to_scipy(matrix).toarray(), scipy.sparse.coo_array((values.ravel(), places), (10, 7)).toarray())
    assert matrix.col_indices().dtype == matrix.crow_indices().dtype == torch.int32
