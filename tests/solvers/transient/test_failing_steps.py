"""What error control does where a scheme crawls, fails, or cannot reach its tolerance at any length."""

import math
from dataclasses import replace

import pytest
import torch
from support import run_fault

import torchfem_bq as bq
from torchfem_bq.solvers.transient.explicit.scheme import ExplicitScheme
from torchfem_bq.solvers.transient.stepper import Stepper


@pytest.mark.slow
def test_auto_leaves_explicit_steps_that_a_porous_bed_makes_crawl(tmp_path):
    automatic = run_fault("auto_crawls", tmp_path)
    coupled = run_fault("auto_crawls", tmp_path, {"time.scheme": "coupled"})
    assert automatic["steps"] < 1.5 * coupled["steps"]
    assert automatic["rms_velocity"] == pytest.approx(coupled["rms_velocity"], rel=1e-3)


@pytest.mark.slow
def test_auto_leaves_explicit_steps_that_viscosity_holds_back():
    lid = {"top": bq.Wall(velocity=["16*sin(t)*x^2*(1 - x)^2", 0])}
    flow = bq.Flow(bq.box(3), bq.Fluid(1), lid, bq.TaylorHood(degree=5))
    automatic, coupled = (bq.Simulation(flow, scheme=scheme) for scheme in ("auto", "coupled"))
    assert float(bq.rms_velocity(automatic.run(10))) == pytest.approx(float(bq.rms_velocity(coupled.run(10))), rel=1e-3)
    assert automatic.steps < 1.5 * coupled.steps


def cooling(**options):
    """A mode that fades as exp(-pi^2 t)."""
    flow = bq.Flow(bq.box([3, 2]), bq.Fluid(1, 1), method=bq.TaylorHood(degree=4))
    return bq.Simulation(flow, flow.state(temperature="cos(pi*x)"), kernels="torch", **options)


def test_auto_goes_on_implicitly_when_the_explicit_scheme_fails(monkeypatch):
    def stall(*arguments):
        raise bq.SolveError("stalled")

    simulation = cooling()
    simulation.run(0.01)
    monkeypatch.setattr(ExplicitScheme, "replay", stall)
    assert float(simulation.run(0.1).temperature([0, 0.5])) == pytest.approx(math.exp(-0.1 * math.pi**2), rel=2e-3)


@pytest.mark.parametrize("scheme", ["explicit", "pressure-correction", "coupled"])
def test_a_step_whose_error_is_gross_at_every_length_fails(scheme, monkeypatch):
    """A scheme that is unstable at any step stands for a wrong term."""
    attempt = Stepper.attempt

    def unstable(*arguments):
        step = attempt(*arguments)
        growth = 1 + 1e9 * (step.level.time - simulation.state.time)
        scalars = {"temperature": growth * step.level.scalars["temperature"]}
        return replace(step, level=replace(step.level, scalars=scalars))

    simulation = cooling(scheme=scheme)
    simulation.run(0.01)
    monkeypatch.setattr(Stepper, "attempt", unstable)
    with pytest.raises(bq.SolveError, match="its error in the temperature"):
        simulation.run(0.02)
    assert simulation.state.time == 0.01


@pytest.mark.parametrize(
    "scheme",
    [
        "explicit",
        pytest.param("pressure-correction", marks=pytest.mark.slow),
        pytest.param("coupled", marks=pytest.mark.slow),
    ],
)
def test_a_lid_that_a_callback_switches_is_a_jump_and_no_failure(scheme):
    def run(speed, callback=None):
        lid = {"top": bq.Wall(velocity=speed)}
        simulation = bq.Simulation(bq.Flow(bq.box(3), bq.Fluid(0.1), lid), scheme=scheme, kernels="torch")
        if callback:
            simulation.every(0.25, callback)
        return float(bq.rms_velocity(simulation.run(1)))

    on = torch.zeros((), dtype=torch.float64)
    found = run(lambda x: [(0.1 + on) * 4 * x * (1 - x), 0], lambda state: on.copy_(1 - on * (state.time < 0.9)))
    assert found == pytest.approx(run(["(0.1 + (0.25 < t < 0.5 or t > 0.75))*4*x*(1 - x)", 0]), rel=3e-3)


@pytest.mark.parametrize("scheme", ["explicit", pytest.param("auto", marks=pytest.mark.slow)])
def test_a_lid_that_is_faster_after_a_checkpoint_is_a_jump_and_no_failure(scheme, tmp_path):
    def cavity(speed):
        lid = {"top": bq.Wall(velocity=[f"{speed}*4*x*(1 - x)", 0])}
        return bq.Simulation(bq.Flow(bq.box(2), bq.Fluid(0.1), lid), scheme=scheme, kernels="torch")

    slow, fast, switched = cavity(0.1), cavity(1), cavity("where(t > 0.1, 1, 0.1)")
    slow.run(0.1)
    bq.save_checkpoint(slow, tmp_path / "saved")
    bq.restore_checkpoint(fast, tmp_path / "saved")
    assert float(bq.rms_velocity(fast.run(0.2))) == pytest.approx(float(bq.rms_velocity(switched.run(0.2))), rel=3e-3)


def test_a_scalar_that_appears_from_nothing_does_not_fail():
    """Its source is switched on when the temperature passes 1, at t = 1."""
    smoke = bq.Scalar(1, source="where(T > 1, 1, 0)")
    flow = bq.Flow(bq.box(1), bq.Fluid(1, 1, heat_source=1), scalars={"smoke": smoke})
    state = bq.Simulation(flow, kernels="torch").run(2)
    assert float(state.scalars["smoke"]([0.5, 0.5])) == pytest.approx(1, rel=0.01)


@pytest.mark.slow
def test_a_temperature_that_blows_up_fails_at_that_time():
    flow = bq.Flow(bq.box(1), bq.Fluid(1, 1, heat_source="T^2"))
    simulation = bq.Simulation(flow, flow.state(temperature=1), kernels="torch", time_tolerance=0.02)
    with pytest.raises(bq.SolveError):
        simulation.run(2)
    assert simulation.state.time == pytest.approx(1, abs=0.05)


def test_fixed_steps_that_are_unstable_fail_before_the_velocity_overflows():
    lid = {"top": bq.Wall(velocity=["16*sin(t)*x^2*(1 - x)^2", 0])}
    flow = bq.Flow(bq.box(3), bq.Fluid(0.01), lid, bq.TaylorHood(degree=3))
    with pytest.raises(bq.SolveError, match="the velocity has blown up"):
        bq.Simulation(flow, step=1, scheme="explicit", kernels="torch").run(15)


def test_a_step_whose_solves_fail_is_tried_again_shorter_but_not_for_ever(monkeypatch):
    attempt = Stepper.attempt
    failures = []

    def fragile(stepper, time, *others):
        if time - stepper.newest.time > longest:
            failures.append(time)
            assert len(failures) < 100
            raise bq.SolveError("stalled")
        return attempt(stepper, time, *others)

    monkeypatch.setattr(Stepper, "attempt", fragile)
    simulation = cooling(scheme="pressure-correction")
    longest = 1e-3
    assert float(simulation.run(0.02).temperature([0, 0.5])) == pytest.approx(math.exp(-0.02 * math.pi**2), rel=2e-3)
    assert failures
    longest = 0
    with pytest.raises(bq.SolveError, match="stalled"):
        simulation.run(1)
