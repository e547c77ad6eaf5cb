"""Errors against an exact solution, and their rates under refinement in space or in time."""

import csv
import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from torchfem_bq.base.exceptions import InputError, concerning
from torchfem_bq.case.build import build_integrator, build_model, build_state, build_steady_solver
from torchfem_bq.case.schema import Case
from torchfem_bq.diagnostics.errors import errors
from torchfem_bq.flow.discretisations.size import require_memory
from torchfem_bq.flow.model import Model
from torchfem_bq.output.terminal import Terminal
from torchfem_bq.output.writing import replacing
from torchfem_bq.runs.job import Job
from torchfem_bq.solvers.norms import Norms
from torchfem_bq.solvers.transient.reachable import check_count
from torchfem_bq.solvers.transient.run import Run

TABLE = "convergence.csv"
CHART = "convergence.png"


@dataclass(frozen=True)
class Study:
    """`variable` is "h" or "dt"; `sizes` are its values, and `errors` has a series for each norm."""

    variable: str
    sizes: list[float]
    unknowns: list[int]
    errors: dict[str, list[float]]

    def rates(self) -> dict[str, list[float | None]]:
        return {name: self._rates_of(series) for name, series in self.errors.items()}

    def as_dict(self) -> dict[str, Any]:
        return {self.variable: self.sizes, "unknowns": self.unknowns, "errors": self.errors, "rates": self.rates()}

    def save(self, folder: Path) -> None:
        from matplotlib.figure import Figure

        folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / TABLE) as temporary, temporary.open("w", newline="") as file:
            rows = zip(self.sizes, self.unknowns, *self.errors.values())
            csv.writer(file, lineterminator="\n").writerows([[self.variable, "unknowns", *self.errors], *rows])
        figure = Figure(figsize=(6.4, 4), layout="constrained")
        axes = figure.subplots()
        for (name, series), rates in zip(self.errors.items(), self.rates().values()):
            if all(series):
                axes.loglog(self.sizes, series, "o-", label=f"{name}, rate {rates[-1]:.2f}")
        axes.set(xlabel=self.variable, ylabel="error")
        axes.set_xticks(self.sizes, [f"{size:.3g}" for size in self.sizes])
        axes.set_xticks([], minor=True)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
        figure.savefig(folder / CHART, dpi=200)

    def _rates_of(self, errors: list[float]) -> list[float | None]:
        rates: list[float | None] = []
        for (coarse, fine), (before, after) in zip(pairwise(self.sizes), pairwise(errors)):
            rates.append(math.log(before / after) / math.log(coarse / fine) if before and after else None)
        return rates


def study(job: Job, levels: int, in_time: bool, terminal: Terminal) -> Study:
    first = job.case
    first_step = 0.0
    if in_time:
        time = first.time
        if time is None or time.step is None or time.cfl or time.tolerance:
            raise InputError(f"{job.name}: rates in time need a [time] table with a fixed step")
        first_step = time.step
    result = Study("dt" if in_time else "h", [], [], {})
    for level in range(levels):
        step = first_step / 2**level
        finer = job.varied({"time.step": step} if in_time else {"mesh.refine": first.mesh.refine + level}).case
        with concerning(job.name):
            model = build_model(finer, job.device)
            if not level:
                check_last(first, model, levels, in_space=not in_time, in_time=in_time)
            terminal.say(f"Level {level + 1} of {levels}: {model.unknowns:,} unknowns")
            start = build_state(finer, model)
            if finer.time:
                state = Run(build_integrator(finer, start), finer.time.end).finish()
            else:
                state = build_steady_solver(finer, start).solve()
        result.sizes.append(step if in_time else model.cached(Norms).spacing)
        result.unknowns.append(model.unknowns)
        for name, error in errors(state, **first.exact.fields).items():
            result.errors.setdefault(name, []).append(error)
    return result


def check_last(case: Case, model: Model, levels: int, *, in_space: bool, in_time: bool) -> None:
    """Refuse at once a study whose last level could not be run. The `model` is the first level's."""
    mesh = model.mesh
    time = case.time
    with concerning(f"--levels {levels}"):
        if in_space:
            cells = len(mesh.cells) * 2 ** (mesh.dim * (levels - 1))
            require_memory(mesh.cell_type, cells, model.method, device=mesh.points.device, **case.solver_kind)
        if in_time and time and time.step and not (time.cfl or time.tolerance):
            check_count("the last level's step", time.step / 2 ** (levels - 1), time.end)


def table_of_rates(found: Mapping[str, Any]) -> str:
    """Of a study `as_dict`: a line for each norm, and a column for each level with the rate that led to it."""
    variable = "h" if "h" in found else "dt"
    rows = [
        [variable, *(f"{size:.4g}" for size in found[variable])],
        ["unknowns", *map("{:,}".format, found["unknowns"])],
    ]
    for name, series in found["errors"].items():
        rates = ["", *("" if rate is None else f" ({rate:.2f})" for rate in found["rates"][name])]
        rows.append([name, *(f"{error:.3e}{rate}" for error, rate in zip(series, rates))])
    return "\n".join("".join(f"{cell:20}" for cell in row).rstrip() for row in rows)
