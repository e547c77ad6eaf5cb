"""Dense products, against NumPy's."""

import pytest
import scipy.sparse
import torch
from support import threads

from torchfem_bq.codegen.products import product
from torchfem_bq.linalg.sparse import sparse_map


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rows, depth, columns", [(1, 1, 1), (4, 4, 1001), (7, 5, 3), (13, 29, 17), (131, 67, 75)])
def test_it_is_the_product_for_any_sizes_and_strides(rows, depth, columns, dtype):
    """Small whole numbers make every sum exact."""
    generator = torch.Generator().manual_seed(0)
    first, second = (torch.randint(-9, 9, (3, depth, size), generator=generator).to(dtype) for size in (rows, columns))
    pairs = [(first.mT, second), (first[0].T, second), (first.mT, second[1]), (first[0].T.contiguous(), second[2])]
    pairs.append((second[0].T, first[0].T.contiguous().T))
    for count in (1, 3):
        with threads(count):
            for a, b in pairs:
                assert (product(a, b).numpy() == a.numpy() @ b.numpy()).all()


def test_autograd_can_follow_it():
    first = torch.ones(2, 3, requires_grad=True)
    product(first, torch.arange(12.0).view(3, 4)).sum().backward()
    assert first.grad.tolist() == [[6, 22, 38]] * 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(1, 1), (7, 40), (3001, 900)])
def test_a_sparse_product_equals_scipy_s_with_empty_rows_too(shape, dtype):
    matrix = scipy.sparse.random_array(shape, density=0.03, rng=0, format="csr")
    x = torch.linspace(-1, 2, 2 * shape[1], dtype=dtype)[None, ::2]
    with threads(3):
        found = sparse_map(matrix, x)(x)
    torch.testing.assert_close(found[0], x.new_tensor(matrix @ x[0].numpy()))
