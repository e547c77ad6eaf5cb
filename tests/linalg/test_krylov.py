import math
from functools import partial

import pytest
import torch

from torchfem_bq.linalg.guess import History
from torchfem_bq.linalg.krylov import KrylovSystem, bicgstab, gmres

N = 120
UP = torch.diag(torch.ones(N - 1, dtype=torch.float64), 1)
SYMMETRIC = torch.diag(torch.linspace(2.05, 3, N, dtype=torch.float64)) - UP - UP.T
RHS = torch.sin(torch.arange(N, dtype=torch.float64) ** 2)[None]


def system(matrix, asynchronous=False):
    return KrylovSystem(lambda x: x @ matrix.T, lambda r: r / 2, asynchronous=asynchronous)


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize(("method", "skew"), [(bicgstab, 0.5), (partial(gmres, restart=10), 2)])
def test_each_method_finds_the_direct_solution(method, skew, asynchronous):
    matrix = SYMMETRIC + skew * (UP - UP.T)
    result = method(system(matrix, asynchronous), RHS, 1e-11)
    assert result.converged
    assert torch.allclose(result.solution[0], torch.linalg.solve(matrix, RHS[0]), atol=1e-9)


@pytest.mark.parametrize("method", [bicgstab, gmres])
def test_a_solution_reached_between_two_checks_is_kept(method):
    unit = torch.eye(N, dtype=torch.float64)
    assert torch.allclose(method(system(2 * unit, asynchronous=True), unit[:1], 1e-12).solution, unit[:1] / 2)
    assert not method(system(unit), 0 * RHS, 1e-12).solution.any()


@pytest.mark.parametrize("method", [bicgstab, gmres])
@pytest.mark.parametrize("matrix", [torch.diag((torch.arange(N) > 40).double()), math.nan * SYMMETRIC])
def test_an_unsolvable_system_ends_and_says_so(method, matrix):
    assert not method(system(matrix), RHS, 1e-8, patience=50).converged


def test_the_first_guess_is_exact_when_the_solution_is_in_the_span_of_earlier_ones():
    def solution(t):
        return math.cos(t) * RHS + math.exp(t) * RHS**2 + t**2 * RHS**3

    history = History(depth=5, dtype=torch.float64)
    for t in (0.0, 0.1, 0.25, 0.3, 0.4, 0.55, 0.6):
        history = history.after(solution(t))
    guess, residual = history.guess(system(SYMMETRIC), solution(1.0) @ SYMMETRIC)
    assert len(history.changes) == 4
    assert torch.allclose(guess, solution(1.0), atol=1e-7) and residual.norm() < 1e-6
