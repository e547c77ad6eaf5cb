"""Timings of torchfem-bq."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import meshio
import numpy as np
import torch

import torchfem_bq as bq
from benchmarks.jobs import Job
from torchfem_bq.kernels.choice import Kernels
from torchfem_bq.solvers.transient.splitting.operators import LinearSystem


def _clock(device: str) -> float:
    if device.startswith("cuda"):
        torch.cuda.synchronize(device)
    return time.perf_counter()


def steps(job: Job, device: str, kernels: str) -> dict[str, Any]:
    """The whole job. Every step counts, with the preconditioners that it builds."""
    began = _clock(device)
    flow = job.flow(device)
    start = flow.state(temperature="-z + 0.1*x*cos(pi*z)")
    options: dict[str, Any] = {"step": job.step, "scheme": job.scheme, "kernels": kernels}
    simulation = bq.Simulation(flow, start, tolerance=job.tolerance, **options)
    setup = _clock(device) - began
    # Steps on the same mesh first, so that no kernel is compiled or tried later. This tolerance needs Schwarz.
    bq.Simulation(flow, start, tolerance=1e-10, **options).run(7 * job.step)

    iterations: Counter[str] = Counter()
    simulation.every(None, lambda state: iterations.update(simulation.iterations))
    ready = _clock(device)
    state = simulation.run(job.steps * job.step)
    return {
        "unknowns": flow.unknowns,
        "setup_s": setup,
        "step_s": (_clock(device) - ready) / job.steps,
        "iterations": {name: count / job.steps for name, count in iterations.items()},
        "nusselt": float(bq.nusselt(state, "bottom", "top")),
    }


def operators(job: Job, device: str, kernels: str) -> dict[str, Any]:
    """Milliseconds for one application, beside the time to read its data once at the measured bandwidth.

    All timings take turns, so that a busy machine slows them alike, and the medians are reported.
    """
    tasks: dict[str, Callable[[], Any]] = {}
    sizes = {}
    for label, lps in {"": 0, " with LPS": "h/(2*speed)"}.items():
        flow = job.flow(device, lps)  # type: ignore[arg-type]
        state = flow.state(velocity=["sin(3*z)", "x", "x*y"])._solution
        model = state.model
        u = state.velocity.coefficients
        for equation in model.transported:
            form = LinearSystem.of(equation, state.evaluated, 15, equation.zero).operators.cells
            choice = Kernels(equation, kernels)
            for dtype in {choice.full, choice.fast}:
                name = f"{equation.name} {str(dtype)[6:]}{label}"
                x = u[: equation.components].to(dtype)
                tasks[name] = partial(choice.operator(form, dtype, packed=True), x)
                data = (model.quadrature.inverse_jacobian, model.quadrature.determinant, state.evaluated.u.value, x, x)
                sizes[name] = sum(part.numel() for part in data) * dtype.itemsize + 4 * equation.space.dofs.numel()
    stream = torch.ones(2**26, dtype=torch.float64, device=device)
    samples: dict[str, list[float]] = {name: [] for name in (*tasks, "stream")}
    for _ in range(30):
        for name, task in (tasks | {"stream": stream.sum}).items():
            for _ in range(2 if name == "stream" else 10):
                before = _clock(device)
                task()
                samples[name].append(_clock(device) - before)
    seconds = {name: statistics.median(values) for name, values in samples.items()}
    bandwidth = stream.nbytes / seconds.pop("stream")
    results: dict[str, Any] = {"bandwidth_gb_s": bandwidth / 1e9}
    for name in sorted(name for name in seconds if "LPS" not in name):
        results[name] = {
            "ms": 1e3 * seconds[name],
            "limit_ms": 1e3 * sizes[name] / bandwidth,
            "over_limit": seconds[name] * bandwidth / sizes[name],
            "lps_factor": seconds[f"{name} with LPS"] / seconds[name],
        }
    return results


def reading() -> dict[str, Any]:
    """Seconds to read a text Gmsh file of shuffled tetrahedra, with its topology, at a million cells and a tenth."""
    results = {}
    for cells in (26, 56):
        mesh = bq.box(cells, cell_type="tetrahedron").distorted(0.1)
        rows = np.random.default_rng(0).permutation(mesh.cells.numpy())
        with tempfile.TemporaryDirectory() as folder:
            meshio.gmsh.write(
                f"{folder}/box.msh", meshio.Mesh(mesh.points.numpy(), [("tetra", rows)]), "4.1", binary=False
            )
            before = time.perf_counter()
            facets = len(bq.read_mesh(f"{folder}/box.msh")._triangulation.outer)
            results[f"{len(rows)} cells"] = {"seconds": time.perf_counter() - before, "outer facets": facets}
    return results


def startup(device: str) -> dict[str, Any]:
    """Seconds for `--help`, and for the whole command that takes one step of the shipped cylinder."""
    with tempfile.TemporaryDirectory() as folder:
        one_step = ["run", "rayleigh-benard-cylinder", "--set=time.end=0.1", "--set=output.pictures=false"]
        commands = {
            "help_s": ["--help"],
            "first_step_s": [*one_step, "--overwrite", "--out", folder, "--device", device],
        }
        results = {}
        for name, arguments in commands.items():
            for _ in range(2):  # The first pass warms the caches.
                before = time.perf_counter()
                subprocess.run([sys.executable, "-m", "torchfem_bq", *arguments], check=True, capture_output=True)
                results[name] = time.perf_counter() - before
    return results
