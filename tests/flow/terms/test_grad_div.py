"""A grad-div parameter for each cell."""

from itertools import pairwise, product

import numpy as np
import pytest
import torch
from support import heated_layer, hits, simulate

import torchfem_bq as bq
from torchfem_bq.linalg import choice

LAW = "3*h^2*speed + h"


@pytest.mark.parametrize("method", [bq.TaylorHood(grad_div=LAW), bq.TaylorHood(grad_div=lambda h: 5 * h**3)])
def test_the_work_of_a_force_is_dissipated_with_each_cell_s_own_gamma(method):
    """(f, u) = nu |grad u|^2 + sum of gamma |div u|^2 over the cells, whose h and speed are found here."""
    viscosity = 0.01
    mesh = bq.box(3).mapped(["x*(1 + 2*x)/3", "y*(1 + y)/2"], order=1)
    fluid = bq.Fluid(viscosity, force=["20*y^2", "-x"], inertia=False)
    velocity = bq.solve_steady(bq.Flow(mesh, fluid, method=method), tolerance=1e-11).velocity

    even = np.linspace(0, 1, 4)
    nodes, weights = np.polynomial.legendre.leggauss(3)
    work = viscous = penalised = 0
    for corners in product(pairwise(even * (1 + 2 * even) / 3), pairwise(even * (1 + even) / 2)):
        sides = np.diff(corners).ravel()
        axes = [low + side * (nodes + 1) / 2 for (low, _), side in zip(corners, sides)]
        points = torch.tensor(list(product(*axes)))
        measure = torch.tensor(np.outer(weights, weights).ravel() * sides.prod() / 4)
        u = velocity(points)
        grad = velocity.gradient(points)
        h = np.hypot(*sides)
        gamma = 3 * h**2 * u.norm(dim=1).max() + h if method.grad_div == LAW else 5 * h**3
        work += measure @ (20 * points[:, 1] ** 2 * u[:, 0] - points[:, 0] * u[:, 1])
        viscous += viscosity * measure @ grad.square().sum((1, 2))
        penalised += gamma * measure @ (grad[:, 0, 0] + grad[:, 1, 1]).square()

    assert penalised > 0.01 * work
    assert float(penalised) == pytest.approx(float(work - viscous), rel=1e-6)


def test_passes_end_at_newton_s_step_with_a_gamma_for_each_cell(monkeypatch):
    flow, start = heated_layer(bq.box([4, 3], size=[1.5, 1], stretch=1), method=bq.TaylorHood(grad_div=LAW))
    by_newton = simulate(flow, start, step=0.5, end=1, scheme="coupled")
    monkeypatch.setitem(choice._LARGEST_COUPLED, 2, 0)
    by_passes = simulate(flow, start, step=0.5, end=1, scheme="coupled")
    for name in ("velocity", "pressure"):
        assert torch.allclose(getattr(by_passes, name).values, getattr(by_newton, name).values, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "degree"), [("pressure-correction", 2), ("explicit", 5)])
def test_a_law_in_h_is_replayed_as_the_number_that_it_gives_on_an_even_mesh(scheme, degree):
    def run(gamma):
        flow, start = heated_layer(bq.box(2), method=bq.TaylorHood(degree=degree, grad_div=gamma))
        simulation = bq.Simulation(flow, start, step=0.02, scheme=scheme, tolerance=1e-10)
        velocity = simulation.run(1.2).velocity.values
        assert hits(simulation, "_solved")
        return velocity

    assert torch.allclose(run("h^2 + 0*speed"), run(0.5), atol=1e-8)


@pytest.mark.parametrize(
    ("gamma", "cause"), [("-h", "method.grad_div must be finite and >= 0"), ("Auto", "method.grad_div"), ("x", "'x'")]
)
def test_a_bad_law_is_refused(gamma, cause):
    with pytest.raises(bq.InputError, match=cause):
        bq.Flow(bq.box(2), bq.Fluid(1), method=bq.TaylorHood(grad_div=gamma))


def test_in_a_case_a_parameter_named_h_hides_the_cell_s_diameter(tmp_path):
    def divergence(settings):
        settings |= {"n": 3, "ra": 1e4, "output.pictures": False}
        return bq.run_case("heated-cavity", settings, out=tmp_path, overwrite=True, quiet=True)["divergence_l2"]

    number = divergence({"method.grad_div": 50})
    assert divergence({"parameters.h": 0.5, "method.grad_div": "100*h"}) == pytest.approx(number)
    assert divergence({"method.grad_div": "100*h"}) != pytest.approx(number, rel=0.01)
