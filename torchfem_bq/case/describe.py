"""What the `mesh` and `check` commands report."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from torchfem_bq.case.advice import advise
from torchfem_bq.case.build import build_flow, build_state, build_steady_solver
from torchfem_bq.case.regime import regime
from torchfem_bq.case.report import Report
from torchfem_bq.case.schema import TimeTable, load
from torchfem_bq.exceptions import concerning
from torchfem_bq.fem.quadrature import cell_quadrature
from torchfem_bq.flow.boundaries import Outflow, Wall
from torchfem_bq.flow.size import estimated_bytes
from torchfem_bq.flow.wellposed import balance_times
from torchfem_bq.memory import available
from torchfem_bq.mesh.files.reader import read_mesh
from torchfem_bq.mesh.mesh import Mesh
from torchfem_bq.output.terminal import Terminal
from torchfem_bq.solvers.stepping.control import TOLERANCE, StepControl
from torchfem_bq.solvers.stepping.stepper import scheme_for


def describe_mesh(path: str | PathLike[str]) -> dict[str, Any]:
    with Terminal().notices():
        mesh = read_mesh(path)
    with concerning(str(path)):
        return _facts(mesh) | {"boundaries": {name: len(facets) for name, facets in mesh.boundaries.items()}}


def describe_case(source: str | PathLike[str], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Make all the checks that a run makes before its first step."""
    with Terminal().notices():
        case = load(source, settings)[2]
        with concerning(str(source)):
            flow = build_flow(case, "cpu")
            start = flow.starting(build_state(case, flow))
            if time := case.time:
                StepControl(time.step, time.cfl, time.max_step, time.tolerance)
                scheme_for(flow, time.scheme or "auto", time.rotational is not False)
            else:
                build_steady_solver(case, start)
            Report(case, start)
            advise(case, start)
    mesh = flow.mesh
    memory = estimated_bytes(mesh.cell_type, len(mesh.cells), flow.method, steady=not case.time)
    boundaries = {
        name: f"{len(mesh.facets(name))} facets, {_words(flow.boundaries.get(name), bool(flow.heat))}"
        for name in flow.sides
    }
    return {
        "title": case.title,
        **_facts(mesh),
        "scheme": f"{flow.method.scheme} of degree {flow.method.degree}",
        "solve": _course(case.time) if case.time else "steady",
        **regime(start, [0.0, *balance_times(0, case.time.end)] if case.time else [0.0]),
        "unknowns": flow.unknowns,
        "memory": f"about {memory / 1e9:.1f} GB of {available() / 1e9:.0f} GB",
        "boundaries": boundaries,
    }


def _course(time: TimeTable) -> str:
    if time.step is None or time.tolerance:
        return f"from t = 0 to {time.end:g} in steps of relative error {time.tolerance or TOLERANCE:g}"
    adaptive = f" at first, and then at a CFL number of {time.cfl:g}" if time.cfl else ""
    return f"from t = 0 to {time.end:g} in steps of {time.step:g}{adaptive}"


def _facts(mesh: Mesh) -> dict[str, Any]:
    # The Jacobian's determinant has this degree, so the volume is exact.
    degree = mesh.dim * (mesh.order - 1) if mesh.reference.simplex else mesh.dim * mesh.order - 1
    return {
        "dimension": mesh.dim,
        "cell_type": mesh.cell_type,
        "order": mesh.order,
        "cells": len(mesh.cells),
        "volume": float(cell_quadrature(mesh, max(degree, 1)).weights.sum()),
        "unnamed": len(mesh.unnamed),
        "lowest": mesh.points.amin(0).tolist(),
        "highest": mesh.points.amax(0).tolist(),
    }


def _words(condition: Wall | Outflow | None, heated: bool) -> str:
    wall = condition or Wall()
    velocity = getattr(wall, "velocity", "outflow")
    words = [velocity if isinstance(velocity, str) else f"velocity {velocity}"]
    thermal = [f"{key} {value}" for key in ("temperature", "heat_flux") if (value := getattr(wall, key)) is not None]
    return ", ".join(words + (thermal or ["insulated"] * heated)) + ("" if condition else " (not listed)")
