"""Notices about cases that can be solved, but may not be what their author meant."""

import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchfem_bq.base.exceptions import InputError, notice
from torchfem_bq.case.schema import Case, load
from torchfem_bq.flow.boundaries.openings import lost_inflows
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.output.checkpoint import Checkpoint
from torchfem_bq.output.folder import CASE, CHECKPOINT, TABLES
from torchfem_bq.problem.methods import TaylorHood
from torchfem_bq.problem.units import KELVIN
from torchfem_bq.solvers.checks.wellposed import check_cold_start
from torchfem_bq.solvers.transient.auto import EXPLICIT_DEGREE, suits_explicit
from torchfem_bq.solvers.transient.splitting.operators import can_split

RISKY_CFL = 1.5
CONVECTIVE = 100  # the Reynolds number from which convection, and not diffusion, sets the step
_FAST_DEGREE = 6


def advise(case: Case, start: Solution) -> None:
    lost = (text for _, text in lost_inflows(start.model, start.evaluated))
    for text in (*lost, *_reference(case, start), *_plain_regions(case), *_weightless(start)):
        notice(text)
    unstarted = not case.initial.given("temperature", "source") and not case.exact.manufacture
    if case.time and unstarted and case.fluid.reference_temperature is None:
        check_cold_start(start.model.heat, start.model.fluid)


def faster_degree(case: Case, model: Model, reynolds: float | None) -> str | None:
    """Advice for a run in time that explicit steps at a high degree would serve better than its own method."""
    method = model.method
    if not (case.time and isinstance(method, TaylorHood) and (reynolds or 0) > CONVECTIVE):
        return None
    if method.degree >= EXPLICIT_DEGREE or not all(map(can_split, model.transported)) or not suits_explicit(model):
        return None
    text = (
        f"method.degree = {_FAST_DEGREE}, on cells {_FAST_DEGREE / method.degree:g} times as wide, has as many "
        "unknowns. Where the flow is smooth, it is more accurate and several times as fast"
    )
    is_fixed = case.time.step is not None and not case.time.tolerance
    is_implicit = case.time.scheme not in (None, "auto", "explicit")
    keys = ["time.step"] * is_fixed + ["time.scheme"] * is_implicit
    return f"{text}. Leave out {' and '.join(keys)} too" if keys else text


def announce_fixed_mesh(case: Case, file: Path) -> None:
    """For the analyses that refine nothing, of the case in a `file`."""
    saved = file.with_name(CHECKPOINT)
    if file.name == CASE and saved.is_file() and not case.adapt and Checkpoint.read(saved).marks:
        notice(f"this analysis stays on the first mesh, without the bisections of the run in {file.parent}")
    for key, is_given in (("[adapt]", case.adapt), ("solver.accuracy", case.solver.accuracy)):
        if is_given:
            notice(f"this analysis stays on the first mesh, so {key} is left out")


def announce_changes(stored: Path, text: str, sheets: Mapping[Path, Path]) -> None:
    """A resumed run takes the case as it is given now, so a forgotten --set would change it halfway.

    `sheets` has the file of each of its tables, by the name of its copy.
    """
    with suppress(InputError):
        # The checkpoint itself knows whether the mesh is the same, wherever its files are.
        ignored = "time.end", "mesh.file", "mesh.facet_tags", "table"
        found = differences(load(stored, None)[1], tomllib.loads(text), ignored)
        for name, file in sheets.items():
            copy = stored.parent / TABLES / name
            if copy.is_file() and copy.read_bytes() != file.read_bytes():
                found.append(f"the file of table.{name.stem}")
        if found:
            notice(f"this part of the run changes {', '.join(found)}")


def differences(before: Mapping[str, Any], now: Mapping[str, Any], ignored: Collection[str]) -> list[str]:
    """Between two cases' tables, in words. An `ignored` key may be that of a whole table."""
    old, new = (dict(_flat(tables, ignored)) for tables in (before, now))
    keys = [key for key in old | new if old.get(key) != new.get(key)]
    return [f"{key} from {old.get(key, 'unset')} to {new.get(key, 'unset')}" for key in keys]


def _flat(tables: Mapping[str, Any], ignored: Collection[str], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tables.items():
        if prefix + key in ignored:
            continue
        if isinstance(value, Mapping):
            yield from _flat(value, ignored, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _plain_regions(case: Case) -> Iterator[str]:
    for name, table in (case.region or {}).items():
        if not table.given().keys() - {"where"}:
            yield f"region.{name} has no properties, so it is like the rest of the fluid. A solid needs solid = true"


def _weightless(start: Solution) -> Iterator[str]:
    model = start.model
    is_driven = any(term.constant or term.scalars_read for term in model.momentum.sources_and_sinks)
    is_driven |= any(patch.velocity or patch.data.keys() & {"marangoni", "fan"} for patch in model.patches)
    has_weight = any(scalar.data.buoyancy for scalar in model.scalars.values())
    if model.fluid.material is not None and model.parts and not (is_driven or has_weight):
        yield "fluid.gravity is not given, so warm fluid does not rise: give it, as zeros if that is meant"


def _reference(case: Case, start: Solution) -> Iterator[str]:
    model = start.model
    if model.heat is None or case.fluid.reference_temperature is not None or case.exact.manufacture:
        return
    low, high = model.heat.boundary_range(start.time, with_defaults=False)
    if model.heat.data.buoyancy and (0 < low < high or KELVIN < low <= high) and _can_rise(start):
        yield (
            f"the walls are at {low:g} or more, but fluid.reference_temperature is 0 by default, so all of the fluid "
            "is buoyant, and rises through the domain: give the temperature of the fluid around it"
        )


def _can_rise(start: Solution) -> bool:
    """Whether a uniform buoyancy drives a flow, and is not only held by the pressure."""
    model = start.model
    assert model.heat is not None and model.heat.data.buoyancy is not None
    openings = [patch for patch in model.patches if patch.kind == "outflow"]
    if len(openings) > 1 or not all(patch.hydrostatic for patch in openings):
        return True
    up = model.quadrature.mean(start.evaluated.coefficient(model.heat.data.buoyancy)).cpu()
    periods = (period.to(up) for period in model.mesh.global_mesh.periods())
    return any(abs(period @ up) > 1e-6 * period.norm() * up.norm() for period in periods)
