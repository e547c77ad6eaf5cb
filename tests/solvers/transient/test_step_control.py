"""Steps under error control, and adaptive steps under data that change."""

import math

import numpy as np
import pytest
import torch

import torchfem_bq as bq


def porous_box(force, **options):
    """A uniform flow with du/dt = force - u, which has no error in space."""
    flow = bq.Flow(bq.box(2, periodic=["x", "y"]), bq.Fluid(1e-3, darcy=1, force=[force, 0]))
    return bq.Simulation(flow, kernels="torch", **options)


def speed(state):
    return float(state.velocity([0.5, 0.5])[0])


@pytest.mark.parametrize("tolerance", [1e-2, None, 1e-4])
@pytest.mark.slow
def test_the_error_of_a_run_is_below_its_tolerance(tolerance):
    simulation = porous_box("sin(t)", time_tolerance=tolerance)
    errors = []
    simulation.every(
        None, lambda s: errors.append(speed(s) - (math.sin(s.time) - math.cos(s.time) + math.exp(-s.time)) / 2)
    )
    simulation.run(8)
    limit = tolerance or 1e-3
    assert limit / 30 < max(map(abs, errors)) < limit
    assert simulation.steps < 12 / math.sqrt(limit)


@pytest.mark.parametrize("steps", [{}, {"step": 0.1, "cfl": 0.5}])
@pytest.mark.parametrize(
    ("pulse", "end", "exact"),
    [
        ("where(700 < t < 700.01, 100, 0)", 701, 100 * (math.exp(-0.99) - math.exp(-1))),
        ("(t >= 50)*(t <= 51)", 52, math.exp(-1) - math.exp(-2)),
        ("exp(-(t - 50)^2/0.01)", 51, math.sqrt(0.01 * math.pi) * math.exp(-1 + 0.01 / 4)),
        (lambda t: 1.0 if 50 < t < 51 else 0.0, 52, math.exp(-1) - math.exp(-2)),
    ],
    ids=["brief", "closed", "smooth", "function"],
)
def test_a_late_pulse_is_not_missed(pulse, end, exact, steps):
    # A CFL number does not control the error of the decay after the pulse.
    assert speed(porous_box(pulse, **steps).run(end)) == pytest.approx(exact, rel=0.03 if steps else 3e-3)


@pytest.mark.parametrize("scheme", ["auto", "pressure-correction", "coupled"])
def test_data_that_rise_from_below_the_smallest_number_stall_no_solve(scheme):
    pulse = "exp(-(t - 28)^2)"
    walls = {"top": bq.Wall(velocity=[f"{pulse}*x*(1 - x)", 0], temperature=pulse), "bottom": bq.Wall(temperature=0)}
    flow = bq.Flow(bq.box(2), bq.Fluid(0.1, 0.1, buoyancy="up"), walls)
    state = bq.Simulation(flow, step=0.25, scheme=scheme).run(28)
    assert state.velocity([0.5, 1]).tolist() == pytest.approx([0.25, 0])
    assert 0 < float(bq.mean_temperature(state)) < 0.5


def test_a_run_in_parts_sees_a_jump_at_the_joint():
    simulation = porous_box("where(t > 5, 1, 0)")
    assert speed(simulation.run(5)) == 0
    assert speed(simulation.run(6)) == pytest.approx(1 - math.exp(-1), rel=1e-3)


def test_data_that_oscillate_too_often_to_be_tabled_at_once_are_followed():
    simulation = porous_box("sin(20*t)")

    class Enough(Exception):
        pass

    def stop(state):
        raise Enough

    simulation.every(1, stop)
    with pytest.raises(Enough):
        simulation.run(1e4)
    exact = (math.sin(20) - 20 * math.cos(20) + 20 * math.exp(-1)) / 401
    way = 2 / math.pi  # the sum of all changes of the speed, which the tolerance is relative to
    assert speed(simulation.state) == pytest.approx(exact, abs=1e-3 * way)


def test_steps_grow_long_once_a_flow_has_settled():
    simulation = porous_box(1)
    assert speed(simulation.run(1e6)) == pytest.approx(1, rel=1e-6)
    assert simulation.steps < 150


def test_max_step_limits_a_step_under_error_control():
    simulation = porous_box(0, max_step=0.5)
    simulation.run(20)
    assert 40 <= simulation.steps < 55


@pytest.mark.parametrize("steps", [{}, {"step": 0.5}])
@pytest.mark.slow
def test_a_run_is_not_steady_while_its_data_will_change(steps):
    state = porous_box("where(t > 40, 2, 1)", **steps).run(1000, steady_tolerance=1e-6)
    assert speed(state) == pytest.approx(2, rel=1e-4)
    assert state.time < 100


@pytest.mark.slow
def test_a_run_is_not_steady_while_a_faint_disturbance_grows():
    walls = {"bottom": bq.Wall(temperature=1), "top": bq.Wall(temperature=0)}
    flow = bq.Flow(bq.box(4), bq.Fluid.free_fall(1e4, 1), walls)
    start = flow.state(temperature="1 - y + 1e-7*cos(pi*x)*sin(pi*y)")
    state = bq.Simulation(flow, start, step=1, kernels="torch").run(1000, steady_tolerance=1e-4)
    assert float(bq.nusselt(state, "bottom", "top")) > 2


@pytest.mark.parametrize("amplitude", [1e-2, 1e-5])
@pytest.mark.slow
def test_an_internal_wave_keeps_its_frequency_and_its_energy(amplitude):
    """The mode sin(pi x) sin(pi y) between slip walls has the frequency N / sqrt(2). Here N = 1."""
    mesh = bq.box(6)
    flow = bq.Flow(mesh, bq.Fluid(1e-9, 1e-9, buoyancy="up"), dict.fromkeys(mesh.boundaries, bq.Wall(velocity="slip")))
    start = flow.state(temperature=f"y + {amplitude}*cos(pi*x)*sin(pi*y)")
    state = bq.Simulation(flow, start, kernels="torch").run(1.25 * 2 * math.pi * math.sqrt(2))
    assert float(bq.kinetic_energy(state)) == pytest.approx(amplitude**2 / 8, rel=0.01)


def test_fixed_steps_that_are_too_long_get_a_notice(recwarn):
    porous_box("sin(t)", step=0.05).run(10)
    assert not recwarn.list
    with pytest.warns(bq.Notice, match="steps are too long"):
        porous_box("sin(t)", step=1).run(10)


def steps_of(flow, end, **options):
    """The last state, unless the run takes absurdly many steps."""
    simulation = bq.Simulation(flow, **options)
    simulation.every(None, lambda state: simulation.steps < 500 or pytest.fail(f"crawls at t = {state.time}"))
    return simulation.run(end)


@pytest.mark.parametrize("scheme", [pytest.param("auto", marks=pytest.mark.slow), "coupled"])
def test_conduction_does_not_follow_the_rounding_error_of_a_fluid_at_rest(scheme):
    fluid = bq.Fluid(1e-4, 1e-7, reference_temperature=293)
    flow = bq.Flow(bq.box([16, 2], size=[0.1, 0.02]), fluid, {"left": bq.Wall(temperature=313)})
    rates = [((n + 0.5) * math.pi) ** 2 for n in range(20)]
    exact = 313 - 20 * sum(2 / rate * math.exp(-0.2 * rate) for rate in rates)
    assert float(bq.mean_temperature(steps_of(flow, 2e4, scheme=scheme))) == pytest.approx(exact, abs=0.03)


@pytest.mark.slow
def test_a_cavity_of_oil_reaches_its_steady_state_without_crawling():
    fluid = bq.Fluid(1e-3, 1e-7, buoyancy=[0, 9.3e-3], reference_temperature=300)
    walls = {"left": bq.Wall(temperature=305), "right": bq.Wall(temperature=295)}
    flow = bq.Flow(bq.box(6, size=[0.03, 0.03], stretch=1.5), fluid, walls)
    steady = float(bq.rms_velocity(bq.solve_steady(flow)))
    assert float(bq.rms_velocity(steps_of(flow, 1e4))) == pytest.approx(steady, rel=1e-3)


def test_the_far_tail_of_a_pulse_is_not_followed():
    mesh = bq.box([2, 8], size=[0.01, 0.01], periodic=["x"])
    late, early = (
        steps_of(bq.Flow(mesh, bq.Fluid(1e-4), {"top": bq.Wall(velocity=[f"exp(-(t - {at})^2)", 0])}), at + 1)
        for at in (25, 5)
    )
    assert float(bq.rms_velocity(late)) == pytest.approx(float(bq.rms_velocity(early)), rel=2e-3)


def test_steady_tolerance_does_not_stop_a_slow_flow_in_si_units():
    flow = bq.Flow(bq.box([1, 6], periodic=["x"]), bq.Fluid(1e-6), {"top": bq.Wall(velocity=[1e-3, 0])})
    state = bq.Simulation(flow).run(1e8, steady_tolerance=1e-5)
    assert speed(state) == pytest.approx(5e-4, rel=3e-3)
    assert state.time < 1e7


def test_the_first_steps_of_a_long_run_follow_its_quickest_motion():
    simulation = porous_box(1)
    errors = []
    simulation.every(None, lambda state: errors.append(speed(state) - (1 - math.exp(-state.time))))
    simulation.run(1e4)
    assert max(map(abs, errors)) < 3e-3


def test_the_steps_of_the_pressure_correction_follow_a_rotation_that_speeds_up():
    flow = bq.Flow(bq.box(1, periodic=["x", "y"]), bq.Fluid(1e-3, rotation="t"))
    simulation = bq.Simulation(flow, scheme="pressure-correction", max_step=0.2, kernels="torch")
    times = []
    simulation.every(None, lambda state: times.append(state.time))
    simulation.run(8)
    assert 2 * times[-1] * (times[-1] - times[-2]) < 1.1


@pytest.mark.slow
def test_a_run_does_not_start_at_the_pace_of_diffusion_across_its_thinnest_cell():
    flow = bq.Flow(bq.box([8, 1]).mapped(["x^4", "y"], order=1), bq.Fluid(1, 1), {"left": bq.Wall(heat_flux=1)})
    simulation = bq.Simulation(flow, flow.state(temperature=0), kernels="torch")
    state = simulation.run(0.1)
    assert float(state.temperature([0, 0.5])) == pytest.approx(2 * math.sqrt(0.1 / math.pi), rel=2e-3)
    assert simulation.steps < 150


@pytest.mark.slow
def test_the_ripples_of_a_front_that_crosses_the_nodes_are_not_followed():
    fluid = bq.Fluid(1, 1, melting=bq.Melting(temperature=0, width=0.01, latent_heat=10))
    flow = bq.Flow(bq.box([10, 1], size=[1, 0.1]), fluid, {"left": bq.Wall(temperature=1)})
    simulation = bq.Simulation(flow, flow.state(temperature=0), kernels="torch")
    state = simulation.run(0.3)
    assert float(bq.liquid_fraction(state)) == pytest.approx(2 * 0.22 * math.sqrt(0.3), rel=0.1)  # Stefan's solution
    assert simulation.steps < 80


@pytest.mark.slow
def test_a_melt_that_begins_to_flow_in_a_few_cells_neither_fails_nor_crawls():
    fluid = bq.Fluid(50, 1, buoyancy=[0, 1e7], melting=bq.Melting(temperature=0, width=0.03, latent_heat=10))
    flow = bq.Flow(bq.box([6, 6], size=[6 / 13, 1]), fluid, {"left": bq.Wall(temperature=1)})
    free, fixed = (bq.Simulation(flow, flow.state(temperature=0), **each) for each in ({}, {"step": 0.001}))
    found, expected = (float(bq.liquid_fraction(each.run(0.15))) for each in (free, fixed))
    assert found == pytest.approx(expected, rel=0.02) and free.steps < 100


def test_newton_s_method_does_not_try_the_matrix_of_a_much_shorter_step():
    simulation = porous_box(1, scheme="coupled")
    times, iterations = [0.0], []
    simulation.every(
        None, lambda state: (times.append(state.time), iterations.append(simulation.iterations["velocity"]))
    )
    simulation.run(1e3)
    steps = np.diff(times)
    doubled = np.array(iterations[1:])[steps[1:] > 1.8 * steps[:-1]]
    assert len(doubled) > 3 and doubled.max() == 1  # The problem is linear.


def test_a_slow_decay_is_followed_in_float32():
    """Its speed is a hundredth of that at which viscosity acts."""
    flow = bq.Flow(bq.box([1, 8], periodic=["x"]).to(dtype=torch.float32), bq.Fluid(1))
    state = bq.Simulation(flow, flow.state(velocity=["0.1*sin(pi*y)", 0]), kernels="torch").run(0.2)
    assert speed(state) == pytest.approx(0.1 * math.exp(-0.2 * math.pi**2), rel=0.06)
