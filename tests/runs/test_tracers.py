"""`output.tracers` in a run folder."""

import signal
import subprocess

import numpy as np
import pytest
from processes import PATIENCE, PRODUCT, started, wait_until
from support import SMALL, flags

import torchfem_bq as bq
from torchfem_bq.output.folder import read_history
from torchfem_bq.runs.describe import describe_case

POINTS = {"output.tracers": [[0.3, 0.4], [1.9, 0.7]]}
LAYER = SMALL | {"time.average_from": None, "output.every": 0.5}
CHANNEL = """
mesh = { shape = "box", size = [2, 1], cells = [4, 2], cell_type = "triangle" }
fluid = { viscosity = 1, inertia = false }
boundary = { left.velocity = ["4*y*(1 - y)", 0], right.velocity = "outflow" }
time = { end = 3, step = 0.5 }
output = { tracers = [[0, 0.5], [0, "1/10"], [1.9, 0.5]], pictures = false }
"""


def run(folder, settings, **options):
    return bq.run_case("rayleigh-benard-2d", LAYER | settings, out=folder, quiet=True, **options)


def paths(folder):
    return (folder / "tracers.csv").read_text()


@pytest.mark.parametrize("adapt", [{}, {"adapt": {"variation": 0.5, "every": 1, "min_size": 0.3}}])
def test_the_paths_through_a_channel_are_stored(adapt, tmp_path):
    (tmp_path / "channel.toml").write_text(CHANNEL)
    summary = bq.run_case(tmp_path / "channel.toml", adapt, out=tmp_path / "run", quiet=True)
    table = np.genfromtxt(tmp_path / "run/tracers.csv", delimiter=",", names=True)
    assert table["step"].tolist() == list(range(7)) and table["y_2"] == pytest.approx([0.1] * 7)
    assert table["x_1"] == pytest.approx(table["time"].clip(max=2))
    assert table["x_2"] == pytest.approx(0.36 * table["time"])
    assert [each["exit_time"] for each in summary["tracers"]] == pytest.approx([2, None, 0.1])
    assert summary["tracers"][1]["point"] == pytest.approx([1.08, 0.1])


@pytest.mark.slow
def test_a_run_that_refines_its_mesh_resumes_exactly_and_its_flow_is_unchanged(tmp_path):
    settings = {"re": 10, "n": 3, "time": {"step": 0.1, "end": 0.5}, "adapt": {"variation": 0.3, "every": 0.2}}
    settings |= {"output": {"pictures": False}, "solver.kernels": "torch"}
    traced = settings | {"output.tracers": [[0.9, 0.9], [0.2, 0.95]]}
    plain = bq.run_case("lid-driven-cavity", settings, out=tmp_path / "plain", quiet=True)
    whole = bq.run_case("lid-driven-cavity", traced, out=tmp_path / "whole", quiet=True)
    assert read_history(tmp_path / "whole") == read_history(tmp_path / "plain") and plain["cells"] > 18
    for end in (0.3, 0.5):
        parts = bq.run_case("lid-driven-cavity", traced | {"time.end": end}, out=tmp_path, resume=True, quiet=True)
        with (tmp_path / "tracers.csv").open("a") as file:
            file.write("4,0.4,0.1" * (end < 0.5))  # A kill can leave half a row.
    assert paths(tmp_path) == paths(tmp_path / "whole") and parts["tracers"] == whole["tracers"]


@pytest.mark.slow
def test_the_paths_of_a_killed_run_equal_the_unbroken_ones(tmp_path):
    settings = POINTS | {"time.end": 12, "time.step": 0.1, "output.every": 1}
    run(tmp_path / "whole", settings)
    given = {key: value for key, value in (LAYER | settings).items() if value is not None}
    folder = tmp_path / "broken"
    line = [*PRODUCT, "run", "rayleigh-benard-2d", *flags(given), "--resume", "--out", folder]
    for rows in (13, 44):
        with started(line, stderr=subprocess.DEVNULL) as process:
            wait_until(lambda rows=rows: len(read_history(folder).get("step", ())) >= rows, process)
            process.send_signal(signal.SIGKILL)
            assert process.wait(PATIENCE) == -9
    run(folder, settings, resume=True)
    assert paths(folder) == paths(tmp_path / "whole")


def test_a_resumed_run_can_release_tracers_but_loses_no_paths(tmp_path):
    run(tmp_path, {"time.end": 0.5})
    summary = run(tmp_path, POINTS, resume=True)
    assert any("tracers start at t = 0.5" in text for text in summary["notices"])
    table = np.loadtxt(tmp_path / "tracers.csv", delimiter=",", skiprows=1)
    assert table[0] == pytest.approx([2, 0.5, 0.3, 0.4, 1.9, 0.7]) and len(table) == 3
    for change in ({}, {"output.tracers": [[1, 0.5]]}):
        with pytest.raises(bq.InputError, match="paths so far would be lost"):
            run(tmp_path, change | {"time.end": 1.25}, resume=True)
    (tmp_path / "tracers.csv").rename(tmp_path / "first.csv")
    run(tmp_path, {"output.tracers": [[1, 0.5]], "time.end": 1.25}, resume=True)
    assert paths(tmp_path).startswith("step,time,x_1,y_1\n4,1.0,")
    run(tmp_path, {"time.end": 0.25}, overwrite=True)
    assert not (tmp_path / "tracers.csv").exists()


def test_a_file_of_the_user_with_that_name_stays(tmp_path):
    (tmp_path / "tracers.csv").write_text("x,y\n")
    with pytest.raises(bq.InputError, match="belongs to no run"):
        run(tmp_path, POINTS)
    run(tmp_path, {"time.end": 0.25})
    assert paths(tmp_path) == "x,y\n"


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (POINTS | {"time": None}, r"need a \[time\] table"),
        ({"output.tracers": [0.3, 0.4]}, "expected a list of points"),
        ({"output.tracers": [[0.3, 0.4], [0.1]]}, "each point needs 2 coordinates"),
        ({"output.tracers": [[0.3, 1.4]]}, "outside the mesh"),
    ],
)
def test_a_run_and_a_check_refuse_what_cannot_be_followed(settings, cause, tmp_path):
    with pytest.raises(bq.InputError, match=f"output.tracers: .*{cause}"):
        run(tmp_path, settings)
    with pytest.raises(bq.InputError, match=f"output.tracers: .*{cause}"):
        describe_case("rayleigh-benard-2d", LAYER | settings)
    assert not (tmp_path / "case.toml").exists()
