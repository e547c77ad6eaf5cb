import csv
import json
import shutil
import subprocess
from pathlib import Path

import pytest
from PIL import Image
from processes import PRODUCT, started, wait_until
from support import command

import torchfem_bq as bq
from torchfem_bq.output.checkpoint import Checkpoint
from torchfem_bq.runs.branches import record
from torchfem_bq.runs.branches.chart import main_result, parts

STORED = Path(__file__).parents[1] / "data/branch-format-1"
CASE = STORED / "branch-case-1.toml"
FOLD = pytest.approx(3.513831, rel=1e-4)


def branch(folder, over="rate", to=6, settings=None, case=CASE, **options):
    return bq.branch(case, over, to, settings, **{"steps": 2, "out": folder, "quiet": True} | options)


def table(folder):
    with (folder / "branch.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.fixture
def stored(tmp_path):
    """It was killed before its fold."""
    return Path(shutil.copytree(STORED, tmp_path / "stored"))


@pytest.mark.slow
def test_a_killed_command_goes_on_to_the_same_points_and_a_run_starts_from_their_states(tmp_path):
    line = ["branch", CASE, "--over", "rate", "--to", 6, "--steps", 2, "--out", tmp_path / "killed", "--json"]
    with started([*PRODUCT, *line], stderr=subprocess.DEVNULL) as process:
        wait_until((tmp_path / "killed/states/0003.npz").exists, process)
    done = command(*line)
    assert done.returncode == 0 and "Resuming after point" in done.stderr
    facts = json.loads(done.stdout)
    assert facts == json.loads((tmp_path / "killed/branch.json").read_text())
    assert [(each["kind"], each["value"], each["frequency"]) for each in facts["points"]] == [("fold", FOLD, 0)]
    assert facts["ends"] == [{"branch": 1, "reason": "returned", "value": 3.3}]
    assert Image.open(tmp_path / "killed/branch.png").width > 500

    branch(tmp_path / "whole")
    rows = table(tmp_path / "killed")
    assert [float(row["rate"]) for row in rows] == pytest.approx(
        [float(row["rate"]) for row in table(tmp_path / "whole")]
    )
    assert (rows[0]["stable"], rows[-1]["stable"]) == ("true", "false")
    settings = {"initial.from": tmp_path / "killed" / rows[-1]["state"], "solver.nonlinear": "newton"}
    summary = bq.run_case(CASE, settings | {"output.pictures": False}, out=tmp_path / "run", quiet=True)
    assert summary["mean_temperature"] == pytest.approx(float(rows[-1]["mean_temperature"]))
    assert summary["mean_temperature"] > 1.5 * float(rows[0]["mean_temperature"])


@pytest.mark.slow
def test_a_stored_branch_of_format_1_goes_on(stored):
    before = table(stored)
    assert [point["value"] for point in branch(stored)["points"]] == [FOLD]
    assert table(stored)[: len(before)] == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"to": 7}, "changes --to from 6.0 to 7.0"),
        ({"settings": {"fluid.diffusivity": 2}}, "changes fluid.diffusivity from 1 to 2"),
        ({"plot": "mean_temperatur"}, "Did you mean 'mean_temperature'"),
    ],
)
def test_a_folder_is_left_alone_by_a_call_that_differs(stored, options, cause):
    before = (stored / "progress.npz").read_bytes()
    with pytest.raises(bq.InputError, match=cause):
        branch(stored, **options)
    assert (stored / "progress.npz").read_bytes() == before


def test_a_record_that_is_newer_or_damaged_is_refused(stored, monkeypatch):
    assert Checkpoint.read(stored / "progress.npz").output["branch"]["format"] == 1
    monkeypatch.setattr(record, "FORMAT", 0)
    with pytest.raises(bq.InputError, match="newer format"):
        branch(stored)
    (stored / "progress.npz").write_bytes(b"half")
    with pytest.raises(bq.InputError, match=r"damaged.*--overwrite"):
        branch(stored)


def test_a_dotted_key_is_followed_downward_in_the_place_of_an_earlier_branch(stored):
    branch(stored, "boundary.left.temperature", -1, {"fluid.heat_source": 0}, steps=1, overwrite=True)
    rows = table(stored)
    values = [float(row["boundary.left.temperature"]) for row in rows]
    assert (values[0], values[-1]) == (0, -1)
    assert [float(row["mean_temperature"]) for row in rows] == pytest.approx([value / 2 for value in values])
    assert sorted(f"states/{file.name}" for file in (stored / "states").iterdir()) == [row["state"] for row in rows]


def test_a_parameter_that_the_case_does_not_use_gets_a_notice(tmp_path):
    with pytest.warns(bq.Notice, match="rate changes neither"):
        branch(tmp_path, settings={"fluid.heat_source": 1}, steps=1)


@pytest.mark.parametrize(
    ("over", "to", "cause"),
    [
        ("rat", 6, "Did you mean 'rate'"),
        ("fluid.darcy", 6, "has no fluid.darcy to start from"),
        ("fluid.heat_source", 6, "not a number: put a parameter in it"),
        ("rate", 3.3, "another value"),
        ("rate", float("nan"), "finite"),
        ("fluid.viscosity", -1, "at -1: .*viscosity"),
        ("method.degree", 5, "changes the cells or the unknowns"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(over, to, cause, tmp_path):
    with pytest.raises(bq.InputError, match=cause):
        branch(tmp_path / "out", over, to)
    assert not (tmp_path / "out").exists()


def test_the_diagram_changes_its_line_at_a_bifurcation_and_never_joins_two_branches():
    counts = [(1, 0), (1, 0), (1, 0), (1, 2), (1, 0), (1, 0), (2, 0), (2, 0)]
    rows = [{"branch": number, "growing": count, "value": index} for index, (number, count) in enumerate(counts)]
    found = [(stability, [row["value"] for row in part]) for stability, part in parts(rows)]
    assert found == [("stable", [0, 1, 2]), ("unstable", [2, 3, 4]), ("stable", [4, 5]), ("stable", [6, 7])]


def test_the_diagram_shows_no_velocity_that_is_rounding_error():
    rows = [{"rms_velocity": 1e-15 * size, "temperature_range_2": size} for size in (1.0, 2.0)]
    assert [main_result(rows, moves) for moves in (True, False)] == ["rms_velocity", "temperature_range_2"]
