"""Time torchfem-bq, some jobs beside other codes (pip install ".[benchmark]"). docs/performance.md describes them.

    python scripts/benchmark.py burst            the error against the cost, with its picture
    python scripts/benchmark.py layers           two periodic layers, beside Dedalus
    python scripts/benchmark.py                  steps of the thesis' scheme, beside NGSolve
    python scripts/benchmark.py --device cuda --json report.json    the checks and both schemes on a GPU
    python scripts/benchmark.py against --commit a997bc2    the main runs, beside an earlier commit
    python scripts/benchmark.py scaling threads cylinder tight large tetrahedra steady reading startup gradient ranks
    python scripts/benchmark.py sink mantle stability statistics control ensemble

Each contender runs in a process of its own, one after the other. Run nothing else meanwhile.
"""

import argparse
import json
import multiprocessing
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from benchmarks import (
    averaging,
    burst,
    comparison,
    control,
    formats,
    gradient,
    layers,
    parts,
    product,
    ranks,
    stability,
    steady,
)
from benchmarks.commands import in_turns, timed
from benchmarks.jobs import JOBS, Job, peak_gb

import torchfem_bq as bq
from torchfem_bq.base.devices import usable_device
from torchfem_bq.runs.doctor import system

Results = dict[str, Any]
WITH_BASELINE = ("cylinder", "tetrahedra")


def _with_memory(function: Callable[..., Results], *arguments: Any) -> Results:
    results = function(*arguments) | {"memory_gb": peak_gb()}
    return results | ({"gpu_gb": torch.cuda.max_memory_allocated() / 1e9} if torch.cuda.is_initialized() else {})


def apart(function: Callable[..., Results], *arguments: Any) -> Results:
    """Run in a fresh process, and add its peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_memory, function, *arguments).result()


def sized(name: str, args: argparse.Namespace) -> Job:
    return replace(JOBS[name], steps=args.steps or JOBS[name].steps, cells=args.cells or JOBS[name].cells)


def transient(name: str, args: argparse.Namespace) -> Results:
    job = sized(name, args)
    results = {"torchfem-bq": apart(product.steps, job, args.device, args.kernels)}
    if name not in ("tight", "large"):
        results["operators"] = apart(product.operators, job, args.device, args.kernels)
    if name in WITH_BASELINE and args.baseline:
        from benchmarks import baseline

        results["NGSolve"] = apart(baseline.steps, job)
        results["ratio"] = {"step": results["NGSolve"]["step_s"] / results["torchfem-bq"]["step_s"]}
    return results


def burst_job(args: argparse.Namespace) -> Results:
    unit = args.unit or burst.unit()
    results = in_turns({name: partial(timed, run) for name, run in burst.RUNS.items()}, args.rounds)
    for figures in results.values():
        figures["units"] = figures["seconds"] / unit
    burst.draw(results, args.picture)
    return {"unit_s": unit} | results


def explicit_job(sizes: dict[int, int], threads: int, device: str) -> Results:
    """`sizes` has the steps for each number of cells."""
    return {f"n = {n}": timed(burst.short(n, steps), threads, device=device) for n, steps in sizes.items()}


def doctor_job(args: argparse.Namespace) -> Results:
    report = bq.doctor(args.device)
    parts = [*report["kernels"], *report["runs"]]
    faults = {each["name"]: each["fault"] for each in parts if each["fault"]}
    spills = sum(each["spills"] or 0 for each in report["kernels"])
    return (
        {"ok": str(report["ok"]), "tried": len(parts), "spills": spills}
        | faults
        | dict.fromkeys(report["problems"], "")
    )


def replayed_job(args: argparse.Namespace) -> Results:
    """A step's cost from the difference of two runs, without the compiling and the recording that both have."""
    steps = args.steps or 1000
    runs = {f"burst-fine, n = {n}": partial(burst.short, n) for n in ([args.cells] if args.cells else [2, 5])}
    runs["the thesis' job with LPS"] = partial(comparison.thesis_with_lps, args.cells or 8)
    results = {}
    for name, run in runs.items():
        lengths = steps // 5, steps // 5, steps  # The first fills the cache of kernels.
        _, short, long = (timed(run(each), torch.get_num_threads(), device=args.device) for each in lengths)
        step = (long["seconds"] - short["seconds"]) / (long["steps"] - short["steps"])
        results[name] = {key: long[key] for key in ("unknowns", "steps", "setup_s", "process_s", "fallbacks")} | {
            "step_s": step
        }
    return results


def steady_job(args: argparse.Namespace) -> Results:
    cells = args.cells or 128
    contenders = {"torchfem-bq": (steady.assembly, steady.cavity)}
    if args.baseline:
        from benchmarks import steady_baseline

        contenders["NGSolve"] = (steady_baseline.assembly, steady_baseline.cavity)
    return {name: {task.__name__: apart(task, cells) for task in tasks} for name, tasks in contenders.items()}


def gradient_job(args: argparse.Namespace) -> Results:
    job = replace(JOBS["cylinder"], cells=args.cells or 5)
    results = {}
    for steps in (0, args.steps or 100, 10 * (args.steps or 100)):
        plain, both = (apart(gradient.run, job, steps, wanted) for wanted in (False, True))
        more = {"forward_runs": both["seconds"] / plain["seconds"], "extra_gb": both["memory_gb"] - plain["memory_gb"]}
        results[f"{steps} steps" if steps else "steady"] = both | more
    return results


OTHERS: dict[str, Callable[[argparse.Namespace], Results]] = {
    "burst": burst_job,
    "layers": lambda args: layers.beside_dedalus(args.dedalus, args.rounds),
    "against": lambda args: comparison.against(args.commit, args.rounds),
    "threads": lambda args: comparison.threads(args.rounds),
    "explicit": lambda args: explicit_job({2: 80, 5: 80}, torch.get_num_threads(), args.device),
    "doctor": doctor_job,
    "replayed": replayed_job,
    "scaling": lambda args: explicit_job({2: 800, 4: 80, 5: 40, 7: 25}, 1, "cpu"),
    "reading": lambda args: product.reading() | formats.reading(),
    "startup": lambda args: product.startup(args.device),
    "steady": steady_job,
    "sink": lambda args: parts.sink(),
    "mantle": lambda args: parts.mantle(args.cells or 25, args.steps or 3),
    "stability": lambda args: {job.__name__: apart(job) for job in (stability.onset, stability.tall_cavity)},
    "statistics": lambda args: {name: apart(averaging.overhead, name) for name in averaging.RUNS},
    "gradient": gradient_job,
    "control": lambda args: apart(control.costs),
    "ensemble": lambda args: {f"{threads} threads": apart(control.members, threads) for threads in (1, 2)},
    "ranks": lambda args: ranks.scaling(sized("cylinder", args), args.device, args.ranks),
}


def _shown(value: Any, digits: int) -> str:
    return value if isinstance(value, str) else f"{value:.{digits}g}"


def show(name: str, value: Any, depth: int = 0) -> None:
    if isinstance(value, dict) and any(isinstance(entry, dict) for entry in value.values()):
        print("  " * depth + name, flush=True)
        for item in value.items():
            show(*item, depth + 1)
        return
    text = (
        ", ".join(f"{key} {_shown(entry, 4)}" for key, entry in value.items())
        if isinstance(value, dict)
        else _shown(value, 7)
    )
    print(f"{'  ' * depth + name:32} {text}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    names = [*JOBS, *OTHERS]
    parser.add_argument("jobs", nargs="*", help=", ".join(names))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--kernels", default="auto", choices=["auto", "fused", "torch", "compiled"])
    parser.add_argument("--steps", type=int, help="fewer steps than the job has, for a quick look")
    parser.add_argument("--cells", type=int, help="another mesh size")
    parser.add_argument("--ranks", type=int, default=2, help="how many the job `ranks` compares with one")
    parser.add_argument("--no-baseline", dest="baseline", action="store_false", help="leave NGSolve out")
    parser.add_argument("--dedalus", default=sys.executable, metavar="PYTHON", help="an interpreter that has Dedalus")
    parser.add_argument("--commit", default="HEAD", help="the one that the job `against` compares with")
    parser.add_argument("--rounds", type=int, default=3, help="how often short runs are repeated, for their median")
    parser.add_argument("--unit", type=float, help="the seconds of the burst's unit of cost, if they are known")
    parser.add_argument("--picture", type=Path, default=Path("burst.png"), help="where the job `burst` draws")
    parser.add_argument("--json", type=Path, help="also write the results to this file")
    args = parser.parse_args()
    args.jobs = args.jobs or (["cylinder"] if args.device == "cpu" else ["doctor", "replayed"])
    args.baseline &= args.device == "cpu"
    if unknown := set(args.jobs) - set(names):
        parser.error(f"unknown jobs {sorted(unknown)}: choose from {names}")
    args.baseline &= bool({*args.jobs} & {*WITH_BASELINE, "steady"})
    if args.baseline and subprocess.run([sys.executable, "-c", "import ngsolve"], capture_output=True).returncode:
        print('NGSolve cannot be imported, so there is no baseline: pip install ".[benchmark]"', file=sys.stderr)
        args.baseline = False

    try:
        facts = system(usable_device(args.device, torch.float64))
    except bq.InputError as error:
        parser.error(str(error))
    print(", ".join(f"{key} {value}" for key, value in facts.items()), flush=True)
    results: Results = {"system": facts}
    for name in args.jobs:
        results[name] = OTHERS[name](args) if name in OTHERS else transient(name, args)
        show(name, results[name])
        if args.json:
            args.json.write_text(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
