"""What keeps the solves of a step cheap and sure: preconditioners that fit, fallbacks, and a line search."""

import math

import pytest
import torch
from support import heated_layer, simulate

import torchfem_bq as bq
from torchfem_bq.kernels.choice import Kernels
from torchfem_bq.linalg import choice
from torchfem_bq.linalg.krylov import Result
from torchfem_bq.solvers.transient.splitting import preconditioning, transport
from torchfem_bq.solvers.transient.splitting.passes import Passes
from torchfem_bq.solvers.transient.splitting.pressure import PressureSolver

COLD = {"left": bq.Wall(temperature=0)}


def iterations(flow, start, name, steps, **options):
    """Those of one field's solve in each step of length 0.1."""
    options = {"scheme": "pressure-correction", "kernels": "torch", "step": 0.1} | options
    simulation = bq.Simulation(flow, start, **options)
    counts = []
    simulation.every(None, lambda state: counts.append(simulation.iterations[name]))
    simulation.run(steps * 0.1)
    return counts


def test_stiff_diffusion_in_a_box_takes_the_explicit_scheme_one_iteration():
    flow = bq.Flow(bq.box(6, stretch=1), bq.Fluid(1, 1, heat_source="x*y"), COLD, bq.TaylorHood(degree=4))
    assert iterations(flow, flow.state(temperature=0), "temperature", 3, scheme="explicit")[-1] == 1


def test_the_explicit_scheme_settles_on_a_thermostat_that_whole_newton_steps_would_jump_across():
    flow = bq.Flow(bq.box(1), bq.Fluid(1, 1, heat_source="1 - 2*tanh(50*T)"), method=bq.TaylorHood(degree=3))
    state = bq.Simulation(flow, flow.state(temperature=0.5), scheme="explicit", step=0.1, kernels="torch").run(3)
    assert float(state.temperature([0.5, 0.5])) == pytest.approx(math.atanh(0.5) / 50, rel=1e-5)


def test_the_preconditioner_follows_a_drag_that_changes_sides():
    fluid = bq.Fluid(1e-3, force=["y*cos(9*t)", 0], darcy="1e3*(1 + tanh(1e4*(x - 0.5)*(0.35 - t)))")
    counts = iterations(bq.Flow(bq.box(4), fluid), None, "velocity", 5)
    assert max(counts[3:]) < 2 * max(counts[:3])


def test_the_preconditioner_catches_up_in_the_end_with_a_diffusivity_that_changes_sides(monkeypatch):
    monkeypatch.setattr(preconditioning, "_LIFE", 4)
    fluid = bq.Fluid(1, "0.01*exp(4*cos(pi*x)*tanh(1e3*(t - 0.35)))", heat_source="sin(9*t*x)")
    flow = bq.Flow(bq.box([8, 1]), fluid, COLD)
    counts = iterations(flow, flow.state(temperature=0), "temperature", 8)
    assert counts[-1] < 0.3 * counts[3]


def test_a_method_that_has_stalled_is_not_tried_again_in_the_next_steps(monkeypatch):
    tried = []
    monkeypatch.setattr(
        transport, "bicgstab", lambda system, rhs, goal, limit: tried.append(goal) or Result(0 * rhs, 7, False)
    )
    iterations(*heated_layer(), "velocity", 6)
    assert len(tried) == 2  # once for each equation


def test_earlier_solutions_give_a_first_guess_that_saves_iterations(monkeypatch):
    def total():
        layer = heated_layer(bq.box([12, 8], size=[1.5, 1]), method=bq.TaylorHood(grad_div=1))
        return sum(iterations(*layer, "velocity", 20, tolerance=1e-8)[10:])

    usual = total()
    monkeypatch.setattr(transport, "_DEPTH", 2)
    assert usual < 0.9 * total()


@pytest.mark.parametrize("scheme", ["pressure-correction", "explicit"])
def test_a_disturbance_far_below_the_tolerance_fades_at_its_own_rate(scheme):
    walls = COLD | {"right": bq.Wall(temperature=1)}
    flow = bq.Flow(bq.box([8, 2]), bq.Fluid(1, 1), walls, bq.TaylorHood(degree=3))
    start = flow.state(temperature="x + 1e-7*sin(pi*x)")
    state = simulate(flow, start, scheme=scheme, step=0.005, end=0.1, tolerance=1e-4)
    left = float(state.temperature([0.5, 0.5])) - 0.5
    assert left == pytest.approx(1e-7 * math.exp(-0.1 * math.pi**2), rel=0.01)


def test_a_divergence_far_below_the_tolerance_does_not_build_up():
    profile = ["4*y*(1 - y)", 0]
    mesh = bq.box([4, 2]).mapped(["x + 0.1*sin(pi*x)*sin(pi*y)", "y"])
    walls = dict.fromkeys(["left", "right"], bq.Wall(velocity=profile))
    flow = bq.Flow(mesh, bq.Fluid(0.01, force=["0.08 + 1e-6*x*t", 0]), walls, bq.TaylorHood(degree=4))
    state = simulate(flow, flow.state(velocity=profile), scheme="explicit", step=0.01, end=0.3, tolerance=1e-3)
    assert bq.errors(state, velocity=profile)["velocity_l2"] < 1e-10


def reacting(rate, diffusivity=0.1):
    scalars = {
        "a": bq.Scalar(diffusivity, source=f"{rate}*(b - 3*a)"),
        "b": bq.Scalar(diffusivity, source=f"{rate}*(3*a - b)"),
    }
    return bq.Flow(bq.box([4, 1]), bq.Fluid(1), scalars=scalars)


@pytest.mark.parametrize("scheme", ["pressure-correction", "explicit"])
def test_scalars_within_rounding_of_their_equilibrium_stay_there(scheme):
    flow = reacting(10)
    state = simulate(flow, flow.state(scalars={"a": "0.1 + 1e-13*x", "b": 0.3}), scheme=scheme, step=0.01, end=0.03)
    assert float(state.scalars["a"]([0.5, 0.5])) == pytest.approx(0.1, abs=1e-12)


@pytest.fixture
def by_passes(monkeypatch):
    """Coupled steps are taken as on a problem that is too large to factorise."""
    monkeypatch.setitem(choice._LARGEST_COUPLED, 2, 0)


def test_sources_that_have_all_but_vanished_at_an_equilibrium_do_not_count_as_mismatched(by_passes, monkeypatch):
    mismatches = []
    mismatch = Passes._mismatch
    monkeypatch.setattr(Passes, "_mismatch", lambda self: mismatches.append(mismatch(self)) or mismatches[-1])
    flow = reacting(1, diffusivity=1e-12)
    start = flow.state(scalars={"a": "1 + x", "b": "3 + 3*x + 1e-9"})
    simulate(flow, start, step=0.01, end=0.01, tolerance=1e-6)
    assert mismatches[0] < 1e-4


def test_passes_converge_on_the_wind_where_no_pressure_shows_its_error(by_passes):
    """One implicit Euler step from rest solves u + 30 u^2 = 1."""
    flow = bq.Flow(bq.box(2, periodic=["x", "y"]), bq.Fluid(1, forchheimer=30, force=[1, 0]))
    state = simulate(flow, scheme="coupled", step=1, end=1, tolerance=1e-6)
    assert float(state.velocity([0.5, 0.5])[0]) == pytest.approx(1 / 6, rel=1e-4)


def test_accelerated_passes_converge_in_a_step_too_long_for_plain_ones(by_passes):
    layer = heated_layer(method=bq.TaylorHood())
    found = simulate(*layer, scheme="coupled", step=3, end=3, tolerance=1e-6).velocity.values
    choice._LARGEST_COUPLED[2] = math.inf
    assert torch.allclose(found, simulate(*layer, scheme="coupled", step=3, end=3).velocity.values, atol=1e-5)


@pytest.mark.parametrize(("cells", "iterated"), [(4, False), pytest.param(23, True, marks=pytest.mark.slow)])
def test_the_pressure_of_a_large_mesh_in_3d_is_not_factorised(cells, iterated):
    model = bq.Flow(bq.box([cells] * 3).mapped(["x + 0.1*y*z", "y + 0.1*x*z", "z + 0.1*x*y"]), bq.Fluid(1))._model
    solver = PressureSolver(model, 1e-6, Kernels(model.momentum, "fused"))
    solver.poisson(model.continuity.space.points[:1].sin())
    assert ("pressure" in solver.iterations) == iterated
