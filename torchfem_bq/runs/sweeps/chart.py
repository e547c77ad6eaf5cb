"""The chart of a sweep: its main result against the first key, with a fitted power law."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import linregress

from torchfem_bq.output.pictures.style import INK, plain, save, tidy
from torchfem_bq.runs.sweeps.table import Row

CHART = "sweep.png"
# For each kind of result, its columns and those of their errors, the best first.
_RESULTS = {
    "Nu": [("nusselt_mean", "nusselt_mean_error"), ("nusselt_volume", "")],
    "rms velocity": [("rms_velocity", "")],
}
_CONVECTING = 1.01  # the least Nusselt number that counts in a fit


class Result(NamedTuple):
    name: str
    value: float
    error: float


class PowerLaw(NamedTuple):
    """factor * x^exponent, by least squares in the logarithms. `error` is the exponent's, from the scatter."""

    factor: float
    exponent: float
    error: float

    def text(self, y: str, x: str) -> str:
        exponent = f"({self.exponent:.3f} +- {self.error:.3f})" if self.error else f"{self.exponent:.3f}"
        return f"{y} = {self.factor:.3g} {x}^{exponent}"


def result_of(row: Row) -> Result | None:
    """The time mean of the Nusselt number, or else its last value, or else the rms velocity.

    Its error is the whole one, if `solver.accuracy` has estimated that, and otherwise the standard error of a mean.
    """
    for name, columns in _RESULTS.items():
        for column, error in columns:
            if row.get(column) is not None:
                return Result(name, row[column], row.get(f"uncertainty_{column}") or row.get(error) or 0.0)
    return None


def draw_chart(rows: Sequence[Row], keys: Sequence[str], folder: Path) -> list[str]:
    """There is a curve for each combination of the other keys. Returns the fits in words."""
    results = [(row, result) for row in rows if (result := result_of(row))]
    if not results:
        (folder / CHART).unlink(missing_ok=True)
        return []
    name = min(result.name for _, result in results)
    numeric = all(type(row[keys[0]]) in (int, float) for row, _ in results)
    curves: dict[str, list[tuple[Any, Result, float]]] = {}
    for row, result in (pair for pair in results if pair[1].name == name):
        label = ", ".join(f"{key} {_spelled(row[key])}" for key in keys[1:])
        x = row[keys[0]] if numeric else plain(_spelled(row[keys[0]]))
        curves.setdefault(label, []).append((x, result, row.get("eigenvalue_real", np.nan)))

    count = 1 + any("eigenvalue_real" in row for row in rows)
    figure = Figure(figsize=(6, 2.2 + 2 * count), layout="constrained")
    panels = figure.subplots(count, sharex=True, squeeze=False, height_ratios=[2, 1][:count])[:, 0]
    least = _CONVECTING if name == "Nu" else 0.0
    fits = []
    for number, (label, points) in enumerate(curves.items()):
        x, found, growth = zip(*points)
        _, y, errors = zip(*found)
        colour = f"C{number}"
        panels[0].errorbar(x, y, errors, fmt="o", color=colour, markersize=4, capsize=3, label=plain(label))
        for axes in panels[1:]:
            axes.plot(x, growth, "o", color=colour, markersize=4)
        fitted = [(place, value) for place, value in zip(x, y) if numeric and place > 0 and value > least]
        if len({place for place, _ in fitted}) > 1:
            law = power_law(*np.array(fitted).T)
            span = np.geomspace(min(fitted)[0], max(fitted)[0], 50)
            fits.append(", ".join(filter(None, [label, law.text(name, keys[0])])))
            words = plain(law.text(name, keys[0]).replace("+-", "\u00b1"))
            panels[0].plot(span, law.factor * span**law.exponent, color=colour, linewidth=1, label=words)
    _finish(list(panels), keys[0], name, [point for points in curves.values() for point in points] if numeric else [])
    save(figure, folder / CHART)
    return fits


def power_law(x: np.ndarray, y: np.ndarray) -> PowerLaw:
    line = linregress(np.log(x), np.log(y))
    error = float(line.stderr) if len(x) > 2 else 0.0
    return PowerLaw(float(np.exp(line.intercept)), float(line.slope), error)


def _finish(panels: Sequence[Axes], key: str, name: str, points: list[tuple[float, Result, float]]) -> None:
    """Axes are logarithmic where the numbers allow it, and span enough."""
    main = panels[0]
    places = [x for x, _, _ in points]
    if places and min(places) > 0 and max(places) >= 5 * min(places):
        main.set_xscale("log")
        values = [result.value for _, result, _ in points]
        if min(values) > 0:
            main.set_yscale("log")
            main.yaxis.set_major_formatter("{x:g}")
            if max(values) < 30 * min(values):
                main.yaxis.set_minor_formatter("{x:g}")
    tidy(main, name)
    if main.get_legend_handles_labels()[0]:
        main.legend(frameon=False, fontsize="small")
    for axes in panels[1:]:
        axes.axhline(0, color=INK, linewidth=0.8)
        tidy(axes, "growth rate")
    panels[-1].set_xlabel(plain(key))


def _spelled(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:g}" if isinstance(value, float) else json.dumps(value)
