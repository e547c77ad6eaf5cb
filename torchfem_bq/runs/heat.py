"""What a run reports of its temperatures, and of where the heat went."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch

from torchfem_bq.diagnostics.integrals import cells_in
from torchfem_bq.diagnostics.thermal import (
    bulk_temperature,
    carried_heat,
    generated_heat,
    region_temperature,
    wall_temperature,
)
from torchfem_bq.diagnostics.walls import radiative_flows
from torchfem_bq.flow.boundaries.enclosure import radiates
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution

_COLUMNS = {"conducted": "heat_flow", "radiated": "radiative_flow", "carried": "carried_heat"}
_NOTHING = 1e-6  # of the largest heat flow: what the table shows as 0


class HeatReport:
    """That of a model with a temperature, on some `boundaries`. It is set up while all ranks have the global mesh."""

    def __init__(self, model: Model, boundaries: list[str]) -> None:
        mesh = model.mesh.global_mesh
        permeable = {patch.name for patch in model.patches if patch.is_permeable}
        self._boundaries = boundaries
        self._openings = [name for name in boundaries if name in permeable]
        self._inner = [name for name in boundaries if not torch.isin(mesh.facets(name), mesh.outer).any()]
        self._regions = [name for name, cells in mesh.regions.items() if len(cells)]
        if model.materials.solids and model.parts and "fluid" not in self._regions:
            self._regions.append("fluid")
        for name in self._regions:
            model.cached(cells_in, name)

    def summary(self, state: Solution) -> dict[str, Any]:
        radiation = {"radiative_flow": radiative_flows(state, self._boundaries)} if radiates(state.model) else {}
        return radiation | {
            "wall_temperature": {name: wall_temperature(state, name) for name in self._boundaries},
            "region_temperature": {name: region_temperature(state, name) for name in self._regions},
            "bulk_temperature": {name: bulk_temperature(state, name) for name in self._openings},
            "carried_heat": {name: carried_heat(state, name) for name in self._openings},
            "generated_heat": generated_heat(state),
            "inner_boundaries": self._inner,
        }


def heat_table(summary: Mapping[str, Any]) -> Iterator[str]:
    """Its lines. There are none if no heat flows."""
    flows = {title: summary[key] for title, key in _COLUMNS.items() if summary.get(key)}
    generated = summary.get("generated_heat") or 0.0
    largest = max([abs(generated), *(abs(each or 0) for column in flows.values() for each in column.values())])
    if not largest:
        return
    units = summary.get("units", {})
    names = list(summary["heat_flow"])
    outer = [name for name in names if name not in summary["inner_boundaries"]]
    width = max(map(len, [*names, "Comes in by"])) + 2

    def amounts(name: str) -> list[float]:
        return [column.get(name) or 0.0 for column in flows.values()]

    def line(label: str, cells: list[Any]) -> str:
        numbers = [
            each if isinstance(each, str) else f"{each * (abs(each) > _NOTHING * largest) + 0:.5g}" for each in cells
        ]
        return (f"{label:<{width}}" + "".join(f"{each:>12}" for each in numbers)).rstrip()

    def rows(chosen: list[str]) -> Iterator[str]:
        for name in chosen:
            if max(map(abs, amounts(name))) > _NOTHING * largest:
                wall = summary["wall_temperature"][name]
                temperatures = [f"{wall[key]:.5g}" if wall[key] is not None else "" for key in ("mean", "max")]
                yield line(f"  {name}", [*amounts(name), sum(amounts(name)), *temperatures])

    yield f"Where the heat went, in {units['heat_flow']}:" if units else "Where the heat went:"
    yield line("Comes in by", [*flows, "total", "mean T", "highest T"])
    yield from rows(outer)
    blank = [""] * len(flows)
    if abs(generated) > _NOTHING * largest:
        yield line("  sources", [*blank, generated])
    if summary["time"]:
        yield line("Is stored", [*blank, generated + sum(sum(amounts(name)) for name in outer)])
    if inner := list(rows(summary["inner_boundaries"])):
        yield "Passes within"
        yield from inner
