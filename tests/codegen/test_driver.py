"""The real `Runtime`, on a mock of NVIDIA's driver with the limits of four GPUs."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from simulated import driven

import torchfem_bq as bq

pytest.importorskip("cuda.bindings")
pytestmark = pytest.mark.skipif(sys.platform != "linux" or not shutil.which("g++"), reason="it needs Linux and g++")

LAYER = """
mesh = {shape = "box", cells = [1, 1, 2], periodic = ["x", "y"]}
fluid = {viscosity = 0.01, diffusivity = 0.01, buoyancy = [0, 0, 1]}
boundary = {bottom.temperature = 0.5, top.temperature = -0.5}
method = {degree = 7, lps_velocity = "h/(2*speed)", lps_coarse_degree = 5}
initial.temperature = "0.5 - z + 0.1*sin(2*pi*x)*sin(pi*z)"
time = {scheme = "explicit", step = 0.01, end = 0.5}
solver.tolerance = 1e-10
output = {pictures = false, nusselt = ["bottom", "top"]}
"""


@pytest.fixture(scope="module")
def on_mock(tmp_path_factory):
    folder = tmp_path_factory.mktemp("driver")
    driven.build(folder)
    paths = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    environment = os.environ | {"LD_LIBRARY_PATH": str(folder), "PYTHONPATH": paths}

    def run(*arguments):
        line = [sys.executable, *map(str, arguments)]
        done = subprocess.run(line, env=environment, capture_output=True, text=True, timeout=1500)
        assert done.returncode == 0, done.stdout + done.stderr
        return done

    return run


def test_the_device_named_cuda_gets_its_index_and_its_runtime(on_mock):
    script = """
import torch
from torchfem_bq.base.devices import usable_device
from torchfem_bq.codegen.trust import runtime_of
torch.cuda.is_available = lambda: True
torch.cuda.device_count = lambda: 1
print(runtime_of(usable_device("cuda", torch.float64)).name)
"""
    assert on_mock("-c", script).stdout == "a mock\n"


@pytest.mark.slow
def test_the_doctor_tries_kernels_and_graphs(on_mock):
    report = json.loads(on_mock("-m", "simulated.driven", "H100", "doctor", "--device", "cuda", "--json").stdout)
    assert report["ok"] and report["system"]["architecture"] == "sm_90"
    names = [each["name"] for each in report["kernels"]]
    assert all(any(part in name for name in names) for part in ("schwarz", "graph of scheme", "graph of a whole step"))
    assert all(each["registers"] and not each["spills"] for each in report["kernels"] if "graph" not in each["name"])


@pytest.fixture(scope="module")
def layer(tmp_path_factory):
    """Its case file, and its summary on the CPU."""
    folder = tmp_path_factory.mktemp("layer")
    (folder / "layer.toml").write_text(LAYER)
    return folder / "layer.toml", bq.run_case(folder / "layer.toml", out=folder / "cpu", quiet=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", driven.GPUS)
def test_a_run_at_degree_7_in_float64_has_no_fallback_and_no_spills(name, on_mock, layer, tmp_path):
    case, on_cpu = layer
    arguments = "run", case, "--device", "cuda", "--out", tmp_path
    said = on_mock("-m", "simulated.driven", name, *arguments).stderr
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert not any("goes on with torch" in each for each in summary["notices"])
    assert summary["nusselt"] == pytest.approx(on_cpu["nusselt"], rel=1e-8)
    shared = int(re.search(r"The most shared memory: (\d+)", said)[1])
    assert shared > 64 * 1024 or name == "T4"
