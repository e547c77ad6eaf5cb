"""The flow carries latent heat: along a stream, T + L f changes by what is supplied."""

from pathlib import Path

import pytest
import torch
from scipy.optimize import brentq
from support import simulate

import torchfem_bq as bq

FAULTS = Path(__file__).parents[2] / "data/faults"
METHODS = [bq.TaylorHood(), bq.Mini(), bq.Hdiv(), bq.DG()]


def enthalpy(temperature):
    share = min(max(temperature, 0), 1)
    return temperature + 4 * share**2 * (3 - 2 * share)


def temperature_at(heat):
    return brentq(lambda temperature: enthalpy(temperature) - heat, -10, 10)


def slurry(latent_heat=4, **options):
    melting = bq.Melting(temperature=0, width=1, latent_heat=latent_heat, drag=1e-6)
    return bq.Fluid(0.01, 0.01, melting=melting, **options)


def duct(method=None, latent_heat=4):
    walls = dict.fromkeys(["top", "bottom"], bq.Wall(velocity="slip"))
    walls["left"] = bq.Wall(velocity=[1, 0], temperature=0.5)
    walls["right"] = bq.Wall(velocity=[1, 0]) if isinstance(method, bq.DG) else bq.Outflow()
    mesh = bq.box([8, 1], size=[4, 1], cell_type="triangle")
    return bq.Flow(mesh, slurry(latent_heat, heat_source=0.5), walls, method)


def test_a_heated_slurry_leaves_with_the_enthalpy_that_it_was_given(tmp_path):
    summary = bq.run_case(FAULTS / "latent_heat_not_carried.toml", {"output.pictures": False}, out=tmp_path, quiet=True)
    assert summary["probes"][0]["temperature"] == pytest.approx(temperature_at(enthalpy(0.5) + 2), abs=1e-3)
    assert abs(summary["balance"]["heat"]) < 1e-8
    assert summary["notices"] == []


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.scheme)
def test_every_scheme_carries_it_and_closes_the_budget(method):
    flow = duct(method)
    state = bq.solve_steady(flow, flow.state(temperature=0.5))
    assert float(state.temperature([2, 0.5])) == pytest.approx(temperature_at(enthalpy(0.5) + 1), abs=3e-3)
    assert abs(bq.balance(state)["heat"]) < 1e-7


@pytest.mark.parametrize("scheme", ["pressure-correction", "coupled"])
def test_a_warm_spot_in_a_slurry_moves_with_the_stream(scheme):
    """If the latent heat stayed behind, the spot would move at a seventh of that speed."""
    flow = bq.Flow(bq.box([8, 1], periodic=["x", "y"]), slurry())
    start = flow.state(velocity=[1, 0], temperature="0.5 + 0.1*cos(2*pi*x)")
    state = simulate(flow, start, end=0.25, step=0.025, scheme=scheme, tolerance=1e-8)
    assert float(bq.integral(state, "T*sin(2*pi*x)")) == pytest.approx(0.05, rel=0.08)


@pytest.mark.slow
def test_steps_far_beyond_the_cfl_limit_keep_the_budget_and_have_gradients():
    def outlet(latent_heat):
        flow = duct(latent_heat=latent_heat)
        start = flow.state(velocity=[1, 0], temperature=0.5)
        state = simulate(flow, start, end=6, step=2, scheme="pressure-correction")
        assert abs(bq.balance(state)["heat"]) < 1e-7
        return state.temperature([4, 0.5])

    latent_heat = torch.tensor(4.0, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(outlet(latent_heat), latent_heat)
    assert float(slope) == pytest.approx(float(outlet(4.001) - outlet(3.999)) / 0.002, rel=1e-4)


@pytest.mark.parametrize(
    "method", [bq.TaylorHood(), pytest.param(bq.DG(), marks=pytest.mark.slow)], ids=lambda method: method.scheme
)
def test_a_stirred_slurry_of_one_temperature_keeps_it(method):
    walls = {"top": bq.Wall(velocity=["x*(1 - x)", 0]), "bottom": bq.Wall(temperature=0.5)}
    flow = bq.Flow(bq.box(3, cell_type="triangle").distorted(0.1), slurry(), walls, method)
    state = simulate(flow, flow.state(temperature=0.5), end=0.4, step=0.2)
    assert (state.temperature.values - 0.5).abs().max() < 1e-8


def test_a_strand_that_freezes_within_a_cell_gives_up_its_latent_heat():
    fluid = bq.Fluid(1, 0.1, melting=bq.Melting(temperature=0, width=0.05, latent_heat=3, drag=1e-6))
    ends = {"left": bq.Wall(velocity=[1, 0], temperature=1), "right": bq.Wall(velocity=[1, 0], temperature=-8)}
    state = bq.solve_steady(bq.Flow(bq.box([16, 1], periodic=["y"]), fluid, ends))
    assert float(bq.heat_flow(state, "right")) == pytest.approx(-(9 + 3), rel=1e-4)


@pytest.mark.slow
def test_a_thin_front_beside_a_fast_melt_converges_in_long_steps_and_at_once():
    def cavity(rayleigh, **walls):
        fluid = bq.Fluid(
            50, 1, buoyancy=[0, 50 * rayleigh], melting=bq.Melting(temperature=0, width=0.03, latent_heat=10)
        )
        return bq.Flow(bq.box(16), fluid, {"left": bq.Wall(temperature=1)} | walls)

    assert abs(bq.balance(simulate(cavity(2e5), end=0.12, step=0.01, tolerance=1e-6))["heat"]) < 1e-4
    assert abs(bq.balance(bq.solve_steady(cavity(1e5, right=bq.Wall(temperature=-0.5))))["heat"]) < 1e-6


@pytest.mark.parametrize("course", [None, "coupled"])
def test_a_slurry_that_enters_slowly_brings_the_enthalpy_of_the_outside(course):
    """Conduction warms the opening itself. All the same, the slurry leaves with its own enthalpy and the source's."""
    fluid = bq.Fluid(1, 5, heat_source=1, melting=bq.Melting(temperature=0, width=1, latent_heat=4, drag=1e-6))
    ends = {"left": bq.Outflow(ambient_temperature=0.3), "right": bq.Wall(velocity=[1, 0])}
    flow = bq.Flow(bq.box([4, 1], periodic=["y"]), fluid, ends)
    start = flow.state(velocity=[1, 0], temperature=0.3)
    state = simulate(flow, start, end=15, step=1.5, scheme=course) if course else bq.solve_steady(flow, start)
    inlet, outlet = state.temperature([[0, 0.5], [1, 0.5]]).tolist()
    assert enthalpy(outlet) == pytest.approx(enthalpy(0.3) + 1, abs=1e-3)
    assert float(bq.heat_flow(state, "left")) == pytest.approx(enthalpy(0.3) - enthalpy(inlet), abs=1e-6)
    assert abs(bq.balance(state)["heat"]) < 1e-7
