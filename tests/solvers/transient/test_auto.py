"""What the time scheme "auto" chooses: enough passes to be accurate, and no more work than that needs."""

import math

import pytest
from support import simulate

import torchfem_bq as bq
from torchfem_bq.solvers.transient.splitting.passes import Passes


@pytest.fixture
def passes(monkeypatch):
    """It gains an entry with each pass of the pressure correction."""
    taken = []
    take = Passes.take
    monkeypatch.setattr(Passes, "take", lambda self: taken.append(take(self)))
    return taken


def speed(flow, start=None, **options):
    return float(bq.rms_velocity(simulate(flow, start, tolerance=1e-6, **options)))


def swaying_lid():
    return bq.Flow(bq.box(3), bq.Fluid(0.05), {"top": bq.Wall(velocity=["16*sin(t)*x^2*(1 - x)^2", 0])})


def test_a_smooth_flow_takes_one_pass_in_a_step(passes):
    walls = {"left": bq.Wall(temperature=0.5), "right": bq.Wall(temperature=-0.5)}
    flow = bq.Flow(bq.box(2, stretch=1), bq.Fluid.free_fall(1e4, 0.71), walls)
    speed(flow, flow.state(temperature="0.5 - x"), step=0.1, end=3)
    assert 30 <= len(passes) < 40


def test_long_steps_take_passes_until_they_are_near_the_coupled_ones():
    flow = swaying_lid()
    automatic, split, coupled = (
        speed(flow, step=0.2, end=6, scheme=scheme) for scheme in ("auto", "pressure-correction", "coupled")
    )
    assert split != pytest.approx(coupled, rel=0.05)
    assert automatic == pytest.approx(coupled, rel=0.015)


def test_a_buoyancy_that_extrapolation_misses_takes_more_passes():
    flow = bq.Flow(bq.box(2), bq.Fluid(0.01, 0.01, buoyancy="up"), {"left": bq.Wall(temperature="sin(t)")})
    automatic, split, coupled = (
        speed(flow, step=0.5, end=10, scheme=scheme) for scheme in ("auto", "pressure-correction", "coupled")
    )
    assert abs(automatic - coupled) < 0.7 * abs(split - coupled)


@pytest.mark.slow
def test_under_error_control_the_error_of_splitting_is_within_the_tolerance():
    automatic, coupled = (speed(swaying_lid(), end=6, scheme=scheme) for scheme in ("auto", "coupled"))
    assert automatic == pytest.approx(coupled, rel=3e-3)


def test_a_small_channel_that_needs_many_passes_is_coupled_and_keeps_its_mass(passes):
    walls = {"left": bq.Wall(velocity=["6*y*(1 - y)*(1 + sin(t)/2)", 0]), "right": bq.Outflow()}
    flow = bq.Flow(bq.box([6, 2], size=[10, 1]), bq.Fluid(0.01), walls)
    state = simulate(flow, step=0.1, end=2, tolerance=1e-6)
    assert abs(bq.balance(state)["mass"]) < 1e-4
    assert len(passes) < 10


def test_scalars_that_turn_into_each_other_keep_their_sum_in_long_steps():
    scalars = {"a": bq.Scalar(0.01, source="10*(b - a)"), "b": bq.Scalar(0.01, source="10*(a - b)")}
    flow = bq.Flow(bq.box(1), bq.Fluid(1), scalars=scalars)
    state = simulate(flow, flow.state(scalars={"a": 1, "b": 0}), step=0.01, end=0.1, tolerance=1e-6)
    a, b = (float(state.scalars[name]([0.5, 0.5])) for name in "ab")
    assert a + b == pytest.approx(1, abs=1e-4)
    assert a - b == pytest.approx(math.exp(-2), rel=0.02)


def test_a_flow_that_hardly_changes_is_not_held_to_the_cfl_limit_of_explicit_steps():
    walls = {"top": bq.Wall(velocity=[1, 0])}
    flow = bq.Flow(bq.box(2, periodic=["x"]), bq.Fluid(0.05), walls, bq.TaylorHood(degree=4))
    simulation = bq.Simulation(flow, flow.state(velocity=["y + 0.1*sin(pi*y)", 0]), kernels="torch")
    assert bq.errors(simulation.run(50), velocity=["y", 0])["velocity_l2"] < 1e-5
    assert simulation.steps < 180
