"""One case in SI units with every kind of opening, contact, radiation and table, in all ways to run it."""

import json
import signal
import subprocess
from pathlib import Path

import pytest
from processes import PATIENCE, PRODUCT, started, wait_until
from support import flags

import torchfem_bq as bq
from torchfem_bq.output.folder import read_history
from torchfem_bq.solvers.transient import integrator

pytest.importorskip("embreex")

CASE = Path(__file__).parents[1] / "data/housing.toml"
SHORT = {"time.end": 0.05, "time.step": 0.0125, "time.tolerance": None, "time.max_step": None}


def run(folder, settings=None, **options):
    return bq.run_case(CASE, settings, out=folder, quiet=True, **options)


def results(folder):
    summary = json.loads((folder / "summary.json").read_text())
    return (folder / "history.csv").read_text(), {key: summary[key] for key in summary.keys() - {"seconds", "notices"}}


def readings(summary):
    flows = summary["heat_flow"], summary["radiative_flow"], summary["region_temperature"]["chip"]
    return [*(value for each in flows for value in each.values()), 1e4 * summary["volume_flow"]["left"]]


def test_the_heat_of_a_steady_state_adds_up(tmp_path):
    summary = run(tmp_path, {"time": None})
    conducted, radiated, carried = (summary[key] for key in ("heat_flow", "radiative_flow", "carried_heat"))
    outer = conducted.keys() - summary["inner_boundaries"]
    assert summary["generated_heat"] == pytest.approx(2)
    assert sum(conducted[name] + radiated[name] + carried.get(name, 0) for name in outer) == pytest.approx(-2)
    assert conducted["chip"] + radiated["chip"] - conducted["glue"] == pytest.approx(2)
    assert sum(radiated.values()) == pytest.approx(0, abs=1e-12) and radiated["chip"] > 0.1


def test_a_stored_state_has_its_jump_and_its_units(tmp_path):
    summary = run(tmp_path, SHORT | {"output.every": 0.025, "solver.kernels": "torch"})
    stored = bq.open_run(tmp_path)
    state = stored.state(0.025)
    assert float(bq.radiative_flow(state, "chip")) == pytest.approx(stored.history["radiative_flow_chip"][1], rel=1e-9)
    assert (summary["units"]["radiative_flow_chip"], summary["units"]["time"]) == ("W/m", "s")


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["auto", "pressure-correction"])
def test_it_resumes_after_a_kill_and_is_replayed_to_the_same_bits(scheme, tmp_path, monkeypatch):
    settings = {"time.scheme": scheme, "output.checkpoint_every": 0.1}
    line = [*PRODUCT, "run", CASE, *flags(settings), "--out", tmp_path / "broken"]
    with started(line, stderr=subprocess.DEVNULL) as process:
        wait_until(lambda: max(read_history(tmp_path / "broken").get("time", [0])) > 0.3, process)
        process.send_signal(signal.SIGKILL)
        process.wait(PATIENCE)
    bq.run_case(tmp_path / "broken", resume=True, quiet=True)
    monkeypatch.setattr(integrator, "Programs", lambda device: None)
    run(tmp_path / "whole", settings)
    assert results(tmp_path / "broken") == results(tmp_path / "whole")


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["pressure-correction", "explicit", None])
def test_it_gives_the_same_on_the_device(gpu, scheme, tmp_path):
    settings = SHORT | {"time.scheme": scheme, "time.end": 0.025} if scheme else {"time": None}
    settings = settings | {"solver.kernels": "torch", "solver.tolerance": 1e-10}
    cpu, device = (readings(run(tmp_path / name, settings, device=name)) for name in ("cpu", "gpu"))
    assert device == pytest.approx(cpu, rel=1e-6, abs=1e-8)


@pytest.mark.slow
def test_it_runs_in_single_precision(tmp_path):
    double = run(tmp_path / "double", SHORT)
    single = run(tmp_path / "single", SHORT | {"solver.precision": "float32", "solver.tolerance": 1e-5})
    assert readings(single) == pytest.approx(readings(double), rel=1e-3, abs=2e-3)
