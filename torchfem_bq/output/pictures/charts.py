"""The charts of a run folder: its history, and its profiles."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchfem_bq.diagnostics.statistics import time_mean
from torchfem_bq.output.folder import CHART, PROFILE_CHART, PROFILES, read_columns, read_history, read_summary
from torchfem_bq.output.pictures.style import COLD, HOT, INK, labelled, plain, save, tidy

Columns = Mapping[str, list[float]]

_START_UP = 0.1  # of a run: the part in which a spike does not set the scale
_SPIKE = 3  # times the later values' range: how far a start must lie outside of it to be one
_NUSSELT = {"nusselt": "volume", "nusselt_hot": "hot plate", "nusselt_cold": "cold plate"}
_COLOURS = {"nusselt": INK, "nusselt_hot": HOT, "nusselt_cold": COLD, "rms_velocity": INK}


def draw_charts(folder: Path) -> list[Path]:
    """Those that there are data for."""
    made = []
    history = read_history(folder)
    if len(history.get("step", ())) > 1:
        summary = read_summary(folder) or {}
        if "time" in history:
            figure = history_chart(history, summary.get("averaged_from"), summary.get("units"))
        else:
            figure = _iterations(history)
        made.append(save(figure, folder / CHART))
    if profiles := read_columns(folder / PROFILES):
        made.append(save(_profiles(profiles), folder / PROFILE_CHART))
    return made


def history_chart(history: Columns, averaged_from: float | None, units: Mapping[str, str] | None = None) -> Figure:
    """A panel each for the Nusselt numbers, the heat flows and the rms velocity, as far as the run has them."""
    flows = {column: column.removeprefix("heat_flow_") for column in history if column.startswith("heat_flow_")}
    panels = {"Nusselt number": _NUSSELT, "heat flow into the domain": flows, "rms velocity": {"rms_velocity": "rms"}}
    panels = {title: labels for title, labels in panels.items() if labels.keys() & history.keys()}
    times = np.array(history["time"])
    units = units or {}
    figure = Figure(figsize=(6.4, 0.8 + 2.1 * len(panels)), layout="constrained")
    for axes, (title, labels) in zip(figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0], panels.items()):
        series = np.array([history[column] for column in labels])
        for (column, label), values in zip(labels.items(), series):
            dashes = "--" if column == "nusselt_cold" else "-"
            axes.plot(times, values, dashes, color=_COLOURS.get(column), linewidth=1.2, label=plain(label))
        if averaged_from is not None and (times >= averaged_from).sum() > 1:
            _mark_mean(axes, times[times >= averaged_from], series[0, times >= averaged_from], labels is not flows)
        if "rms_velocity" not in labels:
            _scale(axes, times, series)
        axes.set_xmargin(0.01)
        title = title if len(labels) > 1 or labels is not flows else f"heat flow, {next(iter(flows.values()))}"
        tidy(axes, labelled(title, units.get(next(iter(labels)))))
        if axes.get_legend():
            axes.legend(frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=4)
    figure.axes[-1].set_xlabel(labelled("time", units.get("time")))
    return figure


def _mark_mean(axes: Axes, times: np.ndarray, values: np.ndarray, with_line: bool) -> None:
    axes.axvspan(times[0], times[-1], color=INK, alpha=0.06, linewidth=0)
    mean, error = time_mean(times, values)
    if with_line and math.isfinite(mean):
        label = f"mean {mean:.5g} \u00b1 {error:.2g}"
        axes.plot(times[[0, -1]], [mean, mean], color="#e69f00", linewidth=1.6, label=label)


def _scale(axes: Axes, times: np.ndarray, series: np.ndarray) -> None:
    """A wall that is suddenly hot has an unbounded heat flow at first. Let that run off the chart."""
    later = series[:, times >= times[0] + _START_UP * (times[-1] - times[0])]
    if not np.isfinite(later).any():
        return
    low, high = np.nanmin(later), np.nanmax(later)
    span = max(high - low, 0.1 * max(abs(low), abs(high)))
    lowest, highest = np.nanmin(series), np.nanmax(series)
    if span and max(low - lowest, highest - high) > _SPIKE * span:
        axes.set_ylim(max(lowest, low - span) - 0.05 * span, min(highest, high + span) + 0.05 * span)


def _iterations(history: Columns) -> Figure:
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(history["step"], np.maximum(history["change"], 1e-16), "o-", color=INK)
    axes.set_xlabel("iteration")
    tidy(axes, "relative change")
    return figure


def _profiles(profiles: Columns) -> Figure:
    speeds = {column: column.split("_")[1] for column in profiles if column.startswith("velocity_")}
    panels = {
        "mean temperature": {"temperature_mean": ""},
        "rms temperature": {"temperature_rms": ""},
        "rms velocity": {column: axis for column, axis in speeds.items() if column.endswith("_rms")},
        "convective flux": {"convective_flux": ""},
    }
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (title, labels) in zip(figure.subplots(1, len(panels), sharey=True), panels.items()):
        for column, label in labels.items():
            axes.plot(profiles[column], profiles["height"], color=None if label else INK, label=label)
        axes.set(xlabel=title, ymargin=0)
        tidy(axes, "distance from the hot plate" if axes is figure.axes[0] else "")
    return figure
