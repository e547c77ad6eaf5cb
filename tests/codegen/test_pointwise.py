"""Pointwise kernels against plain torch."""

import math

import pytest
import torch

from torchfem_bq.codegen.formula import Largest, Sums
from torchfem_bq.codegen.pointwise import pointwise, ratio, where_above


@pointwise
def everything(matrix, vector, weights, levels, factor):
    image = (matrix * vector[None]).sum(1) * factor
    mixed = sum(weight * level for weight, level in zip(weights, levels))
    kept = where_above(mixed, 0.1, abs(mixed).sqrt(), ratio(1 - mixed, factor))
    return image, kept, Sums(image * image, kept), Largest(-image, kept)


def arguments(rows, columns, dtype=torch.float64, factor=0.7):
    random = torch.Generator().manual_seed(columns)

    def noise(*shape):
        return torch.rand(shape, dtype=dtype, generator=random) - 0.5

    levels = noise(rows, columns + 3)[:, :columns], noise(columns), noise(rows, 1)
    return noise(2, 3, 1, columns), noise(3, rows, columns), (0.5, -2, 1.25), levels, torch.tensor(factor, dtype=dtype)


@pytest.mark.parametrize("shape", [(1, 1), (3, 7), (2, 16), (5, 37), (3, 40_001)])
@pytest.mark.parametrize(("dtype", "rounding"), [(torch.float64, 1e-11), (torch.float32, 1e-4)])
@pytest.mark.parametrize("threads", [1, 2])
def test_a_kernel_equals_its_function_whatever_is_left_of_the_last_vector(shape, dtype, rounding, threads, monkeypatch):
    given = arguments(*shape, dtype)
    expected = everything.in_torch(*given)
    monkeypatch.setattr(everything, "in_torch", None)
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        found = everything(*given)
    finally:
        torch.set_num_threads(before)
    for each, twin in zip(found, expected, strict=True):
        torch.testing.assert_close(each, twin, rtol=rounding, atol=rounding)


def test_a_ratio_by_zero_is_zero_and_a_nan_is_not_lost():
    given = arguments(2, 9, factor=0)
    assert everything(*given)[1].isfinite().all()
    given[1][1, 0, 8] = math.nan
    _, _, sums, largest = everything(*given)
    assert sums[0].isnan() and largest[0].isnan()


def test_autograd_and_strided_columns_are_left_to_torch():
    twice = pointwise(lambda x: Sums(x * x))
    x = torch.arange(6.0).view(2, 3).requires_grad_()
    assert torch.equal(torch.autograd.grad(twice(x)[0], x)[0], 2 * x)
    assert twice(x.detach().T).tolist() == [55]
