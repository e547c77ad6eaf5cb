"""Ordinary cases that are easy to get wrong, run with the defaults. Each file in data/faults states its right value."""

import math
from pathlib import Path

import numpy as np
import pytest

import torchfem_bq as bq
from torchfem_bq.output.folder import read_history

CASES = Path(__file__).parents[1] / "data/faults"


@pytest.fixture
def run(tmp_path):
    def run(name, settings=None):
        return bq.run_case(CASES / f"{name}.toml", settings, out=tmp_path, overwrite=True, quiet=True)

    return run


@pytest.mark.slow
def test_water_that_is_warm_on_top_stays_at_rest(run):
    summary = run("rest")
    assert summary["rms_velocity"] < 1e-10
    assert summary["temperature_range"] == pytest.approx([288, 298], abs=1e-8)
    assert list(summary["nusselt"].values()) == pytest.approx([1, 1, 1], abs=1e-6)
    assert summary["notices"] == []


@pytest.mark.parametrize("scheme", ["auto", "pressure-correction"])
@pytest.mark.slow
def test_an_adaptive_step_feeds_no_internal_waves(run, scheme):
    """The noise makes waves at once, which rounding error alone would take long to."""
    summary = run("rest_adaptive", {"initial.noise": 1e-4, "time.scheme": scheme, "time.end": 600})
    speed_of_the_noise = 2e-3 * 1e-4 / 0.2
    assert summary["rms_velocity"] < speed_of_the_noise
    assert summary["nusselt"]["volume"] == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_a_heated_box_keeps_its_heat(run):
    summary = run("heated_box", {"time.step": None})
    assert summary["mean_temperature"] == pytest.approx(4, rel=1e-6)
    assert abs(summary["balance"]["heat"]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("convection", "keeps"), [("conservative", True), ("skew", False)])
def test_the_heat_budget_says_what_a_heated_box_has_lost(run, convection, keeps):
    settings = {} if keeps else {"method.grad_div": 0, "time.scheme": "pressure-correction"}
    summary = run("heated_box", settings | {"method.heat_convection": convection})
    assert summary["balance"]["heat"] == pytest.approx(summary["mean_temperature"] / 4 - 1, abs=1e-3)
    assert (summary["mean_temperature"] == pytest.approx(4, rel=1e-6)) == keeps
    assert any('heat_convection = "conservative"' in notice for notice in summary["notices"]) != keeps


@pytest.mark.parametrize("settings", [{}, {"method": None, "time.step": None, "time.cfl": None}])
def test_a_microchannel_has_poiseuille_s_flow(run, settings):
    summary = run("microchannel", settings)
    assert [probe["velocity"][0] for probe in summary["probes"]] == pytest.approx([1.5e-3] * 3, rel=1e-5)
    assert summary["probes"][0]["pressure"] == pytest.approx(0.012, rel=1e-5)
    assert summary["volume_flow"] == pytest.approx({"left": 1e-7, "right": -1e-7, "bottom": 0, "top": 0}, abs=1e-12)
    assert abs(summary["balance"]["mass"]) < 1e-4
    assert summary["notices"] == []


def test_the_pressure_correction_alone_says_that_it_loses_mass(run):
    summary = run("microchannel", {"time.scheme": "pressure-correction"})
    assert summary["balance"]["mass"] < -0.5
    assert any("mass budget" in notice and '"coupled"' in notice for notice in summary["notices"])


def late_lid_energy():
    """By the Fourier series of Couette flow, for a lid that moves from 10 to 8 time units ago."""
    decay = 0.01 * (np.arange(1, 50) * math.pi) ** 2
    amplitudes = 2 / (np.arange(1, 50) * math.pi) * (np.exp(-8 * decay) - np.exp(-10 * decay))
    return (amplitudes**2).sum() / 4


@pytest.mark.parametrize("settings", [{}, {"time.step": None, "time.cfl": None}])
def test_an_adaptive_step_does_not_miss_a_lid_that_moves_late(run, settings, tmp_path):
    accuracy = 2e-3 if settings else 0.01  # A CFL number does not control the error of the decay.
    assert run("late_lid", settings)["kinetic_energy"] == pytest.approx(late_lid_energy(), rel=accuracy)
    assert {20, 22} <= set(read_history(tmp_path)["time"])


@pytest.mark.parametrize("settings", [{}, {"time.step": None}])
@pytest.mark.slow
def test_a_run_waits_for_a_heater_that_comes_on_late(run, settings):
    summary = run("late_heater", settings)
    assert 30 < summary["time"] < 200
    assert summary["nusselt"]["hot"] == pytest.approx(4.52, rel=0.01)


def test_plates_of_one_temperature_have_no_nusselt_number(run):
    assert run("equal_plates")["nusselt"] == {"volume": None, "hot": None, "cold": None}


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method.scheme": "hdiv", "method.grad_div": None},
        pytest.param({"solver.linear": "iterative"}, marks=pytest.mark.slow),
        {"time": {"step": 0.1, "end": 1, "scheme": "pressure-correction"}},
        {"time": {"step": 0.1, "end": 1, "scheme": "coupled"}},
    ],
)
def test_a_stratified_plug_flow_leaves_undisturbed(run, settings):
    start = {"initial": {"velocity": [1, 0], "temperature": "300 + y"}} if "time" in settings else {}
    summary = run("stratified_outflow", settings | start)
    velocities = np.array([probe["velocity"] for probe in summary["probes"]])
    # The linear pressure of hdiv and Taylor-Hood cannot hold the parabola, which the velocity must not feel.
    assert velocities == pytest.approx(np.array([[1, 0]] * 3), abs=1e-5)


def test_an_outflow_into_still_fluid_is_driven_by_the_buoyancy(run):
    summary = run("stratified_outflow", {"boundary.right.hydrostatic": False})
    assert abs(summary["probes"][0]["velocity"][0] - 1) > 0.1


@pytest.mark.slow
def test_walls_with_heat_fluxes_alone_have_the_steady_state_that_a_run_finds(run):
    start = {"initial.temperature": 7}
    steady = run("flux_walls", start)
    settled = run("flux_walls", start | {"time.end": 3000})
    assert steady["mean_temperature"] == pytest.approx(7, abs=1e-8)
    # Grad-div makes the difference: it is 0 in a steady solve.
    assert steady["temperature_range"] == pytest.approx(settled["temperature_range"], abs=0.01)
    assert steady["rms_velocity"] == pytest.approx(settled["rms_velocity"], rel=0.02)
