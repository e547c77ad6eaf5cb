"""The kernel of a pointwise function's gradient, against autograd on the function itself."""

import pytest
import torch
from support_replay import noise

from torchfem_bq.base.context import set_to
from torchfem_bq.codegen.arithmetic import stack, where
from torchfem_bq.codegen.formula import Largest, Sums
from torchfem_bq.codegen.pointwise import pointwise
from torchfem_bq.codegen.trust import FUSING, REVERSING
from torchfem_bq.expressions.formula import FUNCTIONS, Formula

pytestmark = pytest.mark.filterwarnings("error::torchfem_bq.Notice")


def gradients(function, arguments, reversing, used=slice(None), twice=False):
    variables = [each for each in arguments if isinstance(each, torch.Tensor) and each.requires_grad]
    with set_to(REVERSING, reversing), set_to(FUSING, True):
        results = function(*arguments)
        results = (results if isinstance(results, list) else [results])[used]
        assert all(("Followed" in each.grad_fn.name()) == reversing for each in results)
        work = sum((each * noise(*each.shape, seed=k).to(each.device)).sum() for k, each in enumerate(results))
        found = torch.autograd.grad(work, variables, create_graph=twice, materialize_grads=True)
        if twice:
            found = torch.autograd.grad(sum(each.square().sum() for each in found), variables, materialize_grads=True)
    return [each.cpu() for each in found]


def assert_agrees(function, *arguments, **options):
    found, expected = (gradients(function, arguments, reversing, **options) for reversing in (True, False))
    torch.testing.assert_close(found, expected, rtol=1e-11, atol=1e-12)


def test_every_function_and_operator_of_a_formula():
    calls = {1: "{}(a*b)", 2: "{}(a, b)", 3: "{}(a > b, a*b, b)", None: "{}(a, b, 0.5)"}
    texts = [calls[count].format(name) for name, (_, count) in FUNCTIONS.items() if name != "acosh"]
    texts += ["acosh(1 + a)", "a^b", "2^a", "a^2.5", "a^3", "3/a - b/a/2", "(5*a) % b", "-a", "abs(a - b)"]
    formulas = [Formula(text, "ab") for text in texts]
    a, b = (noise(3, 21, seed=seed).sigmoid().requires_grad_() for seed in (1, 2))
    assert_agrees(pointwise(lambda a, b: stack([formula(a=a, b=b) for formula in formulas])), a, b)


def test_kinks_have_the_slopes_that_torch_gives_them():
    formulas = [Formula(text, "ab") for text in ("abs(a)", "max(a, b)", "min(a, 0)", "a^2.5", "(b + 1)^a", "a^b")]
    a, b = (torch.zeros(1, 3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    assert_agrees(pointwise(lambda a, b: stack([formula(a=a, b=b) for formula in formulas[:-1]])), a, b)


@pointwise
def mixed(matrix, vector, by_row, by_column, uniform, unused, number):
    image = (matrix * vector).sum(1) * by_row + uniform[0] * by_column * number
    return image, Sums(image * image, where(image, ">", 0.0, uniform[1] * image, 1.0)), Largest(image)


def of_mixed(device="cpu"):
    shapes = (2, 3, 5, 19), (3, 5, 19), (5, 1), (19,), (2, 1, 1), (5, 19)
    return [*(noise(*shape, seed=k).to(device).requires_grad_() for k, shape in enumerate(shapes)), 0.7]


@pytest.mark.parametrize("used", [slice(1), slice(1, 2), slice(2), slice(3)])
@pytest.mark.parametrize("twice", [False, True])
def test_broadcasts_sums_maxima_and_second_derivatives(used, twice):
    assert_agrees(mixed, *of_mixed(), used=used, twice=twice)


def test_a_tensor_that_is_given_twice():
    x = noise(4, 9).requires_grad_()
    assert_agrees(pointwise(lambda a, b: a * a * b), x, x)


def test_on_a_gpu(gpu):
    assert_agrees(mixed, *of_mixed("gpu"), used=slice(2))
