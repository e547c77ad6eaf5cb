"""What earlier releases stored. The folders in data/ are never written again: later versions open them as they are."""

import json
import runpy
import shutil
import tomllib
from pathlib import Path

import pytest

import torchfem_bq as bq
from torchfem_bq.output.folder import read_history

DATA = Path(__file__).parents[1] / "data"
FIRST_DEFAULTS = {"method.heat_convection": "skew", "time.scheme": "pressure-correction"}


@pytest.fixture
def stored(tmp_path):
    """A copy of a stored run folder, and of its case file as its author has it."""

    def stored(name):
        folder = Path(shutil.copytree(DATA / name, tmp_path / "stored"))
        return folder, Path(shutil.copy(folder / "case.toml", tmp_path / "mine.toml"))

    return stored


def run(case, end, out, settings=None, **options):
    return bq.run_case(case, {"time.end": end} | (settings or {}), out=out, quiet=True, **options)


@pytest.mark.parametrize("given", ["folder", pytest.param("own file", marks=pytest.mark.slow)])
def test_a_run_of_the_first_release_goes_on_with_the_defaults_that_it_began_with(stored, given, tmp_path):
    folder, case = stored("run-format-1")
    whole = run(case, 3, tmp_path / "whole", FIRST_DEFAULTS)
    for end in (1, 3):
        resumed = run(folder if given == "folder" else case, end, folder, resume=True)
    assert resumed["steps"] == 30
    assert resumed["rms_velocity"] == pytest.approx(whole["rms_velocity"], rel=1e-5)
    # The stored rows have the planes' Nusselt numbers as that release took them, so sigma is not compared.
    for key in ("volume", "hot", "cold", "mean"):
        assert resumed["nusselt"][key] == pytest.approx(whole["nusselt"][key], rel=1e-5)
    assert not any("changes" in text for text in resumed["notices"])
    assert run(case, 3, tmp_path / "new")["rms_velocity"] != pytest.approx(whole["rms_velocity"], rel=1e-3)


def test_a_first_release_s_case_without_grad_div_goes_on_without_it(stored):
    folder, _ = stored("run-format-1")
    run(folder, 0.6, folder, {"method.grad_div": None}, resume=True)
    assert tomllib.loads((folder / "case.toml").read_text())["method"]["grad_div"] == 0


def test_a_finished_run_of_the_first_release_refuses_other_coefficients(stored):
    folder, _ = stored("run-format-1")
    with pytest.raises(bq.InputError, match="no step would be taken"):
        run(folder, 0.5, folder, {"ra": 2e4}, resume=True)


def test_a_checkpoint_of_format_2_goes_on_under_error_control(stored, tmp_path):
    folder, case = stored("run-format-2")
    rows = len(read_history(folder)["step"])
    whole = run(case, 2, tmp_path / "whole")
    resumed = run(folder, 2, folder, resume=True)
    assert resumed["steps"] > rows
    assert resumed["nusselt"]["volume"] == pytest.approx(whole["nusselt"]["volume"], rel=1e-4)
    assert abs(resumed["balance"]["heat"]) < 1e-6


def test_a_program_for_the_first_release_runs_unchanged(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(DATA / "release-1/program.py"))
    results = json.loads(capsys.readouterr().out)
    expected = json.loads((DATA / "release-1/results.json").read_text())
    assert results.keys() == expected.keys()
    for name, values in expected.items():
        assert results[name] == pytest.approx(values, rel=1e-6, abs=1e-10), name


def test_a_whole_run_folder_of_the_first_release_goes_on_as_it_did_there(stored):
    """It has an outflow, an adapted mesh, adaptive steps, and every kind of output."""
    folder, _ = stored("release-1/run")
    before = {file.name: file.read_bytes() for file in (folder / "fields").iterdir()}
    summary = run(folder, 0.8, folder, {"output.pictures": False}, resume=True)
    expected = json.loads((DATA / "release-1/resumed-summary.json").read_text())
    for key in ("cells", "steps", "rms_velocity", "enstrophy", "heat_flow"):
        assert summary[key] == pytest.approx(expected[key], rel=1e-6), key
    assert summary["nusselt"]["mean"] == pytest.approx(expected["nusselt"]["mean"], rel=1e-6)
    assert read_history(folder)["step"] == list(range(1, summary["steps"] + 1))
    assert all((folder / "fields" / name).read_bytes() == content for name, content in before.items())


@pytest.mark.slow
def test_a_stored_sweep_keeps_its_points_and_goes_on_with_their_statistics(tmp_path):
    folder = Path(shutil.copytree(DATA / "sweep-format-1", tmp_path / "stored"))
    case = folder / "sweep-case-1.toml"
    (row,) = bq.sweep(case, {"ra": [1e3]}, {"time.end": 2}, out=folder, quiet=True)
    whole = run(case, 2, tmp_path / "whole", {"ra": 1e3})["statistics"]
    del whole["nusselt_kinetic"], whole["nusselt_kinetic_error"]  # A cavity heated from the side has none.
    assert "Resuming at step 4" in (folder / "ra=1000/log.txt").read_text()
    assert {key: row[f"statistics_{key}"] for key in whole} == pytest.approx(whole, rel=1e-4)


@pytest.mark.parametrize("given", ["folder", "own file"])
def test_a_whole_run_folder_of_the_second_release_goes_on_as_it_did_there(stored, given):
    """It has the explicit scheme under error control, statistics, means and probes."""
    folder, case = stored("release-2/box")
    before = {file.name: file.read_bytes() for file in (folder / "fields").iterdir()}
    summary = run(folder if given == "folder" else case, 6, folder, resume=True)
    expected = json.loads((DATA / "release-2/box-resumed.json").read_text())
    for key in ("steps", "rms_velocity", "enstrophy", "heat_flow", "nusselt", "statistics"):
        assert summary[key] == pytest.approx(expected[key], rel=1e-5), key
    assert summary["notices"] == expected["notices"]
    assert summary["means"]["warm"] == pytest.approx(expected["means"]["warm"], rel=1e-5)
    assert read_history(folder)["step"] == list(range(1, summary["steps"] + 1))
    assert all((folder / "fields" / name).read_bytes() == before[name] for name in sorted(before)[:-1])


@pytest.mark.parametrize("given", ["folder", "own file"])
def test_a_run_of_the_second_release_keeps_its_inflow_and_its_coarse_space(stored, given, tmp_path):
    folder, case = stored("release-2/duct")
    for end in (0.2, 0.5, 1):
        summary = run(folder if given == "folder" else case, end, folder, resume=True)
        assert not any("change" in text for text in summary["notices"])
    expected = json.loads((DATA / "release-2/duct-resumed.json").read_text())
    for key in ("steps", "rms_velocity", "mean_temperature", "heat_flow"):
        assert summary[key] == pytest.approx(expected[key], rel=1e-6), key
    assert summary["probes"][0]["dye"] == pytest.approx(expected["probes"][0]["dye"], rel=1e-6)
    assert any("boundary.left.ambient_temperature" in text for text in summary["notices"])
    assert run(case, 1, tmp_path / "new")["mean_temperature"] < 0.9 * expected["mean_temperature"]


@pytest.mark.parametrize("name", ["release-2/plate", "run-format-3"])
def test_a_stored_run_with_a_plate_goes_on_to_the_exact_flow(stored, name):
    folder, _ = stored(name)
    below, above = run(folder, 10, folder, {"time.tolerance": 0.03}, resume=True)["probes"]
    assert [below["velocity"][0], above["velocity"][0]] == pytest.approx([1.5, -1.5], rel=1e-4)
    assert [below["dye"], above["dye"]] == pytest.approx([1, 0], abs=1e-3)


@pytest.mark.parametrize("is_sweep", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_shipped_case_s_name_goes_on_as_the_case_that_the_stored_run_began_with(is_sweep, tmp_path):
    folder = Path(shutil.copytree(DATA / "release-2/layer-sweep", tmp_path / "stored"))
    settings = {"n": 3, "output.pictures": False, "time.end": 0.5}
    if is_sweep:
        bq.sweep("rayleigh-benard-2d", {"ra": [1e4]}, settings, out=folder, quiet=True)
    else:
        bq.run_case("rayleigh-benard-2d", settings | {"ra": 1e4}, out=folder / "ra=10000", resume=True, quiet=True)
    summary = json.loads((folder / "ra=10000/summary.json").read_text())
    expected = json.loads((DATA / "release-2/layer-resumed.json").read_text())
    for key in ("unknowns", "steps", "rms_velocity", "heat_flow"):
        assert summary[key] == pytest.approx(expected[key], rel=1e-5, abs=1e-12), key
    assert not any("changes" in text for text in summary["notices"])
