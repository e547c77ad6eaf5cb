"""Notices about likely mistakes, and silence without them."""

import re

import pytest
import tomli_w
from support import SMALL

import torchfem_bq as bq
from torchfem_bq.runs.describe import describe_case

DUCT = {
    "mesh": {"shape": "box", "cells": [3, 4]},
    "fluid": {"viscosity": 1, "diffusivity": 1, "buoyancy": [0, 1]},
    "boundary": {"left": {"velocity": ["y*(1 - y)", 0], "temperature": 0}, "right": {"velocity": "outflow"}},
}
KELVIN = {"boundary.left.temperature": 300}
STILL = {"boundary.right.hydrostatic": False}
CLOSED = {"boundary.left.velocity": "no-slip", "boundary.right.velocity": "no-slip", "time": {"step": 1, "end": 1}}


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({}, ""),
        # By Simpson's rule, each of the two corner nodes has a sixth of a cell's width: 1 - 2/24.
        ({"boundary.left.velocity": [1, 0]}, "boundary.left.velocity carries only 92%"),
        ({"boundary.left.velocity": [1, 0], "boundary.top.velocity": "slip", "boundary.bottom.velocity": "slip"}, ""),
        ({"boundary.top.velocity": [1, 0]}, ""),
        (KELVIN, ""),
        (KELVIN | STILL, "all of the fluid is buoyant"),
        (KELVIN | {"boundary.top.velocity": "outflow"}, "all of the fluid is buoyant"),
        (KELVIN | {"mesh.periodic": ["y"], "boundary.left.velocity": "no-slip"}, "all of the fluid is buoyant"),
        (KELVIN | STILL | {"fluid.reference_temperature": 0}, ""),
        (KELVIN | CLOSED, "the fluid starts at 0"),
        (KELVIN | CLOSED | {"initial.temperature": 300}, ""),
        ({"output.nusselt": ["left", "right"]}, "'right' is insulated"),
        ({"output.nusselt": ["left", "right"], "boundary.right.heat_flux": -1}, ""),
    ],
)
def test_check_names_likely_mistakes(settings, text, tmp_path, capfd):
    (tmp_path / "duct.toml").write_text(tomli_w.dumps(DUCT))
    describe_case(tmp_path / "duct.toml", settings)
    said = capfd.readouterr().err
    assert text in said and said.count("Notice") == bool(text)


def test_a_resumed_run_says_what_has_changed(tmp_path, capfd):
    bq.run_case("rayleigh-benard-2d", SMALL | {"time.end": 0.25}, out=tmp_path)
    bq.run_case(tmp_path, {"time.end": 0.5}, resume=True)
    assert "changes" not in capfd.readouterr().err
    bq.run_case("rayleigh-benard-2d", SMALL | {"ra": 2e4}, out=tmp_path, resume=True)
    assert "changes parameters.ra from 10000.0 to 20000.0\n" in capfd.readouterr().err


@pytest.mark.parametrize(("grad_div", "count"), [(0, 1), (0.1, 0)])
def test_long_steps_without_grad_div_get_one_notice(grad_div, count, tmp_path, capfd):
    fast = {"boundary.top.velocity": [5, 0], "method.grad_div": grad_div}
    bq.run_case("rayleigh-benard-2d", SMALL | fast, out=tmp_path)
    assert capfd.readouterr().err.count("Without grad-div") == count


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({}, "method.degree = 6, on cells 3 times as wide.*as fast$"),
        ({"method.degree": 3, "time.step": 0.1}, "2 times as wide.*Leave out time.step too"),
        ({"time.scheme": "pressure-correction"}, "Leave out time.scheme too"),
        ({"method.degree": 4}, None),
        ({"ra": 3e3}, None),
        ({"time": None, "output.every": None}, None),
        ({"mesh.cell_type": "triangle"}, None),
    ],
)
def test_check_says_when_a_higher_degree_would_be_faster(settings, advice):
    found = describe_case("rayleigh-benard-2d", {"n": 3, "method.degree": 2} | settings)["advice"]
    assert re.search(advice, found) if advice else found is None
