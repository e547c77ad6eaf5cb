import pytest
import torch

from torchfem_bq.linalg.products import weighted_products


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_weighted_products_equal_those_of_torch(dtype):
    a, b = torch.rand(2, 3, 1001, dtype=dtype, generator=torch.Generator().manual_seed(0))
    weights = (torch.arange(1001) % 3 > 0).to(dtype)
    expected = torch.stack([(a * b * weights).sum(), (b * b * weights).sum()])
    assert torch.allclose(weighted_products([(a, b), (b, b)], weights), expected, rtol=50 * torch.finfo(dtype).eps)
