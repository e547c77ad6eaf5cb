"""Timing `torchfem-bq run` from outside, in this clone or in an earlier commit."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w
from scipy.interpolate import CubicSpline

from benchmarks.jobs import gigabytes

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]


class Run(NamedTuple):
    """A `case` with its `settings`. `curve` names the file with the converged Nusselt number of its volume."""

    case: str
    settings: Mapping[str, Any]
    curve: str | None = None

    def changed(self, settings: Mapping[str, Any]) -> "Run":
        return self._replace(settings={**self.settings, **settings})


def timed(run: Run, threads: int = 1, source: Path = ROOT, device: str = "cpu") -> dict[str, float]:
    """`seconds` are those of all steps with their history, at the mean cost of those after the first five."""
    flags = [f"--set={key}={_value(each)}" for key, each in {**run.settings, "output.pictures": False}.items()]
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["-m", "torchfem_bq", "run", run.case, *flags, "--out", folder, "--device", device]
        results = python(arguments, threads, source)
        summary = json.loads(Path(folder, "summary.json").read_text())
        history = np.genfromtxt(Path(folder, "history.csv"), delimiter=",", names=True)
    seconds = summary["seconds"]
    results |= {"unknowns": summary["unknowns"], "steps": summary["steps"], "setup_s": seconds["setup"]}
    results |= {"step_s": seconds["step"], "seconds": summary["steps"] * seconds["step"]}
    results["fallbacks"] = sum("goes on with torch" in each for each in summary["notices"])
    results |= {f"mean_{name}": each["value"] for name, each in summary.get("means", {}).items()}
    if run.curve:
        results["error_percent"] = error_percent(history["time"], history["nusselt"], run.curve)
    return results


def error_percent(times: Any, nusselt: Any, curve: str) -> float:
    """The largest distance from a converged curve, over that one's peak."""
    known_times, expected = np.loadtxt(HERE / curve, delimiter=",", skiprows=1).T
    return 100 * np.abs(CubicSpline(times, nusselt)(known_times) - expected).max() / expected.max()


def python(arguments: list[str], threads: int = 1, source: Path = ROOT) -> dict[str, float]:
    """The seconds and the peak memory of a process that imports the package in `source`."""
    path = os.pathsep.join(filter(None, [str(source), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"OMP_NUM_THREADS": str(threads), "PYTHONPATH": path}
    with tempfile.TemporaryFile() as said:
        began = time.perf_counter()
        process = subprocess.Popen([sys.executable, *arguments], cwd=source, env=environment, stdout=said, stderr=said)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            said.seek(0)
            sys.exit(f"{' '.join(arguments)} has failed in {source}:\n{said.read().decode()}")
    return {"process_s": seconds, "memory_gb": gigabytes(usage.ru_maxrss)}


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A folder with the files of a commit."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"this needs the commit {commit}: run it in a full clone")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def in_turns(contenders: Mapping[str, Any], rounds: int) -> dict[str, dict[str, float]]:
    """The median of each figure that some functions give. They take turns, since a machine's speed drifts."""
    samples = [{name: measure() for name, measure in contenders.items()} for _ in range(rounds)]
    return {
        name: {key: float(np.median([each[name][key] for each in samples])) for key in figures}
        for name, figures in samples[0].items()
    }


def _value(value: Any) -> str:
    """As `--set` reads it."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key} = {_value(each)}" for key, each in value.items()) + "}"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").replace("\n", "")
