"""`output.statistics`: what a run gathers from `time.average_from` on, and the files and the numbers made of it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from torchfem_bq.base.exceptions import InputError, notice
from torchfem_bq.diagnostics.dissipation import COLUMNS
from torchfem_bq.diagnostics.moments import Moments
from torchfem_bq.diagnostics.profiles import nodes_within, profiles
from torchfem_bq.diagnostics.statistics import time_mean
from torchfem_bq.fem.function import Function
from torchfem_bq.flow.solution import Solution
from torchfem_bq.output.folder import PROFILES, STATISTICS, RunFolder
from torchfem_bq.output.grid import Grid
from torchfem_bq.output.writing import replacing
from torchfem_bq.runs.report import Report

History = Mapping[str, list[float]]

_NUSSELT = {"nusselt_hot": "nusselt_hot", "nusselt_cold": "nusselt_cold", "nusselt_volume": "nusselt"}
_NUSSELT |= {name: name for name in COLUMNS if name.startswith("nusselt")}
_AGREEMENT = 0.02  # of the Nusselt number
_LAYERED = 1.5  # the Nusselt number from which there are boundary layers


def gathered(moments: Moments | None, state: Solution, report: Report) -> Moments | None:
    """The moments after a step to `state`."""
    if moments:
        return moments.advanced(state)
    return Moments.of(state) if report.has_statistics and report.is_averaged(state.time) else None


def resumed(output: dict[str, Any], state: Solution, report: Report, goes_on: bool) -> Moments | None:
    """The moments in a checkpoint's `output`, if they are still wanted. A run that `goes_on` may give them up."""
    saved = output.get("moments")
    if saved and report.has_statistics and saved["window"] == report.window:
        return Moments.restored(saved, state)
    if saved and not goes_on:
        raise InputError(
            f"the statistics from t = {saved['begin']:g} on would be lost, and no step is left to gather others: keep "
            "output.statistics and time.average_from as they were, or give a later time.end"
        )
    if report.has_statistics and report.is_averaged(state.time):
        notice(f"the statistics begin after t = {state.time:g}, since the run has none for this time.average_from")
    return None


def written(moments: Moments, history: History, report: Report, folder: RunFolder, grid: Grid | None) -> dict[str, Any]:
    """Write the files, and return the summary's "statistics". Only the root rank has a `history` and a `grid`."""
    state = moments.newest
    fields = moments.fields()
    if moments.begin == state.time:
        row = {"time": state.time} | report.row(state, averaged=True)
        history = {name: [value] for name, value in row.items()}
    numbers: dict[str, Any] = {"start": moments.begin, "end": state.time}

    def write() -> None:
        assert grid is not None
        with replacing(folder.path / STATISTICS) as path:
            grid.write(dict(_named(fields)), path)
        if report.plates:
            folder.write_table(PROFILES, profiles(fields, report.plates))
            numbers.update(_numbers(history, moments.begin, float(report.plates.height)))
            for text in _doubts(numbers, fields["mean"]["temperature"], report):
                notice(text)

    state.model.mesh.communicator.on_root(write)
    return numbers


def _named(fields: Mapping[str, Mapping[str, Function]]) -> Iterator[tuple[str, Function]]:
    for name, mean in fields["mean"].items():
        variance = fields["variance"][name]
        yield f"{name}_mean", mean
        yield f"{name}_rms", replace(variance, coefficients=variance.coefficients.clamp(min=0).sqrt())


def _numbers(history: History, begin: float, height: float) -> dict[str, float]:
    inside = np.array(history["time"]) >= begin
    times = np.array(history["time"])[inside]
    series = {name: np.array(history[column])[inside] for name, column in _NUSSELT.items()}

    def mean(values: np.ndarray) -> tuple[float, float]:
        """Over the steps that have a sample."""
        taken = np.isfinite(values)
        if len(times) > 1:
            return time_mean(times[taken], values[taken])
        only = float(values[0])
        return only, 0 * only  # Both are NaN if there is no sample.

    found = {name: mean(values) for name, values in series.items()}
    square, error = mean(np.array(history["reynolds"])[inside] ** 2)
    found["reynolds"] = math.sqrt(square), error / (2 * math.sqrt(square)) if square else 0.0
    walls, error = mean((series["nusselt_hot"] + series["nusselt_cold"]) / 2)
    thickness = height / (2 * walls) if walls > 0 else math.nan
    found["thermal_layer"] = thickness, 2 * thickness**2 * error / height
    return {key: value for name, pair in found.items() for key, value in zip((name, f"{name}_error"), pair)}


def _doubts(numbers: Mapping[str, float], temperature: Function, report: Report) -> Iterator[str]:
    assert report.plates and report.dissipation
    known = [name for name in _NUSSELT if math.isfinite(numbers[name])] if report.dissipation.is_layer else []

    def excess(first: str, second: str) -> float:
        chance = 2 * math.hypot(numbers[f"{first}_error"], numbers[f"{second}_error"])
        return abs(numbers[first] - numbers[second]) - max(chance, _AGREEMENT * abs(numbers[first]))

    pair = max(combinations(known, 2), key=lambda pair: excess(*pair), default=None)
    if pair and excess(*pair) > 0:
        yield (
            f"the Nusselt numbers disagree by more than their errors: {pair[0]} is {numbers[pair[0]]:.4g}, and "
            f"{pair[1]} is {numbers[pair[1]]:.4g}. Either the mesh is too coarse, or the flow had not settled by "
            "time.average_from"
        )
    thickness = numbers["thermal_layer"]
    nusselt = float(report.plates.height) / (2 * thickness)
    if nusselt > _LAYERED:
        # This grows about as Ra^0.15, as the lower bound of Shishkina et al. 2010 does.
        needed = max(3, round(0.68 * math.sqrt(nusselt)))
        if (nodes := round(nodes_within(thickness, temperature, report.plates))) < needed:
            yield (
                f"the thermal layer is {thickness:.3g} thick and has too few nodes: {nodes} across it, where it needs "
                f"{needed}. Refine the mesh toward the plates (mesh.stretch), or raise method.degree"
            )
