import json
import tomllib

import numpy as np
import pytest
import pyvista
from support import SMALL

import torchfem_bq as bq
from torchfem_bq.case.source import shipped_cases
from torchfem_bq.output.folder import read_history


def run(tmp_path, case="rayleigh-benard-2d", out="run", **options):
    settings = SMALL | options.pop("settings", {})
    return bq.run_case(case, settings, out=tmp_path / out, quiet=True, **options)


def test_the_run_folder_keeps_the_contract(tmp_path):
    summary = run(tmp_path, settings={"output.every": 0.5, "time.average_from": 0.5})
    folder = tmp_path / "run"
    assert summary == json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (summary["status"], summary["steps"], summary["time"], summary["format"]) == ("finished", 4, 1, 1)
    assert summary["unknowns"] == 3 * 12 * 7 + 6 * 4 and set(summary["seconds"]) == {"setup", "step"}
    assert set(summary["heat_flow"]) == set(summary["force"]) == {"bottom", "top"}
    assert set(summary["probes"][0]) == {"point", "velocity", "pressure", "temperature"}
    history = read_history(folder)
    assert history["time"] == [0.25, 0.5, 0.75, 1] and history["nusselt"][-1] == summary["nusselt"]["volume"]
    assert summary["nusselt"]["mean"] == pytest.approx(np.dot(history["nusselt"][1:], [0.25, 0.5, 0.25]))
    assert summary["nusselt"]["mean_error"] > 0 and summary["nusselt"]["sigma"] > 0
    series = pyvista.get_reader(folder / "fields.pvd")
    assert series.time_values == [0, 0.5, 1]
    series.set_active_time_value(1)
    probe = pyvista.PolyData([[0, 0.5, 0]]).sample(series.read()[0])
    assert probe["temperature"][0] == pytest.approx(summary["probes"][0]["temperature"], abs=1e-6)


def test_the_stored_case_runs_again_to_the_same_result(tmp_path):
    first = run(tmp_path, settings={"ra": 3e4, "initial.noise": 0.01})
    assert tomllib.loads((tmp_path / "run/case.toml").read_text())["parameters"]["ra"] == 3e4
    again = bq.run_case(tmp_path / "run/case.toml", out=tmp_path / "again", quiet=True)
    assert again["nusselt"] == first["nusselt"] and first["nusselt"]["mean"] is None


def test_a_run_is_replaced_only_on_request_and_other_files_stay(tmp_path):
    run(tmp_path, settings={"output.every": 0.25})
    (tmp_path / "run/fields/mine.vtu").write_text("mine")
    with pytest.raises(bq.InputError, match="--overwrite"):
        run(tmp_path)
    with pytest.raises(bq.InputError, match="viscosity"):
        run(tmp_path, overwrite=True, settings={"fluid.viscosity": -1})
    assert len(list((tmp_path / "run/fields").iterdir())) == 6
    run(tmp_path, overwrite=True)
    assert sorted(file.name for file in (tmp_path / "run/fields").iterdir()) == ["000000.vtu", "000001.vtu", "mine.vtu"]


def test_manufacture_derives_forcing_boundary_and_initial_data(tmp_path):
    (tmp_path / "exact.toml").write_text("""
        parameters = {a = "2*b", b = 0.5}
        mesh = {shape = "box", size = [1, 2], cells = 1, refine = 1, cell_type = "triangle", distort = 0.1}
        fluid = {viscosity = "1 + x", diffusivity = 2, buoyancy = [0, "a"]}
        time = {step = 0.1, end = 0.3}
        solver = {tolerance = 1e-11, kernels = "torch"}
        output = {pictures = false}
        [exact]
        velocity = ["y^2", "a*x^2"]
        pressure = "x - y + 7"
        temperature = "x*y + t"
        manufacture = true
    """)
    errors = bq.run_case(tmp_path / "exact.toml", out=tmp_path / "run", quiet=True)["errors"]
    assert set(errors) == {"velocity_l2", "velocity_h1", "pressure_l2", "temperature_l2", "temperature_h1"}
    assert errors["temperature_h1"] < 0.01 and errors["velocity_h1"] < 0.01


@pytest.mark.parametrize("name", ["rayleigh-benard-2d", "rayleigh-benard-cylinder"])
def test_shipped_convection_cases_start_from_conduction(name, tmp_path):
    assert name in shipped_cases()
    summary = run(tmp_path, name, settings={"n": 2})
    assert 1 < summary["nusselt"]["volume"] < 1.2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"raa": 1}, "unknown parameter 'raa'. Did you mean 'ra'"),
        ({"fluid.viscocity": 1}, "fluid: unknown key 'viscocity'. Did you mean 'viscosity'"),
        ({"fluid.viscosity": None}, "fluid: viscosity is missing"),
        ({"fluid.viscosity": "sqrt(pr/Ra)"}, "fluid.viscosity: unknown name 'Ra'. Did you mean 'ra'"),
        ({"fluid.buoyancy": [0, 0, 1]}, "fluid.buoyancy: expected a list of 2"),
        ({"boundary.left.temperature": 1}, "periodic sides are not boundaries"),
        ({"boundary.top.velocity": "slipp"}, "boundary.top.velocity: .*Did you mean 'slip'"),
        ({"mesh.radius": 1}, "mesh: radius belongs to a cylinder"),
        ({"n": 2.5}, "mesh.cells: .*whole number"),
        ({"ra": "pr", "pr": "ra"}, "circle"),
        ({"parameters.T": 1}, "reserved"),
        ({"method.degree": 1}, "method: degree must be a whole number from 2 to 10"),
        ({"method.lps_velocity": "-h"}, "method.lps_velocity must be finite and >= 0"),
        ({"time.step": 0}, "time.step: .*positive"),
        ({"time.rotational": "perhaps"}, "time.rotational"),
        ({"output.probes": [[5, 5]]}, "output.probes: the point .* is outside"),
        ({"output.nusselt": ["bottom", "lid"]}, "output.nusselt: unknown boundary 'lid'"),
        ({"format": 99}, "upgrade"),
    ],
)
def test_bad_input_names_file_key_and_cause_before_anything_is_written(settings, message, tmp_path):
    with pytest.raises(bq.InputError, match=f"^rayleigh-benard-2d: .*{message}"):
        run(tmp_path, settings=settings)
    assert not (tmp_path / "run").exists()
