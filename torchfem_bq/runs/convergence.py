"""Errors and their rates under refinement in space or in time."""

import csv
import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any

from torchfem_bq.base.exceptions import InputError, concerning
from torchfem_bq.case.build import build_integrator, build_model, build_state, build_steady_solver
from torchfem_bq.case.schema import load
from torchfem_bq.diagnostics.errors import errors
from torchfem_bq.flow.discretisations.size import require_memory
from torchfem_bq.output.terminal import Terminal
from torchfem_bq.output.writing import replacing
from torchfem_bq.solvers.norms import Norms
from torchfem_bq.solvers.transient.reachable import check_count
from torchfem_bq.solvers.transient.run import Run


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

    def table(self) -> str:
        """A line for each norm, and a column for each level with the rate that led to it."""
        rows = [
            [self.variable, *(f"{size:.4g}" for size in self.sizes)],
            ["unknowns", *map("{:,}".format, self.unknowns)],
        ]
        for (name, series), rates in zip(self.errors.items(), self.rates().values()):
            cells = (
                f"{error:.3e}" + ("" if rate is None else f" ({rate:.2f})")
                for error, rate in zip(series, [None, *rates])
            )
            rows.append([name, *cells])
        return "\n".join("".join(f"{cell:20}" for cell in row).rstrip() for row in rows)

    def save(self, folder: Path) -> None:
        from matplotlib.figure import Figure

        folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / "convergence.csv") as temporary, temporary.open("w", newline="") as file:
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
        figure.savefig(folder / "convergence.png", dpi=200)

    def _rates_of(self, errors: list[float]) -> list[float | None]:
        rates: list[float | None] = []
        for (coarse, fine), (before, after) in zip(pairwise(self.sizes), pairwise(errors)):
            rates.append(math.log(before / after) / math.log(coarse / fine) if before and after else None)
        return rates


def study(case: str | PathLike[str], settings: Mapping[str, Any], levels: int, *, in_time: bool, device: str) -> Study:
    first = load(case, settings)[2]
    terminal = Terminal()
    exact = first.exact.fields
    if not exact:
        raise InputError(f"{case}: errors need an [exact] table")
    if first.adapt:
        raise InputError(f"{case}: rates need uniform refinement: leave out [adapt]")
    first_step = 0.0
    if in_time:
        time = first.time
        if time is None or time.step is None or time.cfl or time.tolerance:
            raise InputError(f"{case}: refining in time needs a [time] table with a fixed step")
        first_step = time.step
        with concerning(f"--levels {levels}"):
            check_count("the last level's step", first_step / 2 ** (levels - 1), time.end)
    result = Study("dt" if in_time else "h", [], [], {})
    for level in range(levels):
        step = first_step / 2**level
        refinement = {"time.step": step} if in_time else {"mesh.refine": first.mesh.refine + level}
        finer = load(case, {**settings, **refinement})[2]
        with concerning(str(case)), terminal.notices():
            model = build_model(finer, device)
            if not (level or in_time):
                with concerning(f"--levels {levels}"):
                    cells = len(model.mesh.cells) * 2 ** (model.mesh.dim * (levels - 1))
                    place = model.mesh.points.device
                    require_memory(model.mesh.cell_type, cells, model.method, device=place, **finer.solver_kind)
            terminal.say(f"Level {level + 1} of {levels}: {model.unknowns:,} unknowns")
            start = build_state(finer, model)
            if finer.time:
                state = Run(build_integrator(finer, start), finer.time.end).finish()
            else:
                state = build_steady_solver(finer, start).solve()
        result.sizes.append(step if in_time else model.cached(Norms).spacing)
        result.unknowns.append(model.unknowns)
        for name, error in errors(state, **exact).items():
            result.errors.setdefault(name, []).append(error)
    return result
