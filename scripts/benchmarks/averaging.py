"""What `output.statistics` adds to a step. Runs with and without it take turns, since the machine's speed drifts."""

import tempfile
from statistics import median
from typing import Any

import torch

import torchfem_bq as bq

RUNS: dict[str, tuple[str, dict[str, Any]]] = {
    "layer": ("rayleigh-benard-2d", {"output.every": None}),
    "cylinder": ("rayleigh-benard-cylinder", {"n": 4, "ra": 1e6, "time.end": 10, "output.every": None}),
    "burst": ("burst", {}),
}


def overhead(name: str) -> dict[str, float]:
    """On one thread, as the median of five pairs. Both runs of a pair take the time mean of Nu from the start."""
    torch.set_num_threads(1)
    case, settings = RUNS[name]

    def step(statistics: bool) -> float:
        output = {"time.average_from": 0, "output.statistics": statistics, "output.pictures": False}
        with tempfile.TemporaryDirectory() as folder:
            return bq.run_case(case, settings | output, out=folder, quiet=True)["seconds"]["step"]

    pairs = [(step(False), step(True)) for _ in range(5)]
    return {"step_s": median(plain for plain, _ in pairs), "ratio": median(both / plain for plain, both in pairs)}
