import math

import numpy as np
import pytest
import torch
from support import heated_layer, simulate

import torchfem_bq as bq
from torchfem_bq.linalg.krylov import Result
from torchfem_bq.solvers.transient.splitting import transport


def nusselt(state, at="volume"):
    return float(bq.nusselt(state, "bottom", "top", at))


@pytest.mark.parametrize("reference", [pytest.param(300, marks=pytest.mark.slow), 0])
def test_kelvin_gives_the_same_flow_as_temperatures_about_zero(reference):
    mesh = bq.box([6, 4], size=[1.5, 1]).mapped(["x + 0.1*sin(3*y)", "y + 0.1*x*y*(1 - y)"])
    cool, warm = (
        simulate(*heated_layer(mesh, *shift), step=0.25, end=8, tolerance=1e-6) for shift in ((), (300, reference))
    )
    assert nusselt(cool) > 1.5
    for at in ("volume", "hot"):
        assert nusselt(warm, at) == pytest.approx(nusselt(cool, at), rel=1e-6)
    lift = sum(bq.force(warm, name) - bq.force(cool, name) for name in mesh.boundaries)
    assert lift.tolist() == pytest.approx(
        [0, (300 - reference) * float(warm.flow._model.quadrature.weights.sum())], abs=1e-4
    )


def test_the_fused_path_gives_the_torch_path_s_flow():
    fused, plain = (simulate(*heated_layer(), step=0.25, end=5, kernels=kernels) for kernels in ("fused", "torch"))
    assert torch.allclose(fused.velocity.values, plain.velocity.values, atol=1e-8)
    assert torch.allclose(fused.temperature.values, plain.temperature.values, atol=1e-8)


def test_float32_gives_the_flow_to_its_precision():
    single = simulate(
        *heated_layer(bq.box([6, 4], size=[1.5, 1]).to(dtype=torch.float32)), step=0.25, end=5, tolerance=1e-6
    )
    assert single.velocity.values.dtype == torch.float32
    assert nusselt(single) == pytest.approx(nusselt(simulate(*heated_layer(), step=0.25, end=5)), rel=2e-4)


def test_the_heated_cavity_reaches_the_published_steady_state():
    walls = {"left": bq.Wall(temperature=0.5), "right": bq.Wall(temperature=-0.5)}
    flow = bq.Flow(bq.box(12, stretch=1), bq.Fluid(0.71, 1, buoyancy=[0, 7100]), walls)
    state = bq.Simulation(flow, step=1e-3, cfl=2).run(5, steady_tolerance=1e-6)
    assert state.time < 5
    assert float(bq.heat_flow(state, "left")) == pytest.approx(2.244816, rel=2e-4)
    assert float(bq.nusselt(state, "left", "right")) == pytest.approx(2.244816, rel=2e-4)
    assert float(bq.rms_velocity(state)) == pytest.approx(11.385987, rel=1e-3)


def test_a_disturbance_far_below_the_tolerance_grows_at_the_rate_of_linear_theory():
    ra, k2 = 2000, 2 * math.pi**2
    plates = {name: bq.Wall(velocity="slip", temperature=value) for name, value in (("bottom", 1), ("top", 0))}
    walls = plates | dict.fromkeys(["left", "right"], bq.Wall(velocity="slip"))
    flow = bq.Flow(bq.box(4), bq.Fluid(1, 1, buoyancy=[0, ra]), walls, bq.TaylorHood(degree=3))
    start = flow.state(temperature="1 - y + 1e-8*cos(pi*x)*sin(pi*y)")
    simulation = bq.Simulation(flow, start, step=0.002, kernels="torch")
    early, late = (float(bq.rms_velocity(simulation.run(end))) for end in (0.15, 0.2))
    assert math.log(late / early) / 0.05 == pytest.approx(math.sqrt(ra / 2) - k2, rel=0.01)


@pytest.mark.slow
def test_the_cylinder_starts_from_rest_at_ra_1e9():
    walls = {"bottom": bq.Wall(temperature=0.5), "top": bq.Wall(temperature=-0.5)}
    flow = bq.Flow(bq.cylinder(4, stretch=2), bq.Fluid.free_fall(1e9, 0.786), walls, bq.TaylorHood(grad_div=0.1))
    state = bq.Simulation(flow, flow.state(temperature="-z + 0.1*x*cos(pi*z)"), step=0.1).run(5)
    # The release of potential energy bounds the speed in free-fall units.
    assert 0.02 < bq.rms_velocity(state) < math.sqrt(1 / 3)


def test_lps_damps_wiggles_and_is_finite_at_rest():
    def wiggles(**laws):
        walls = {"left": bq.Wall(velocity=["t", 0], temperature=0), "right": bq.Wall(velocity=["t", 0], temperature=1)}
        flow = bq.Flow(
            bq.box([8, 1], size=[1, 1 / 8], periodic=["y"]),
            bq.Fluid(1, 1e-3),
            walls,
            bq.TaylorHood(enriched=True, **laws),
        )
        temperature = simulate(flow, step=0.1, end=2).temperature
        return float(temperature.values[temperature.points[:, 0] < 0.7].abs().max())

    assert wiggles(lps_velocity="h/speed^2", lps_temperature="h/(10*speed)") < 0.1 * wiggles()


def test_the_adaptive_step_keeps_the_cfl_number_and_lands_on_output_times():
    flow, start = heated_layer(rayleigh=1e5)
    simulation, numbers, outputs = bq.Simulation(flow, start, step=0.01, cfl=0.4, kernels="torch"), [], []
    simulation.every(None, lambda state: numbers.append(simulation.cfl))
    simulation.every(2.5, lambda state: outputs.append(state.time))
    simulation.run(9)
    assert outputs == [2.5, 5, 7.5] and simulation.state.time == 9
    assert np.median(numbers[-20:]) > 0.3 and max(numbers) < 0.55


def test_the_cfl_number_counts_node_spacings():
    flow = bq.Flow(bq.box([5, 2], periodic=["x", "y"]), bq.Fluid(1))
    simulation = bq.Simulation(flow, flow.state(velocity=[3, 1]), step=0.01, kernels="torch")
    simulation.run(0.01)
    assert simulation.cfl == pytest.approx(3 * 0.01 / 0.1)


@pytest.mark.parametrize("rubbish", [0.0, math.nan])
def test_a_stalled_solve_recovers(monkeypatch, rubbish):
    expected = simulate(*heated_layer(), step=0.25, end=1)
    monkeypatch.setattr(transport, "bicgstab", lambda system, rhs, goal, **_: Result(rubbish * rhs, 7, False))
    assert torch.allclose(
        simulate(*heated_layer(), step=0.25, end=1).velocity.values, expected.velocity.values, atol=1e-8
    )


def test_a_solve_that_cannot_recover_fails_loudly_and_keeps_the_last_state(monkeypatch):
    simulation = bq.Simulation(*heated_layer(), step=0.25, kernels="torch")
    good = simulation.run(0.5)
    for method in ("bicgstab", "gmres"):
        monkeypatch.setattr(transport, method, lambda system, rhs, goal, **_: Result(0 * rhs, 7, False))
    with pytest.raises(bq.SolveError, match=r"step 3 .*CFL.* velocity solve stalled"):
        simulation.run(1)
    assert simulation.state is good


def test_a_law_that_turns_negative_during_the_run_is_named():
    flow = bq.Flow(bq.box(2), bq.Fluid("1 - T", 1, heat_source=1))
    with pytest.raises(bq.SolveError, match=r"fluid\.viscosity must be finite and > 0"):
        simulate(flow, step=0.3, end=2)
