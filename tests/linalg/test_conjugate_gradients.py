"""Conjugate gradients and the conserving shift, on second differences whose matrix can be inverted directly."""

import math

import pytest
import torch

from torchfem_bq.linalg.conjugate_gradients import SymmetricSystem, conjugate_gradients
from torchfem_bq.linalg.deflation import conserving_shift
from torchfem_bq.parallel.index_map import IndexMap, euclidean

N = 120
UP = torch.diag(torch.ones(N - 1, dtype=torch.float64), 1)
DIFFERENCES = 2 * torch.eye(N, dtype=torch.float64) - UP - UP.T
MASS = torch.linspace(0.1, 2, N, dtype=torch.float64)[None]
MATRIX = DIFFERENCES + 0.5 * torch.diag(MASS[0])
LOAD = torch.sin(torch.arange(N, dtype=torch.float64) ** 2)[None]
SOLUTION = torch.linalg.solve(MATRIX, LOAD[0])[None]


def system(matrix, **options):
    return SymmetricSystem(lambda x: x @ matrix, IndexMap.serial(N, LOAD.device), **options)


def diffusion(jacobi=None):
    return system(DIFFERENCES, factor=0.5, diagonal=MASS, jacobi=1 / (2 + 0.5 * MASS) if jacobi is None else jacobi)


@pytest.mark.parametrize(
    "each",
    [system(MATRIX), system(MATRIX, precondition=lambda r: r / MASS, asynchronous=True), diffusion()],
    ids=["plain", "preconditioned", "shifted"],
)
def test_it_finds_the_direct_solution(each):
    result = each.solve(LOAD, 1e-12)
    assert result.converged
    assert torch.allclose(result.solution, SOLUTION, atol=1e-10, rtol=0)
    assert torch.allclose(each(SOLUTION), LOAD, atol=1e-12, rtol=0)


def test_it_takes_one_iteration_for_each_distinct_eigenvalue():
    matrix = torch.diag(1.0 + torch.arange(N, dtype=torch.float64) % 4)
    assert system(matrix).solve(LOAD, 1e-10).iterations == 4


def test_an_exact_preconditioner_is_applied_once():
    calls = []
    result = system(MATRIX, precondition=lambda r: calls.append(r) or r @ MATRIX.inverse()).solve(LOAD, 1e-10)
    assert result.converged and len(calls) == 1


def test_a_guess_that_meets_the_tolerance_still_gains_as_much_as_is_asked():
    guess = SOLUTION + 1e-8 * LOAD
    residual = guess @ MATRIX - LOAD
    assert conjugate_gradients(diffusion(), guess, residual, 1e-4).iterations == 0
    result = conjugate_gradients(diffusion(), guess, residual, 1e-4, least_gain=0.01)
    assert 0.001 < (result.solution @ MATRIX - LOAD).norm() / residual.norm() < 0.013


def test_held_rows_keep_their_values_and_get_their_reactions():
    free = (torch.arange(N) % 10 > 0)[None]
    guess = torch.where(free, 0, SOLUTION)
    load = torch.where(free, LOAD, 0)
    result = conjugate_gradients(diffusion(free / (2 + 0.5 * MASS)), guess, guess @ MATRIX - load, 1e-12)
    assert torch.allclose(result.solution, SOLUTION, atol=1e-10, rtol=0)
    assert torch.allclose(result.residual, LOAD - load, atol=1e-10, rtol=0)


def test_a_solution_reached_between_two_looks_is_kept():
    unit = torch.eye(N, dtype=torch.float64)
    assert torch.allclose(system(2 * unit, asynchronous=True).solve(unit[:1], 1e-12).solution, unit[:1] / 2)
    assert not system(unit).solve(0 * LOAD, 1e-12).solution.any()


@pytest.mark.parametrize("matrix", [torch.diag((torch.arange(N) > 40).double()), math.nan * MATRIX])
def test_an_unsolvable_system_ends_and_says_so(matrix):
    assert not system(matrix).solve(LOAD, 1e-8, patience=50).converged


def test_the_conserving_shift_is_uniform_and_leaves_a_true_residual_of_sum_zero():
    one = torch.ones_like(LOAD)
    x, residual = conserving_shift(euclidean, one, diffusion()(one), MASS, MASS @ MATRIX - LOAD)
    shift = float((LOAD.sum() - (MASS @ MATRIX).sum()) / MATRIX.sum())
    assert torch.allclose(x, MASS + shift)
    assert torch.allclose(residual, x @ MATRIX - LOAD) and abs(residual.sum()) < 1e-11
