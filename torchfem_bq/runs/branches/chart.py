"""The bifurcation diagram: a result against the parameter, over the leading growth rate."""

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import LineStyleType

from torchfem_bq.output.pictures.style import COLD, HOT, INK, plain, save, tidy
from torchfem_bq.runs.sweeps.table import Row

_LINES: dict[str, tuple[str, LineStyleType]] = {"stable": (COLD, "solid"), "unstable": (HOT, "dashed")}
_MARKERS = {"fold": ("o", "fold"), "branch": ("s", "branch point"), "hopf": ("^", "Hopf point")}
_LABELS = {
    "nusselt_volume": "Nu",
    "rms_velocity": "rms velocity",
    "temperature_range_1": "lowest temperature",
    "temperature_range_2": "highest temperature",
}
_VARIES = 1e-6  # the least relative change in a result that is worth drawing
_DECADE = 10


def main_result(rows: Sequence[Row], moves: bool) -> str:
    """The first column that varies, of those that are likely to tell states apart."""
    columns = [name for name in rows[0] if name.startswith(("means_", "integrals_"))]
    columns += ["nusselt_volume", "rms_velocity"] if moves else []
    columns += ["temperature_range_2", "temperature_range_1"]
    columns = [name for name in columns if all(row.get(name) is not None for row in rows)]
    return next((name for name in columns if varies(rows, name)), columns[0] if columns else "rms_velocity")


def varies(rows: Sequence[Row], column: str) -> bool:
    values = np.array([row[column] for row in rows])
    return bool(np.ptp(values) > _VARIES * np.abs(values).max())


def draw_chart(rows: Sequence[Row], key: str, column: str, path: Path) -> None:
    figure = Figure(figsize=(6, 5.6), layout="constrained")
    main, rates = figure.subplots(2, sharex=True, height_ratios=[2.4, 1])
    draw_branches(main, rows, column)
    draw_branches(rates, rows, "eigenvalue_real")
    rates.axhline(0, color=INK, linewidth=0.8)
    tidy(main, _LABELS.get(column, re.sub(r"^(?:integrals|means)_(.*)_value$", r"\1", column)))
    tidy(rates, "leading growth rate")
    rates.set_xlabel(plain(key))
    values = [row["value"] for row in rows]
    if min(values) > 0 and max(values) > _DECADE * min(values):
        main.set_xscale("log")
    handles = [Line2D([], [], color=colour, linestyle=style, label=name) for name, (colour, style) in _LINES.items()]
    for kind, (marker, name) in _MARKERS.items():
        if any(row["kind"] == kind for row in rows):
            handles.append(Line2D([], [], color=INK, marker=marker, linestyle="none", label=name))
    figure.legend(handles=handles, frameon=False, fontsize="small", loc="outside upper center", ncols=len(handles))
    save(figure, path)


def draw_branches(axes: Axes, rows: Sequence[Row], column: str) -> None:
    """A step is stable if both of its ends are. A bifurcation counts with its more stable side."""

    def places(part: Sequence[Row]) -> np.ndarray:
        return np.array([[row["value"], row.get(column)] for row in part], float).T

    for stability, part in parts(rows):
        colour, style = _LINES[stability]
        axes.plot(*places(part), color=colour, linestyle=style, linewidth=1.6)
    for row in (row for row in rows if row["kind"]):
        axes.plot(*places([row]), _MARKERS[row["kind"]][0], color=INK, markersize=5, zorder=3)


def parts(rows: Sequence[Row]) -> list[tuple[str, list[Row]]]:
    """The stretches of each branch that are all "stable" or all "unstable"."""
    found: list[tuple[str, list[Row]]] = []
    for first, second in pairwise(rows):
        if first["branch"] != second["branch"]:
            continue
        stability = "unstable" if first["growing"] or second["growing"] else "stable"
        if found and found[-1][0] == stability and found[-1][1][-1] is first:
            found[-1][1].append(second)
        else:
            found.append((stability, [first, second]))
    return found
