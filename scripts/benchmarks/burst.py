"""The error and the cost of the burst. burst.csv is the volume's Nusselt number by Nek5000 on 632,000 unknowns."""

import json
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.commands import Run, checked_out, python

FIRST_RELEASE = "d5aff99"
TWIST = ["x*cos(z) - y*sin(z)", "x*sin(z) + y*cos(z)", "z"]  # the same cylinder, but no extrusion
_COARSE = Run("burst", {}, "burst.csv")
_FINE = Run("burst-fine", {}, "burst.csv")
RUNS = {
    "degree 4": _COARSE.changed({"method.degree": 4}),
    "burst": _COARSE,
    "degree 6": _FINE.changed({"method.degree": 6}),
    "burst-fine": _FINE,
    "twisted": _COARSE.changed({"mesh.map": TWIST}),
    "defaults": _COARSE.changed({"solver": {}, "time": {"end": 15}, "method": {"degree": 5}}),
}
_DEGREES = ("degree 4", "burst", "degree 6", "burst-fine")
# Costs in units and errors in per cent, each measured once. docs/performance.md says how.
_NEK5000 = ([0.27, 0.58, 5.2], [0.46, 0.35, 0.04])


def short(cells: int, steps: int) -> Run:
    """`burst-fine` on another mesh, for some steps of about the length that they have at the height of the burst."""
    length = 0.02 / cells
    return Run("burst-fine", {"n": cells, "time.max_step": length, "time.end": steps * length})


def unit() -> float:
    """The seconds that the first release takes for the 200 steps of its headline job, on one thread."""
    with checked_out(FIRST_RELEASE) as source:
        python(["scripts/benchmark.py", "cylinder", "--no-baseline", "--json", "unit.json"], source=source)
        return 200 * json.loads((source / "unit.json").read_text())["cylinder"]["torchfem-bq"]["step_s"]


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
    axes.set(xlabel="cost on one core, in units", ylabel="error in the Nusselt number, %")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3, which="both")
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize="small")
    figure.savefig(path, dpi=130)
