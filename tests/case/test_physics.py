"""Regions, scalars and melting in case files: orders, results, and bad input."""

import json
import signal
import subprocess
from pathlib import Path

import pytest
import pyvista
from processes import PATIENCE, PRODUCT, started, wait_until
from support import command, flags, rates

import torchfem_bq as bq
from torchfem_bq.output.folder import read_history

ALL = Path(__file__).parents[1] / "data/all-physics.toml"
TORCH = {"solver.kernels": "torch"}

# The flux is continuous at x = 0.5, where the conductivity jumps by 1000, and the fluid rests there.
JUMP = """
mesh = { shape = "box", cells = "n" }
parameters.n = 4
fluid = { viscosity = 0.1, diffusivity = 0.1, buoyancy = [0, 1] }
region.block = { where = "x < 0.5", solid = true, diffusivity = 25, heat_capacity = 4 }
output.pictures = false

[exact]
manufacture = true
velocity = ["where(x < 0.5, 0, (x - 0.5)^2*cos(2*y))", "where(x < 0.5, 0, -(x - 0.5)*sin(2*y))"]
pressure = "sin(x + 2*y)"
temperature = "cos(y) + sin(3*(x - 0.5))*exp(y)*where(x < 0.5, 0.001, 1)"
"""
COUPLED = """
mesh = { shape = "box", cells = "n" }
parameters.n = 4
fluid = { viscosity = "0.1*exp(0.3*a)", diffusivity = 0.1, buoyancy = [0, 1] }
scalar.a = { diffusivity = "0.1 + 0.05*b^2", buoyancy = [0, -1] }
scalar.b = { diffusivity = "0.1*exp(0.5*a*T)", buoyancy = [1, 1] }
output.pictures = false

[exact]
manufacture = true
velocity = ["sin(2*x)*cos(2*y)", "-cos(2*x)*sin(2*y)"]
pressure = "sin(x + 2*y)"
temperature = "cos(2*x + y)"
scalars = { a = "sin(3*x)*cos(y)", b = "exp(x*y)" }
"""


def run(folder, settings=None, case=ALL, **options):
    return bq.run_case(case, settings or {}, out=folder, quiet=True, **options)


def results(folder):
    summary = json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)
    return (folder / "history.csv").read_text(), {key: value for key, value in summary.items() if key != "seconds"}


@pytest.mark.parametrize("cell_type", ["quadrilateral", "triangle"])
@pytest.mark.parametrize(("text", "fields"), [(JUMP, []), (COUPLED, ["a", "b"])], ids=["jump", "coupled"])
def test_manufactured_solutions_have_the_optimal_orders(text, fields, cell_type, tmp_path):
    case = tmp_path / "exact.toml"
    case.write_text(text)
    errors = [run(tmp_path / str(n), {"n": n, "mesh.cell_type": cell_type}, case)["errors"] for n in (8, 16)]
    orders = {key: rates([each[key] for each in errors])[0] for key in errors[0]}
    assert orders["pressure_l2"] > 1.85
    for name in ("velocity", "temperature", *fields):
        assert orders[f"{name}_l2"] > 2.85 and orders[f"{name}_h1"] > 1.85


@pytest.mark.parametrize("scheme", ["auto", "coupled"])
def test_all_physics_together_closes_its_budgets_and_is_in_the_results(scheme, tmp_path):
    summary = run(tmp_path, TORCH | {"time.scheme": scheme})
    assert summary["balance"] == pytest.approx(dict.fromkeys(["heat", "fuel", "salt", "mass"], 0), abs=1e-4)
    solid, fluid = results(tmp_path)[1]["probes"]
    assert solid["velocity"] == [0, 0] and solid["pressure"] is solid["salt"] is None and solid["temperature"] > 0
    assert fluid["salt"] == pytest.approx(35, abs=0.1)
    assert summary["scalar_flow"]["salt"]["left"] > 0 == summary["scalar_flow"]["salt"]["wall"]
    assert read_history(tmp_path)["liquid_fraction"][-1] == summary["liquid_fraction"] < 1
    grid = pyvista.read(max((tmp_path / "fields").iterdir()))
    assert {"fuel", "salt", "liquid_fraction"} <= {*grid.point_data}
    assert (grid["solid"].sum(), grid["region:bed"].sum()) == (6, 6)


@pytest.mark.slow
def test_the_explicit_scheme_agrees_with_the_coupled_one_on_all_physics_but_melting(tmp_path):
    settings = TORCH | {"fluid.melting": None, "time.step": None}
    found, expected = (run(tmp_path / each, settings | {"time.scheme": each}) for each in ("explicit", "coupled"))
    assert found["balance"] == pytest.approx(expected["balance"], abs=1e-4)
    for key in ("rms_velocity", "mean_temperature"):
        assert found[key] == pytest.approx(expected[key], rel=0.01)
    assert found["heat_flow"]["wall"] == pytest.approx(expected["heat_flow"]["wall"], rel=0.02)


@pytest.mark.slow
def test_the_fused_kernels_give_the_result_of_torch(tmp_path):
    fused, plain = (
        run(tmp_path / kernels, {"solver": {"kernels": kernels, "tolerance": 1e-10}}) for kernels in ("fused", "torch")
    )
    for key in ("heat_flow", "rms_velocity", "liquid_fraction", "mean_temperature"):
        assert fused[key] == pytest.approx(plain[key], rel=1e-7)
    assert fused["scalar_flow"]["salt"] == pytest.approx(plain["scalar_flow"]["salt"], rel=1e-7)


@pytest.mark.parametrize("scheme", ["pressure-correction", pytest.param("coupled", marks=pytest.mark.slow)])
def test_a_run_in_two_parts_repeats_the_whole_one_exactly(scheme, tmp_path):
    settings = TORCH | {"time.scheme": scheme}
    run(tmp_path / "whole", settings)
    for end in (0.1, 0.2, 0.2):
        run(tmp_path / "parts", settings | {"time.end": end}, resume=True)
    assert results(tmp_path / "parts") == results(tmp_path / "whole")


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_unbroken_result(tmp_path):
    settings = TORCH | {"time.end": 1.5, "output.checkpoint_every": 0.2}
    run(tmp_path / "whole", settings)
    line = [*PRODUCT, "run", ALL, *flags(settings), "--out", tmp_path / "broken"]
    with started(line, stderr=subprocess.DEVNULL) as process:
        wait_until(lambda: len(read_history(tmp_path / "broken").get("step", ())) >= 10, process)
        process.send_signal(signal.SIGKILL)
        assert process.wait(PATIENCE) == -signal.SIGKILL
    run(tmp_path / "broken", settings, resume=True)
    assert results(tmp_path / "broken") == results(tmp_path / "whole")


def test_regions_follow_an_adapting_mesh(tmp_path):
    settings = {"mesh.cell_type": "triangle", "time.end": 0.1, "adapt": {"variation": 0.002, "every": 0.05}}
    summary = run(tmp_path, TORCH | settings)
    grid = pyvista.read(max((tmp_path / "fields").iterdir())).compute_cell_sizes()
    assert summary["cells"] > 72
    assert [grid["Area"] @ grid[name] for name in ("solid", "region:bed")] == pytest.approx([1 / 6, 1 / 6], rel=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"region.wal": {"solid": True, "diffusivity": 1}}, "unknown region 'wal'"),
        ({"region.bed.where": "y < 1/3"}, "region.bed: it overlaps the region 'wall' in 2 cells"),
        ({"region.bed.where": "x > 0.7"}, "region.bed: .*cuts through"),
        ({"region.bed.where": "x - 0.5"}, "region.bed: .*must be a condition"),
        ({"region.bed.where": "x > 7"}, "region.bed: no cell"),
        ({"boundary.wall.velocity": [0, 1]}, "boundary.wall: it lies on a solid"),
        ({"boundary.cap": {"where": "y < 1e-9 and 1/3 < x < 1/2", "velocity": "slip"}}, "it lies on a solid"),
        ({"region.wall.darcy": 1}, "a solid does not flow"),
        ({"region.wall.diffusivity": None}, "needs a diffusivity"),
        ({"region.wall.heat_source": "salt"}, "region.wall.heat_source.*salt"),
        ({"region.bed.heat_capacity": 2}, "heat_capacity needs solid"),
        ({"scalar.T": {"diffusivity": 1}}, "'T' cannot name a scalar"),
        ({"scalar.x": {"diffusivity": 1}}, "'x' cannot name a scalar"),
        ({"scalar.pressure": {"diffusivity": 1}}, "'pressure' cannot name a scalar"),
        ({"parameters.salt": 1}, "'salt' cannot name a scalar: a parameter"),
        ({"boundary.left.scalars": {"slat": 1}}, "unknown scalar 'slat'"),
        ({"boundary.left.scalar_fluxes": {"salt": 1}}, "a value or a flux"),
        ({"boundary.left.marangoni": 1}, 'marangoni needs velocity = "slip"'),
        ({"fluid.melting.width": 0}, "fluid.melting.width"),
        ({"fluid.melting.latent_heat": -1}, "fluid.melting.latent_heat"),
        ({"method": {"scheme": "hdiv"}}, "hdiv has no solid regions"),
        ({"method": {"scheme": "dg"}}, "dg has no solid regions"),
        ({"method": {"scheme": "mini"}}, "scalar.fuel.lps: mini has no LPS"),
        ({"method.scheme": "mini"}, "no eddy viscosity"),
    ],
    ids=str,
)
def test_bad_input_names_its_cause_before_anything_is_written(settings, message, tmp_path):
    with pytest.raises(bq.InputError, match=message):
        run(tmp_path / "run", settings)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_the_command_refuses_an_unknown_region_of_a_mesh_file_and_lists_the_known_ones():
    result = command("check", "chip-on-board", "--set", "region.chips.darcy=1")
    assert result.returncode == 2 and "unknown region 'chips'" in result.stderr and "chip" in result.stderr
