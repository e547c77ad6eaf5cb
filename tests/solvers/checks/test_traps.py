"""Results that solve the equations and are not what their author meant get a notice, and sound ones get none."""

import math
import warnings
from pathlib import Path

import pytest
import tomli_w
import torch

import torchfem_bq as bq
from torchfem_bq.runs.describe import describe_case

FAULTS = Path(__file__).parents[2] / "data/faults"


@pytest.fixture
def run(tmp_path):
    def run(name, settings=None):
        settings = {"output.pictures": False} | (settings or {})
        return bq.run_case(FAULTS / f"{name}.toml", settings, out=tmp_path, overwrite=True, quiet=True)

    return run


def says(words, action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return any(words in str(each.message) for each in caught)


def test_conduction_above_the_onset_gets_a_notice_whose_advice_helps(run):
    (text,) = run("unstable_conduction", {"solver.nonlinear": "newton"})["notices"]
    assert "unstable" in text and "initial.noise of a tenth" in text
    disturbed = run("unstable_conduction", {"initial.noise": 2})
    assert 4 < disturbed["nusselt"]["hot"] < 5.5
    assert not any("unstable" in text for text in disturbed["notices"])


@pytest.mark.parametrize("floor", [291, 295, 310])
def test_a_steady_run_above_the_onset_convects_or_says_that_it_does_not(run, floor):
    """Steps in pseudo-time may let the rolls grow from rounding."""
    summary = run("unstable_conduction", {"boundary.bottom.temperature": floor})
    has_notice = any("conduction above the onset" in text for text in summary["notices"])
    assert has_notice == (summary["nusselt"]["hot"] < 2)


def layer(rayleigh, angle=0.0, unit=1.0, dtype=torch.float64, velocity="no-slip", **options):
    """One wavelength of the critical rolls between no-slip plates, which salt makes top-heavy."""
    cos, sin = math.cos(angle), math.sin(angle)
    mesh = bq.box([4, 3], size=[2.016, 1], periodic=["x"]).mapped([f"{cos}*x - {sin}*y", f"{sin}*x + {cos}*y"])
    salt = bq.Scalar(1, buoyancy=[sin * rayleigh / unit, -cos * rayleigh / unit])
    walls = {
        side: bq.Wall(velocity=velocity, scalars={"salt": value}) for side, value in (("bottom", 0), ("top", unit))
    }
    return bq.Flow(mesh.to(dtype=dtype), bq.Fluid(1, **options), walls, scalars={"salt": salt})


@pytest.mark.parametrize(
    ("arguments", "unstable"),
    [
        ({"rayleigh": 2000}, True),
        ({"rayleigh": 1500}, False),
        ({"rayleigh": -1e5}, False),
        ({"rayleigh": 2000, "angle": 0.7, "unit": 1e-9}, True),
        ({"rayleigh": 1500, "angle": 0.7, "unit": 1e-9}, False),
        ({"rayleigh": 2000, "inertia": False}, True),
        ({"rayleigh": 3e4, "darcy": 1e3}, False),
        ({"rayleigh": 6e4, "darcy": 1e3}, True),
    ],
    ids=str,
)
def test_the_notice_comes_above_the_onset_alone(arguments, unstable):
    """That is at Ra 1708, or in a porous layer at about 4 pi^2 times the drag."""
    assert says("unstable", lambda: bq.solve_steady(layer(**arguments))) == unstable


def test_a_uniform_stream_does_not_hide_it():
    flow = layer(1200, velocity="slip")
    assert says("unstable", lambda: bq.solve_steady(flow, flow.state(velocity=[200, 0])))


def test_an_analysis_of_stability_does_not_give_it():
    assert not says("unstable", lambda: bq.stability(layer(2000), count=1))


def test_a_solid_with_its_true_diffusivity_and_no_capacity_gets_the_ratio_of_conductivities(run):
    (text,) = run("solid_without_heat_capacity")["notices"]
    assert f"its conductivity is {200 / (2700 * 900) / (0.026 / 1200):.3g} times the fluid's" in text
    for mended in ({"region.bar.heat_capacity": "2700*900/1200"}, {"region.bar.diffusivity": "200/1200"}):
        summary = run("solid_without_heat_capacity", mended)
        assert summary["temperature_range"][1] == pytest.approx(300.5) and summary["notices"] == []


@pytest.mark.parametrize(
    ("viscosity", "fluid", "solid", "noticed"),
    [
        (0.71, 1, 5, False),
        (7, 1, 1 / 3, False),
        (1.5e-5, 2e-5, 1e-4, True),
        (16, 21.7, 82.3, True),
        (1, 0.14, 97, True),
    ],
)
def test_a_round_ratio_in_scaled_units_is_taken_as_meant(viscosity, fluid, solid, noticed):
    regions = {"slab": bq.Region(solid=True, diffusivity=solid)}
    flow = bq.Flow(bq.box(2).with_region("slab", "x < 0.5"), bq.Fluid(viscosity, fluid), regions=regions)
    assert says("no heat_capacity", lambda: bq.solve_steady(flow)) == noticed


def test_a_bulk_velocity_that_counts_solids_points_to_the_fluid_s_region(run):
    whole = run("bulk_velocity_counts_solid")
    assert whole["means"]["bulk"]["value"] == pytest.approx(0.5)
    assert ['region = "fluid"' in text for text in whole["notices"]] == [True]
    fluid = run("bulk_velocity_counts_solid", {"output.means.bulk": {"formula": "u", "region": "fluid"}})
    assert fluid["means"]["bulk"]["value"] == pytest.approx(1) and fluid["notices"] == []


def test_the_fluid_s_region_serves_on_a_boundary_and_yields_to_the_mesh_s_own():
    def state(mesh):
        return bq.Flow(mesh, bq.Fluid(1), regions={"wall": bq.Region(solid=True)}).state()

    mesh = bq.box(4).with_region("wall", "y < 0.5")
    assert float(bq.mean(state(mesh), "y", region="fluid", boundary="left")) == pytest.approx(0.75)
    assert float(bq.mean(state(mesh.with_region("fluid", "y > 0.75")), "y", region="fluid")) == pytest.approx(0.875)
    assert says("counts the solids", lambda: bq.mean(state(mesh), "u", boundary="left"))
    assert not says("counts the solids", lambda: (bq.integral(state(mesh), "u"), bq.mean(state(mesh), "y")))


@pytest.mark.parametrize(
    "heating", [{"boundary.left.heat_flux": 0.05}, {"region.plate.heat_source": 0.05 / 0.002}], ids=["flux", "source"]
)
def test_check_takes_the_temperature_of_a_heated_plate_from_its_boundary_layer(heating, tmp_path):
    """A metal plate of 0.1 m gives 60 W/m^2 to air. Churchill and Chu 1975 have it 12.5 K warmer."""
    tables = {
        "mesh": {"shape": "box", "size": [0.04, 0.1], "cells": [20, 2]},
        "fluid": {"viscosity": 1.6e-5, "diffusivity": 2.2e-5, "buoyancy": [0, 0.033]},
        "region": {"plate": {"where": "x < 0.002", "solid": True, "diffusivity": 8e-5, "heat_capacity": 2000}},
        "boundary": {"right": {"temperature": 0}},
    }
    (tmp_path / "plate.toml").write_text(tomli_w.dumps(tables))
    facts = describe_case(tmp_path / "plate.toml", heating)
    assert facts["rayleigh"] == pytest.approx(0.033 * 12.5 * 0.1**3 / (1.6e-5 * 2.2e-5), rel=0.4)
    assert facts["scales"]["length"] == "0.1, the height along the buoyancy"
    assert "boundary layer" in facts["scales"]["temperature_difference"]


def test_check_takes_the_gap_of_a_ring_for_its_length():
    facts = describe_case("mantle-ring", {})
    assert facts["rayleigh"] == pytest.approx(1e5, rel=1e-3)
    assert facts["reynolds"] is None
