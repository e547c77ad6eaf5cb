"""The error and the cost of the burst. burst.csv is the volume's Nusselt number by Nek5000 on 632,000 unknowns."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

import torchfem_bq as bq

ROOT = Path(__file__).resolve().parents[2]
FIRST_RELEASE = "d5aff99"
TWIST = ["x*cos(z) - y*sin(z)", "x*sin(z) + y*cos(z)", "z"]  # the same cylinder, but no extrusion
RUNS: dict[str, tuple[str, dict[str, Any]]] = {
    "degree 4": ("burst", {"method.degree": 4}),
    "burst": ("burst", {}),
    "degree 6": ("burst-fine", {"method.degree": 6}),
    "burst-fine": ("burst-fine", {}),
    "twisted": ("burst", {"mesh.map": TWIST}),
    "defaults": ("burst", {"solver": {}, "time": {"end": 15}, "method": {"degree": 5}}),
}
_DEGREES = ("degree 4", "burst", "degree 6", "burst-fine")
# Costs in units and errors in per cent, each measured once. docs/performance.md says how.
_NEK5000 = ([0.27, 0.58, 5.2], [0.46, 0.35, 0.04])
_THESIS = ([0.40, 0.68, 2.5], [1.1, 0.73, 0.64])


def run(name: str) -> dict[str, Any]:
    """On one thread. The seconds are those of all steps with their history, without the set-up."""
    torch.set_num_threads(1)
    case, settings = RUNS[name]
    with tempfile.TemporaryDirectory() as folder:
        summary = bq.run_case(case, settings | {"output.pictures": False}, out=folder, quiet=True)
        history = np.genfromtxt(Path(folder) / "history.csv", delimiter=",", names=True)
    times, expected = np.loadtxt(Path(__file__).with_name("burst.csv"), delimiter=",", skiprows=1).T
    found = CubicSpline(history["time"], history["nusselt"])(times)
    return {
        "unknowns": summary["unknowns"],
        "steps": summary["steps"],
        "error_percent": 100 * np.abs(found - expected).max() / expected.max(),
        "seconds": summary["steps"] * summary["seconds"]["step"],
    }


def step(threads: int, cells: int, device: str = "cpu", steps: int = 80) -> dict[str, Any]:
    """The seconds of a step of `burst-fine` on another mesh. Its length is about that at the height of the burst."""
    torch.set_num_threads(threads)
    length = 0.02 / cells
    settings = {"n": cells, "time.max_step": length, "time.end": steps * length, "output.pictures": False}
    with tempfile.TemporaryDirectory() as folder:
        summary = bq.run_case("burst-fine", settings, out=folder, device=device, quiet=True)
    seconds = summary["seconds"]
    return {"unknowns": summary["unknowns"], "setup_s": seconds["setup"], "step_s": seconds["step"]}


def unit() -> float:
    """The seconds that the first release takes for the 200 steps of its headline job, on one thread."""
    archive = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"the unit of cost needs the commit {FIRST_RELEASE}: run this in a full clone, or give --unit")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        command = [sys.executable, "scripts/benchmark.py", "cylinder", "--no-baseline", "--json", "unit.json"]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": folder}
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return 200 * json.loads((Path(folder) / "unit.json").read_text())["cylinder"]["torchfem-bq"]["step_s"]


def draw(results: dict[str, dict[str, Any]], path: Path) -> None:
    """The error against the cost."""

    def series(*names: str) -> list[list[float]]:
        return [[results[name][key] for name in names] for key in ("units", "error_percent")]

    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(*series(*_DEGREES), "o-", color="C0", label="torchfem-bq, degrees 4 to 7")
    axes.loglog(*series("defaults"), "o", color="C0", markerfacecolor="white", label="degree 5, all else by default")
    axes.loglog(*series("twisted"), "^", color="C0", label="degree 5 on a twisted mesh")
    axes.loglog(*_NEK5000, "s-", color="C1", label="Nek5000")
    axes.loglog(*_THESIS, "d-", color="grey", label="the thesis' scheme, degrees 2 and 4")
    axes.set(xlabel="cost on one core, in units", ylabel="error in the Nusselt number, %")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3, which="both")
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize="small")
    figure.savefig(path, dpi=130)
