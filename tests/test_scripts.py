import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from benchmarks import comparison
from benchmarks.commands import timed
from support import BARE

SCRIPTS = Path(__file__).parents[1] / "scripts"


@pytest.fixture
def script(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(SCRIPTS / name), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.slow
def test_the_sweep_finds_conduction_below_the_onset_and_convection_above(script, tmp_path):
    script("rayleigh_benard.py", "--ra", 1e3, 5e4, "--cells", 3, "--end", 30, "--step", 0.25, "--out", tmp_path)
    below, above = np.loadtxt(tmp_path / "nusselt.csv", delimiter=",", skiprows=1)[:, 1]
    assert below == pytest.approx(1, abs=1e-3) and above > 2 and (tmp_path / "nusselt.png").exists()


@pytest.mark.parametrize(
    ("name", "iterations", "least", "most"),
    [("recover_viscosity.py", 5, 0, 0.5), ("optimise_wall.py", 2, 1.01, 1.5), ("optimise_shape.py", 2, 1.01, 1.5)],
)
@pytest.mark.slow
def test_a_few_iterations_improve_the_objective(name, iterations, least, most, script, tmp_path):
    said = script(name, "--iterations", iterations, "--out", tmp_path / "figure.png")
    first, last = map(float, re.search(r"from (\S+) to ([^\s,]+)", said).groups())
    assert least < last / first < most and (tmp_path / "figure.png").exists()


@pytest.mark.parametrize(
    ("name", "percent"),
    [
        pytest.param("burst", 0.5, marks=pytest.mark.slow),
        ("layer-2d", 0.15),
        pytest.param("layer-3d", 0.1, marks=pytest.mark.slow),
    ],
)
def test_a_benchmark_follows_its_converged_curve(name, percent):
    assert timed(comparison.RUNS[name])["error_percent"] < percent


@pytest.mark.slow
def test_one_command_checks_and_times_a_bare_node_and_writes_a_report(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(BARE)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    arguments = "doctor", "replayed", "--cells", "1", "--steps", "50", "--json", tmp_path / "report.json"
    subprocess.run([sys.executable, SCRIPTS / "benchmark.py", *arguments], env=environment, check=True, timeout=900)
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["doctor"]["ok"] == "True" and report["system"]["device"] == "cpu"
    assert [each["steps"] >= 50 and not each["fallbacks"] for each in report["replayed"].values()] == [True] * 2


@pytest.mark.slow
def test_the_trained_heaters_lower_the_heat_transfer_on_an_unseen_start(script, tmp_path):
    said = script("control_convection.py", "--iterations", 2, "--starts", 1, "--out", tmp_path / "figure.png")
    before, after = map(float, re.search(r"from (\S+) to ([^\s,]+)", said).groups())
    assert after < 0.85 * before and (tmp_path / "figure.png").exists()


@pytest.mark.slow
def test_a_few_updates_of_the_closure_lower_the_error_on_an_unseen_start(script, tmp_path):
    said = script("learn_closure.py", "--iterations", 4, "--cells", 12, "--out", tmp_path / "figure.png")
    before, after = map(float, re.search(r"from (\S+) to ([^\s,]+)", said).groups())
    assert after < 0.8 * before and (tmp_path / "figure.png").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchfem_bq.Notice")
def test_the_environments_keep_gymnasium_s_rules():
    checker = pytest.importorskip("gymnasium.utils.env_checker")
    from convection_environment import ConvectionCell, ConvectionCells

    checker.check_env(ConvectionCell(), skip_render_check=True)
    cells = ConvectionCells(2, actions=2)
    observations, _ = cells.reset(seed=1)
    assert observations in cells.observation_space and not np.array_equal(*observations)
    for is_last in (False, True, False):
        observations, rewards, terminated, truncated, infos = cells.step(cells.action_space.sample())
        assert observations in cells.observation_space and rewards.shape == (2,) and not terminated.any()
        assert truncated.tolist() == [is_last] * 2 and ("final_obs" in infos) == is_last
