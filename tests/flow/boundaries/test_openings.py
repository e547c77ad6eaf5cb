"""Fluid that enters has the temperature and the scalars of the outside."""

import math

import pytest
import torch
from support import notices, run_fault, simulate

import torchfem_bq as bq

SLIP = bq.Wall(velocity="slip")


def test_a_tall_chimney_heats_all_that_it_draws(tmp_path):
    summary = run_fault("chimney_takes_no_heat", tmp_path)
    drawn = abs(summary["volume_flow"]["top"])
    assert 7.5 < drawn < 100 / 12
    assert summary["heat_flow"]["left"] + summary["heat_flow"]["right"] == pytest.approx(drawn, rel=1e-3)
    assert not summary["notices"]


@pytest.mark.slow
def test_a_pipe_in_open_air_has_the_published_nusselt_number(tmp_path):
    """Saitoh, Sajiki and Maruhara 1993 give 4.826."""
    summary = run_fault("pipe_in_open_air", tmp_path)
    difference = 1e4 * 1.6e-5 * 2.25e-5 * 300 / 9.81 / 0.02**3
    assert 2 * summary["heat_flow"]["pipe"] / (math.pi * 2.25e-5 * difference) == pytest.approx(4.826, rel=0.02)
    assert not summary["notices"]


def test_a_chimney_with_only_a_heat_flux_has_a_steady_state(tmp_path):
    walls = {"boundary.left": {"heat_flux": 0.1}, "boundary.right": {}, "mesh.cells": [4, 20]}
    summary = run_fault(
        "chimney_takes_no_heat", tmp_path, walls | {"output.means.out": {"formula": "v*T", "boundary": "top"}}
    )
    assert summary["means"]["out"]["value"] == pytest.approx(0.1 * 20, rel=1e-6)


def test_an_inflow_without_a_temperature_has_the_reference_one_and_a_notice(tmp_path):
    summary = run_fault("inflow_without_temperature", tmp_path)
    assert summary["heat_flow"]["top"] == pytest.approx(0.0093, rel=0.01)
    (text,) = summary["notices"]
    assert "'left'" in text and "reference value 300" in text


def reactor(inlet, method=None, strength=1.0, cell_type="triangle"):
    """A plug flow at u = 1, in which heat and a dye diffuse at 1/2 and decay at the rate 3/2."""
    fluid = bq.Fluid(1, 0.5, heat_source="-1.5*T")
    ends = {"left": inlet, "right": bq.Wall(velocity=[1, 0]), "top": SLIP, "bottom": SLIP}
    dye = {"dye": bq.Scalar(0.5, source="-1.5*dye")}
    return bq.Flow(bq.box([12, 1], cell_type=cell_type), fluid, ends, method, scalars=dye)


def danckwerts(x):
    """The solution for an ambient value of 1: A exp(3x) + B exp(-x), flat at x = 1, and with c - c'/2 = 1 at 0."""
    ratio = math.exp(-4) / 3
    return (ratio * math.exp(3 * x) + math.exp(-x)) / (1.5 - ratio / 2)


INLETS = {
    "wall": lambda s: bq.Wall(velocity=[1, 0], ambient_temperature=s, ambient_scalars={"dye": 2 * s}),
    "outflow": lambda s: bq.Outflow(ambient_temperature=s, ambient_scalars={"dye": 2 * s}),
}


@pytest.mark.parametrize("inlet", INLETS)
@pytest.mark.parametrize("method", [bq.TaylorHood(), bq.Mini(), bq.Hdiv(), bq.DG()], ids=lambda each: each.scheme)
def test_every_scheme_has_the_profile_of_a_tubular_reactor(inlet, method):
    if (inlet, method.scheme) == ("outflow", "dg"):
        pytest.skip("dg has no outflow")
    state = bq.solve_steady(reactor(INLETS[inlet](1.0), method))
    for x in (0, 0.5, 1):
        expected = pytest.approx(danckwerts(x), rel=5e-3 if method.degree == 1 else 1e-4)
        assert float(state.temperature([x, 0.5])) == expected
        assert float(state.scalars["dye"]([x, 0.5])) / 2 == expected
    assert float(bq.heat_flow(state, "left")) == pytest.approx(1 - danckwerts(0), rel=5e-3)
    assert abs(bq.balance(state)["heat"]) < 1e-8


@pytest.mark.parametrize("scheme", ["pressure-correction", "coupled", "explicit"])
def test_a_run_in_time_stays_in_that_profile_and_has_its_gradient(scheme):
    ambient = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    flow = reactor(INLETS["outflow"](ambient), cell_type="quadrilateral")
    state = simulate(flow, bq.solve_steady(flow), step=0.01, end=0.03, scheme=scheme)
    outlet = state.temperature([1, 0.5])
    outlet.backward()
    assert [outlet.item(), ambient.grad.item()] == pytest.approx([danckwerts(1)] * 2, rel=1e-4)
    assert abs(bq.balance(state)["heat"]) < 1e-7


@pytest.mark.slow
def test_an_inflow_that_starts_late_has_the_reference_values():
    pulse = bq.Wall(velocity=["where(1 < t < 1.5, 1, 0)", 0])
    walls = {"left": pulse, "right": bq.Outflow(), "top": SLIP, "bottom": SLIP}
    flow = bq.Flow(bq.box([16, 1], size=[4, 1]), bq.Fluid(1, 0.05, reference_temperature=3), walls)
    with notices() as texts:
        state = bq.Simulation(flow, flow.state(temperature=4), kernels="torch").run(1.4)
    assert float(bq.mean_temperature(state)) == pytest.approx(4 - 0.4 / 4, abs=1e-4)
    assert any("reference value 3" in text for text in texts)


@pytest.mark.parametrize("speed", ["1", "sin(3*t)"])
def test_a_polygon_that_turns_lets_no_heat_out(speed):
    mesh = bq.box([12, 2], periodic=["x"]).mapped(["(1 + y)*cos(2*pi*x)", "(1 + y)*sin(2*pi*x)"], order=1)
    with notices() as texts:
        flow = bq.Flow(mesh, bq.Fluid(1, 1), {"top": bq.Wall(velocity=[f"-y*{speed}", f"x*{speed}"])})
        state = simulate(flow, flow.state(temperature=5), step=0.05, end=0.2)
    assert float(bq.mean_temperature(state)) == pytest.approx(5, abs=1e-9)
    assert not any("enters" in text for text in texts)


@pytest.mark.parametrize("opening", [bq.Outflow(), bq.Outflow(hydrostatic=False, ambient=False)])
def test_fluid_that_enters_with_no_known_temperature_gets_a_notice(opening):
    walls = {"left": opening, "right": bq.Wall(velocity=[1, 0]), "top": SLIP, "bottom": SLIP}
    flow = bq.Flow(bq.box(2), bq.Fluid(1, 0.1), walls)
    with notices() as texts:
        state = simulate(flow, flow.state(velocity=[1, 0], temperature=5), step=0.1, end=0.2)
    assert float(bq.mean_temperature(state)) == pytest.approx(5)
    assert ["boundary.left.ambient_temperature" in text for text in texts] == [True]


def room(door, reference):
    fluid = bq.Fluid(0.05, 0.05, buoyancy=[0, 1], reference_temperature=reference)
    return bq.Flow(bq.box(4), fluid, {"left": bq.Wall(temperature=301), "right": door})


@pytest.mark.parametrize("solve", [bq.solve_steady, lambda *both: simulate(*both, step=0.1, end=0.5, scheme="coupled")])
def test_the_pressure_beyond_a_door_bears_the_weight_of_the_ambient_fluid(solve):
    """So the reference temperature only shifts the pressure."""
    flows = [room(bq.Outflow(hydrostatic=False), 300), room(bq.Outflow(ambient_temperature=300), 290)]
    first, second = (float(bq.heat_flow(solve(flow, flow.state(temperature=301)), "left")) for flow in flows)
    assert abs(first) > 1e-7
    assert second == pytest.approx(first, rel=1e-3)


def test_an_ambient_that_the_pressure_ignores_gets_a_notice():
    with pytest.warns(bq.Notice, match="draws no fluid in"):
        room(bq.Outflow(ambient_temperature=300, hydrostatic=False), 290)


@pytest.mark.parametrize(
    ("wall", "cause"),
    [
        (bq.Outflow(temperature=1, ambient_temperature=2), "not both"),
        (bq.Wall(ambient_scalars={"dye": 1}), "none can"),
        (bq.Outflow(ambient_scalars={"ink": 1}), "unknown scalar"),
        (bq.Outflow(ambient="no"), "True or False"),
    ],
)
def test_a_wrong_ambient_is_refused(wall, cause):
    with pytest.raises(bq.InputError, match=f"boundary.left.*{cause}"):
        reactor(wall)


def heated_by_fluxes_alone(velocity):
    fluxes = {"left": 1, "right": -1, "bottom": 0, "top": 0}
    walls = {name: bq.Wall(velocity=velocity, heat_flux=flux) for name, flux in fluxes.items()}
    return bq.Flow(bq.box(3), bq.Fluid(1, 1), walls)


def test_a_steady_temperature_that_only_fluxes_set_is_refused_where_fluid_passes():
    with pytest.raises(bq.InputError, match="where fluid passes through and takes up heat"):
        bq.solve_steady(heated_by_fluxes_alone([1, 0]))


def test_it_is_found_under_a_lid_whose_formula_crosses_the_other_walls_by_rounding():
    state = bq.solve_steady(heated_by_fluxes_alone(["-1e-3*y*sin(pi*x)", 0]))
    assert float(state.temperature([0, 0.5]) - state.temperature([1, 0.5])) == pytest.approx(1, rel=1e-3)
