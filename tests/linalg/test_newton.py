"""Newton's method with each kind of damping, on equations whose roots are known."""

import math

import pytest
import torch

from torchfem_bq.base.exceptions import InputError, SolveError
from torchfem_bq.linalg.krylov import KrylovSystem, gmres
from torchfem_bq.linalg.newton import line_search, monotonic_step, newton

DAMPINGS = pytest.mark.parametrize("damped", [line_search, monotonic_step])


class Equations:
    """A problem for either damping. Its Jacobian is never a matrix, but a derivative along a direction."""

    def __init__(self, function, keeps_jacobian=False):
        self.residual = function
        self.keeps_jacobian = keeps_jacobian
        self.points = []

    def linearise(self, x):
        self.points.append(x)

    def solve(self, x, residual):
        def derivative(direction):
            return torch.autograd.functional.jvp(self.residual, self.points[-1], direction)[1]

        return gmres(KrylovSystem(derivative, torch.clone), -residual, 1e-13 * residual.norm()).solution

    def dot(self, change, residual):
        return float((change * residual).sum())

    def error(self, x, change, residual):
        return float(change.norm())

    def norm_at(self, x):
        return lambda change: float(change.norm())

    def significant(self, x, residual, change):
        return change

    def improved(self, start, trial, size):
        return None


def at(*values):
    return torch.tensor([values], dtype=torch.float64)


def test_the_errors_are_those_of_heron_s_iterates():
    iterates = []
    last = newton(Equations(lambda x: x**2 - 2), at(1.5), 1e-9, line_search, report=iterates.append)
    errors = [each.error for each in iterates]
    assert errors == pytest.approx([1 / 12, 1 / 408, 1 / 470832, 0], abs=1e-11)
    assert float(last.x) == pytest.approx(math.sqrt(2), abs=1e-14)


@DAMPINGS
def test_bratu_s_problem_has_its_known_peak(damped):
    def residual(u):
        padded = torch.nn.functional.pad(u, (1, 1))
        return -padded.diff(n=2) * 40**2 - u.exp()

    last = newton(Equations(residual), at(*[0] * 39), 1e-10, damped)
    assert last.error <= 1e-10
    assert float(last.x.max()) == pytest.approx(2 * math.log(math.cosh(1.5171646 / 4)), rel=1e-4)


@DAMPINGS
def test_damping_reaches_a_root_from_which_whole_steps_fly_off(damped):
    last = newton(Equations(lambda x: torch.atan(x - 1)), at(5), 1e-10, damped, limit=10)
    assert float(last.x) == pytest.approx(1, abs=1e-10)


def test_a_line_search_gets_through_a_steep_front_in_few_iterations():
    last = newton(Equations(lambda x: x + 100 * torch.tanh(100 * x)), at(3), 1e-10, line_search, limit=8)
    assert last.error <= 1e-10 and abs(last.x) < 1e-10


def test_a_line_search_comes_back_into_the_range_of_the_data():
    def residual(x):
        if x <= 0:
            raise InputError("x must be positive")
        return x.log()

    assert float(newton(Equations(residual), at(20), 1e-10, line_search).x) == pytest.approx(1)


def test_a_line_search_that_finds_no_place_in_range_says_why():
    def residual(x):
        if x < 0:
            raise InputError("x must not be negative")
        return x + 1

    with pytest.raises(InputError, match="negative"):
        newton(Equations(residual), at(0), 1e-10, line_search)


def test_equations_without_a_root_fail():
    with pytest.raises(SolveError, match="does not converge"):
        newton(Equations(lambda x: x**2 + 1), at(0.7), 1e-10, monotonic_step)
    assert newton(Equations(torch.exp), at(0), 1e-10, line_search, limit=7).error == pytest.approx(1)


@pytest.mark.parametrize(("start", "jacobians"), [(1.42, 1), (30, 5)])
def test_a_jacobian_is_kept_only_while_it_converges_fast(start, jacobians):
    equations = Equations(lambda x: x**2 - 2, keeps_jacobian=True)
    last = newton(equations, at(start), 1e-10, monotonic_step, limit=20)
    assert float(last.x) == pytest.approx(math.sqrt(2), abs=1e-10)
    assert len(equations.points) == pytest.approx(jacobians, rel=0.5)


def test_a_step_by_a_misleading_old_jacobian_is_taken_back():
    equations = Equations(lambda x: x**2 - 2, keeps_jacobian=True)
    equations.linearise(at(-0.1))
    last = newton(equations, at(1), 1e-10, monotonic_step, kept=True)
    assert float(equations.points[1]) == 1 and float(last.x) == pytest.approx(math.sqrt(2))
