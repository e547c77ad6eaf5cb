"""What a steady run shows and keeps while it iterates, and when it finds nothing."""

import json
import shlex
import signal

import pytest
from support import command, flags

import torchfem_bq as bq
from torchfem_bq.output.checkpoint import Checkpoint
from torchfem_bq.output.folder import read_history
from torchfem_bq.runs import steady
from torchfem_bq.solvers.steady import pseudo_time

CAVITY = {"ra": 1e6, "mesh.cells": 5, "method": None, "output.pictures": False}


def after_iteration(number, action, monkeypatch):
    record = steady.SteadyRun._record

    def recorded(self, interrupted, iteration):
        record(self, interrupted, iteration)
        if iteration.number == number:
            action()

    monkeypatch.setattr(steady.SteadyRun, "_record", recorded)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return bq.run_case("heated-cavity", CAVITY, out=tmp_path_factory.mktemp("unbroken"), overwrite=True, quiet=True)


def test_it_shows_residuals_and_results_as_it_goes(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(steady, "_LONGEST_UNSHOWN", 0)
    bq.run_case("heated-cavity", CAVITY | {"ra": 1e3}, out=tmp_path, overwrite=True)
    lines = capsys.readouterr().err.splitlines()
    first = next(place for place, line in enumerate(lines) if "residuals:" in line)
    assert "temperature" in lines[first] and "nusselt" in lines[first + 1]
    residuals = read_history(tmp_path)["residual_velocity"]
    assert max(residuals) == 1 and residuals[-1] < 1e-6


@pytest.mark.parametrize("killed", [False, True])
def test_it_goes_on_from_where_it_was_stopped(killed, unbroken, tmp_path, monkeypatch):
    def stop():
        if killed:
            raise SystemExit
        signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch, pytest.raises(SystemExit if killed else KeyboardInterrupt):
        patch.setattr(steady._Pace, "is_due", killed)
        after_iteration(unbroken["steps"] - 5, stop, patch)
        bq.run_case("heated-cavity", CAVITY, out=tmp_path, overwrite=True, quiet=True)
    resumed = bq.run_case("heated-cavity", CAVITY, out=tmp_path, resume=True, quiet=True)
    assert resumed["nusselt"] == pytest.approx(unbroken["nusselt"], rel=1e-7)
    assert resumed["steps"] <= unbroken["steps"] + 2
    assert read_history(tmp_path)["step"] == list(range(1, resumed["steps"] + 1))


@pytest.mark.slow
def test_one_that_does_not_settle_keeps_its_last_iterate_and_says_how_to_run_in_time(tmp_path, monkeypatch):
    monkeypatch.setattr(pseudo_time, "_MOST_STEPS", 3)
    drawn = []
    monkeypatch.setattr("torchfem_bq.runs.run.make_pictures", lambda folder, *_: (drawn.append(folder), ""))
    folder = tmp_path / "my run"
    with pytest.raises(bq.SolveError, match="no steady state was found") as error:
        bq.run_case("heated-cavity", CAVITY | {"output.pictures": True}, out=folder, quiet=True)
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["status"] == "failed" and "nusselt" not in summary
    assert drawn == [folder] and any((folder / "fields").iterdir())

    suggested = shlex.split(str(error.value).partition("torchfem-bq ")[2])
    result = command(*suggested, *flags({"time.end": 1e-5, "solver.kernels": "torch", "output.pictures": False}))
    assert result.returncode == 0, result.stderr
    folders = folder, tmp_path / "my run-in-time"
    last, later = (Checkpoint.read(each).fields("cpu")["temperature"].values for each in folders)
    assert (later - last).abs().max() < 0.1 * last.abs().max()
