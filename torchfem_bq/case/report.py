"""What a run reports: a row of history for each step, and the summary."""

import math
from typing import Any

import numpy as np

from torchfem_bq.case.schema import Case
from torchfem_bq.diagnostics.errors import errors
from torchfem_bq.diagnostics.norms import divergence_l2, rms_velocity
from torchfem_bq.diagnostics.nusselt import PLANES, Plates
from torchfem_bq.diagnostics.probes import Probes
from torchfem_bq.diagnostics.statistics import time_mean
from torchfem_bq.diagnostics.walls import Walls
from torchfem_bq.exceptions import concerning
from torchfem_bq.expressions.coefficient import AXES
from torchfem_bq.flow.flow import State

_PLANE_COLUMNS = [f"nusselt_plane_{fraction:g}" for fraction in PLANES]


class Report:
    """The diagnostics that a case asks for. They are tried on the starting state, so that errors come early."""

    def __init__(self, case: Case, start: State) -> None:
        flow = start.flow
        self._walls, self._names = flow.kept(Walls), flow.sides
        self._average_from = case.time.average_from if case.time else None
        self._exact = case.exact.given("velocity", "pressure", "temperature")
        with concerning("output.nusselt"):
            self._plates = Plates(flow, *case.output.nusselt) if case.output.nusselt else None
        with concerning("output.probes"):
            self._probes = Probes(flow, case.output.probes)
        self._followed = list(case.output.boundaries)
        with concerning("output.boundaries"):
            for name in self._followed:
                flow.mesh.facets(name)
        if self._exact:
            errors(start, **self._exact)

    def row(self, state: State) -> dict[str, float]:
        row = {"rms_velocity": float(rms_velocity(state))}
        if self._plates:
            row |= zip(("nusselt", "nusselt_hot", "nusselt_cold"), map(float, self._plates.numbers(state).values()))
            if self._average_from is not None:
                planes = self._plates.through_planes(state).tolist() if self._averaged(state.time) else None
                row |= zip(_PLANE_COLUMNS, planes or [math.nan] * len(PLANES))
        # Users' names come after a word of ours, so a spreadsheet never takes a header for a formula.
        for name, force in self._walls.forces(state, self._followed).items():
            row |= {f"force_{name}_{axis}": value for axis, value in zip(AXES, force.tolist())}
        if state.temperature and self._followed:
            row |= {f"heat_flow_{name}": float(q) for name, q in self._walls.heat_flows(state, self._followed).items()}
        for number, probe in enumerate(self._probes(state), 1):
            row |= {f"probe_{number}_velocity_{axis}": value for axis, value in zip(AXES, probe["velocity"])}
            row |= {
                f"probe_{number}_{key}": probe[key] for key in ("pressure", "temperature") if probe[key] is not None
            }
        return row

    def summary(self, state: State, history: dict[str, list[float]]) -> dict[str, Any]:
        summary: dict[str, Any] = {
            "rms_velocity": rms_velocity(state),
            "divergence_l2": divergence_l2(state),
            "heat_flow": self._walls.heat_flows(state, self._names) if state.temperature else {},
            "force": self._walls.forces(state, self._names),
            "probes": self._probes(state),
        }
        if self._plates:
            summary["nusselt"] = self._plates.numbers(state) | self._averages(history)
        if self._exact:
            summary["errors"] = errors(state, **self._exact)
        return summary

    def _averaged(self, time: float) -> bool:
        return self._average_from is not None and time >= self._average_from - 1e-9 * abs(time)

    def _averages(self, history: dict[str, list[float]]) -> dict[str, Any]:
        """The time mean of Nu, its standard error, and the thesis' sigma: how far any plane's mean is from it."""
        if self._average_from is None:
            return {}
        times = np.array(history.get("time", []))
        inside = np.array([self._averaged(time) for time in times], bool)
        series = (np.array(history.get(name, times * np.nan)) for name in ("nusselt", *_PLANE_COLUMNS))
        (mean, error), *planes = (time_mean(times[inside], values[inside]) for values in series)
        return {"mean": mean, "mean_error": error, "sigma": np.max([abs(plane - mean) for plane, _ in planes])}
