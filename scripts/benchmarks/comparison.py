"""The runs by which speed is judged: beside an earlier commit, and on several threads."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from benchmarks import burst, layers
from benchmarks.commands import Run, checked_out, in_turns, python, timed
from benchmarks.jobs import RAYLEIGH

_THESIS = Run("rayleigh-benard-cylinder", {"ra": RAYLEIGH, "time.end": 20, "time.average_from": 20})
_LPS = {"method.lps_velocity": "h/(2*speed)", "method.lps_temperature": "h/(2*speed)"}
RUNS = {
    **{name: layers.RUNS[name] for name in ("layer-2d", "layer-2d-defaults", "layer-3d")},
    "burst": burst.RUNS["burst"],
    "burst-fine": burst.RUNS["burst-fine"],
    "burst-fine, n = 4": burst.short(4, 80),
    "thesis": _THESIS.changed({"output": {"nusselt": ["bottom", "top"]}}),
    "thesis with LPS": _THESIS.changed({"output": {"nusselt": ["bottom", "top"]}} | _LPS),
}
_THREADED = ("layer-3d", "burst-fine", "burst-fine, n = 4", "thesis")


def thesis_with_lps(cells: int, steps: int) -> Run:
    return RUNS["thesis with LPS"].changed({"n": cells, "time.end": steps / 10, "time.average_from": steps / 10})


def against(commit: str, rounds: int) -> dict[str, Any]:
    """On one thread. `ratio` has the figures of the commit over today's."""
    results: dict[str, Any] = in_turns({"import torch": partial(python, ["-c", "import torch"])}, rounds)
    with checked_out(commit) as source:
        for name, run in RUNS.items():
            pair = in_turns({"today": partial(timed, run), commit: partial(timed, run, source=source)}, rounds)
            ratios = {key: pair[commit][key] / pair["today"][key] for key in ("seconds", "process_s", "memory_gb")}
            results[name] = pair | {"ratio": ratios}
    return results


def threads(rounds: int) -> dict[str, Any]:
    """A step on one thread and on all cores, alone and with one such run for each core."""
    cores = os.cpu_count() or 1

    def step(run: Run, count: int, copies: int) -> dict[str, float]:
        with ThreadPoolExecutor(copies) as pool:
            return {"step_s": max(each["step_s"] for each in pool.map(timed, [run] * copies, [count] * copies))}

    ways = {f"{count} threads, {copies} runs": (count, copies) for copies in (1, cores) for count in (1, cores)}
    return {
        name: in_turns({label: partial(step, RUNS[name], *way) for label, way in ways.items()}, rounds)
        for name in _THREADED
    }
