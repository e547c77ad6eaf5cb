"""The numbers of a summary: which of them an accuracy is asked of, and what each one's error is measured against."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from torchfem_bq.case.schema import Case
from torchfem_bq.expressions.coefficient import AXES
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.timescales import diffusion_speed
from torchfem_bq.runs.report import Report, numbers
from torchfem_bq.runs.statistics import History
from torchfem_bq.solvers.checks.significance import origin_of, significant

SAMPLING = "_error"  # ends the name of a time mean's standard error
_OF_THE_RUN = ("format", "cells", "unknowns", "ranks", "steps", "time", "seconds", "averaged_from", "tracers")
_GIVEN = re.compile(r"properties_.*|probes_\d+_point_\d|planes_\d+_fraction|statistics_(start|end)")
_HEAT = ("heat_flow", "radiative_flow", "carried_heat", "generated_heat")
_TEMPERATURES = ("mean_temperature", "temperature_range", "wall_temperature", "region_temperature", "bulk_temperature")
_SMALL = 0.1  # of the largest of its kind: the least that a number counts as
_AT_REST = 1e-3  # of the speed of diffusion


class Results(NamedTuple):
    """By their names in a sweep's table: the `values`, the `sizes` that their errors are relative to, and the `goals`.

    `sampling` has the standard errors of the time means.
    """

    values: dict[str, float]
    sizes: dict[str, float]
    sampling: dict[str, float]
    goals: list[str]


def results_of(summary: Mapping[str, Any], history: History, state: Solution, report: Report, case: Case) -> Results:
    kinds = {key: _finite(summary[key], key) for key in summary if key not in _OF_THE_RUN}
    values = {name: value for kind in kinds.values() for name, value in kind.items() if not _GIVEN.fullmatch(name)}
    sampling = {name: values.pop(name + SAMPLING) for name in list(values) if _has_sampling(name, values)}
    varying = set(significant(state, {**origin_of(state), **state.origin}))
    is_moving = "velocity" in varying or values["rms_velocity"] > _AT_REST * float(diffusion_speed(state))

    largest = {name: _largest(kind) for kind in kinds.values() for name in kind}
    goals = [name for name in ("nusselt_volume", "nusselt_hot", "nusselt_cold", "nusselt_mean") if name in values]
    for (kind, name), integral in report.integrals.items():
        columns = _finite(summary[f"{kind}s"][name], f"{kind}s_{name}")
        magnitude = float(integral.magnitude(state) / (integral.measure if kind == "mean" else 1))
        largest |= dict.fromkeys(columns, magnitude)
        goals += columns if is_moving or "velocity" not in integral.fields else ()
    for scalar in state.model.scalars:
        if scalar == "temperature":
            flows = {name: value for key in _HEAT for name, value in kinds.get(key, {}).items()}
        else:
            flows = _finite(summary["scalar_flow"][scalar], f"scalar_flow_{scalar}")
        largest |= dict.fromkeys(flows, max(_largest(flows), _conducted(state, scalar)))
        goals += flows if scalar in varying else ()
    if is_moving:
        goals += [
            name for each in case.output.boundaries for name in _finite(summary["force"].get(each), f"force_{each}")
        ]
        goals += () if state.temperature else ["rms_velocity"]
    sizes = {name: max(abs(value), _SMALL * largest[name]) for name, value in values.items()}
    sizes |= {name: max(sizes[name], peak) for name, peak in _swings(history) if name in sizes}

    # The zero of a temperature is arbitrary, so its error counts against the range.
    temperatures = [name for key in _TEMPERATURES for name in kinds.get(key, ())]
    temperatures += [name for name in kinds["probes"] if name.endswith("_temperature")]
    if "temperature" in varying:
        sizes |= dict.fromkeys(temperatures, _range(state, "temperature"))
    goals += [name for name in temperatures if name.startswith(("mean", "bulk")) or name.endswith("_mean")]
    goals += ["liquid_fraction"]
    averaged = [name for name in goals if name in sampling]
    return Results(values, sizes, sampling, averaged or [name for name in goals if name in values])


def _swings(history: History) -> Iterator[tuple[str, float]]:
    """The peak of each result that changes its sign in the second half of a run. Its last value may be next to 0."""
    times = history.get("time", [])
    for column, series in history.items():
        late = [value for time, value in zip(times, series) if 2 * time >= times[0] + times[-1]]
        if late and min(late) < 0 < max(late):
            yield _name_of(column), max(map(abs, late))


def _name_of(column: str) -> str:
    """That which the last value in a column of the history has in the summary."""
    kind, _, rest = column.partition("_")
    if kind in ("mean", "integral"):
        return f"{kind}s_{rest}_value"
    if kind == "force":
        return f"{column[:-1]}{AXES.index(column[-1]) + 1}"
    return "nusselt_volume" if column == "nusselt" else column


def _finite(tree: Any, name: str) -> dict[str, float]:
    return {key: float(value) for key, value in numbers(tree, name) if value is not None and math.isfinite(value)}


def _has_sampling(name: str, values: Mapping[str, float]) -> bool:
    return (name.endswith("_mean") or name.startswith("statistics_")) and name + SAMPLING in values


def _largest(values: Mapping[str, float]) -> float:
    return max(map(abs, values.values()), default=0.0)


def _range(state: Solution, scalar: str) -> float:
    return float(state.model.mesh.communicator.max(state.extremes(scalar)).sum())


def _conducted(state: Solution, scalar: str) -> float:
    """What the poorest conductor would pass along the domain. It is the scale where all flows cancel by symmetry."""
    model = state.model
    equation = model.scalars[scalar]
    rule = equation.basis.points
    diffusivity = 1 / rule.largest(1 / equation.diffusivity(state.evaluated_on(equation)))
    flow = float(diffusivity * rule.measure / model.mesh.extent.max() ** 2) * _range(state, scalar)
    return flow * float(model.units.heat_capacity) if equation is model.heat else flow
