import json
import os
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from processes import PATIENCE, PRODUCT, started, wait_until
from support import SMALL, command, flags

ROOT = Path(__file__).parents[2]


def test_new_writes_a_case_that_runs_and_plots(tmp_path):
    assert "rayleigh-benard-cylinder" in command("cases").stdout
    assert command("new", "mine", cwd=tmp_path).returncode == 0
    assert command("new", "mine", cwd=tmp_path).returncode == 2
    result = command("run", "mine.toml", *flags(SMALL | {"output.every": 0.5}), cwd=tmp_path)
    assert (result.returncode, result.stdout) == (0, "")
    assert all(word in result.stderr for word in ("t 1/1", "Nu 1.0", "CFL", "left"))
    result = command("plot", "runs/mine", "--field", "salt", cwd=tmp_path)
    assert result.returncode == 2 and "unknown field 'salt'" in result.stderr
    result = command("plot", "runs/mine", "--animate", cwd=tmp_path)
    assert "frame 3 of 3" in result.stderr
    picture = np.asarray(Image.open(tmp_path / "runs/mine/flow.png").convert("RGB"), int)
    redness = (picture[..., 0] - picture[..., 2])[: len(picture) // 2].mean(1)
    assert redness.max() > 50 and redness.min() < -50 and redness.argmin() < redness.argmax()
    assert Image.open(tmp_path / "runs/mine/animation.gif").n_frames == 3


@pytest.mark.slow
def test_a_machine_without_opengl_finishes_and_is_told_how_to_get_pictures(tmp_path, tmp_path_factory):
    blind = {key: value for key, value in os.environ.items() if key != "DISPLAY"}
    if sys.platform != "linux":
        pytest.skip("only Linux's renderers can be taken away like this")
    libraries = tmp_path_factory.mktemp("empty-libraries")
    for name in ("libOSMesa.so", "libOSMesa.so.6", "libOSMesa.so.8", "libEGL.so", "libEGL.so.1"):
        (libraries / name).touch()
    blind["LD_LIBRARY_PATH"] = os.pathsep.join(filter(None, [str(libraries), blind.get("LD_LIBRARY_PATH")]))
    result = command(
        "run",
        "rayleigh-benard-cylinder",
        *flags(SMALL | {"n": 1, "output.pictures": True}),
        "--out",
        tmp_path,
        env=blind,
    )
    assert result.returncode == 0 and "libosmesa6" in result.stderr and "torchfem-bq plot" in result.stderr
    assert (tmp_path / "history.png").exists() and not (tmp_path / "flow.png").exists()
    assert command("plot", tmp_path, "--slice", "y", env=blind).returncode == 0 and (tmp_path / "flow.png").exists()


@pytest.mark.parametrize(
    ("arguments", "status", "word"),
    [
        (["run", "rayleigh-benard"], 2, "Did you mean"),
        (["run", "rayleigh-benard-2d", "--set", "ra"], 2, "KEY=VALUE"),
        pytest.param(["run", "rayleigh-benard-2d", "--device", "cuda:99"], 2, "not available", marks=pytest.mark.slow),
        (["plot", "."], 2, "no field files"),
        pytest.param(
            ["run", "rayleigh-benard-2d", *flags(SMALL | {"fluid.viscosity": "0.6 - t"})],
            1,
            "step 3",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_failures_have_their_exit_status_and_no_traceback(arguments, status, word, tmp_path):
    result = command(*arguments, cwd=tmp_path)
    assert result.returncode == status and word in result.stderr and "Traceback" not in result.stderr


@pytest.mark.slow
def test_an_interrupted_run_exits_with_130_and_says_so(tmp_path):
    line = ["run", "rayleigh-benard-2d", *flags(SMALL | {"time.end": 1e4}), "--out", tmp_path]
    with started([*PRODUCT, *line], stderr=subprocess.DEVNULL) as process:
        wait_until((tmp_path / "history.csv").exists, process)
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 130
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "interrupted"


def test_under_torchrun_only_run_is_allowed(tmp_path):
    team = os.environ | {"RANK": "0", "WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1"}
    result = command("new", "mine", cwd=tmp_path, env=team)
    assert result.returncode == 2 and "start it without torchrun" in result.stderr and not any(tmp_path.iterdir())


def test_help_does_not_load_torch():
    line = [sys.executable, "-X", "importtime", "-m", "torchfem_bq", "--help"]
    result = subprocess.run(line, capture_output=True, timeout=PATIENCE)
    assert b"Usage" in result.stdout and b" torch\n" not in result.stderr


def test_the_wheel_holds_the_cases(tmp_path):
    line = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(line, cwd=ROOT, check=True, timeout=PATIENCE)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    assert (tmp_path / "site/timestepping/splitting.py").exists()
    assert "rayleigh-benard-cylinder" in command("cases", cwd=tmp_path / "site").stdout
