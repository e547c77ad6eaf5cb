"""The error and the cost of the burst. burst.csv is the volume's Nusselt number by Nek5000 on 632,000 unknowns."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicSpline

import torchfem_bq as bq

TWIST = ["x*cos(z) - y*sin(z)", "x*sin(z) + y*cos(z)", "z"]  # the same cylinder, but no extrusion
RUNS: dict[str, tuple[str, dict[str, Any]]] = {
    "burst": ("burst", {}),
    "burst-fine": ("burst-fine", {}),
    "twisted": ("burst", {"mesh.map": TWIST}),
}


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
