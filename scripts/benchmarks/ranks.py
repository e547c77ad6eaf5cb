"""The headline job under torchrun, with one thread to a rank. Each rank runs this module."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import torch

from benchmarks.jobs import RAYLEIGH, Job, peak_gb
from torchfem_bq.case.build import build_integrator, build_model, build_state
from torchfem_bq.case.schema import load
from torchfem_bq.solvers.transient.run import Run

ROUNDS = 3  # in turns, of which the fastest counts: on a shared machine, ranks in step move at the slowest core's pace


def scaling(job: Job, device: str, count: int) -> dict[str, Any]:
    rounds = [(_launch(job, device, 1), _launch(job, device, count)) for _ in range(ROUNDS)]
    one, many = (min(runs, key=lambda run: run["step_s"]) for runs in zip(*rounds))
    ratios = {"speed": one["step_s"] / many["step_s"], "memory": many["solver_gb"] / one["solver_gb"]}
    each = {
        f"round {number}": {"speed": a["step_s"] / b["step_s"], "stolen": max(a["stolen"], b["stolen"])}
        for number, (a, b) in enumerate(rounds, 1)
    }
    return {"1 rank": one, f"{count} ranks": many, "ratio": ratios} | each


def _stolen_s() -> float:
    """The seconds for which a virtual machine's host has kept its cores waiting. Only Linux tells."""
    counters = Path("/proc/stat")
    return int(counters.read_text().split()[8]) / os.sysconf("SC_CLK_TCK") if counters.exists() else 0.0


def _launch(job: Job, device: str, count: int) -> dict[str, float]:
    launcher = [sys.executable, "-m", "torch.distributed.run", "--master-addr=127.0.0.1", f"--nproc-per-node={count}"]
    line = [*launcher, "-m", "benchmarks.ranks", json.dumps(vars(job)), device]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run(line, cwd=Path(__file__).parents[1], env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def _rank(job: Job, device: str) -> None:
    # A tiny run first loads the libraries and the kernels. The solver's memory is what the peak gains after it.
    for cells, steps, tolerance in ((2, 2, 1e-10), (job.cells, job.steps, job.tolerance)):
        before = peak_gb()
        settings = {"ra": RAYLEIGH, "n": cells, "time.step": job.step, "solver.tolerance": tolerance}
        case = load("rayleigh-benard-cylinder", settings)[2]
        model = build_model(case, device)
        integrator = build_integrator(case, build_state(case, model))
        communicator = model.mesh.communicator
        applications: list[int] = []
        integrator.every(None, lambda _, s=integrator, a=applications: a.append(s.iterations["velocity"]))  # type: ignore[misc]
        began = time.perf_counter()
        stolen = _stolen_s()
        sent = (communicator.messages, communicator.bytes, communicator.rounds)
        Run(integrator, steps * job.step).finish()
    seconds = time.perf_counter() - began
    results = {
        "step_s": seconds / steps,
        "stolen": (_stolen_s() - stolen) / (seconds * communicator.size),
        "velocity_iterations": sum(applications) / steps,
        "messages": (communicator.messages - sent[0]) / steps,
        "bytes": (communicator.bytes - sent[1]) / steps,
        "rounds": (communicator.rounds - sent[2]) / steps,
        "solver_gb": peak_gb() - before,
        "process_gb": peak_gb(),
    }
    worst = communicator.max(torch.tensor(list(results.values()))).tolist()
    if communicator.is_root:
        print(json.dumps(dict(zip(results, worst))))


if __name__ == "__main__":
    _rank(Job(**json.loads(sys.argv[1])), sys.argv[2])
