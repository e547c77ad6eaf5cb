"""What the `mesh` and `check` commands report."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import torch

from torchfem_bq.base.exceptions import concerning, notice
from torchfem_bq.base.memory import available
from torchfem_bq.case.advice import advise, faster_degree
from torchfem_bq.case.build import build_model, build_state, build_steady_solver
from torchfem_bq.case.regime import regime
from torchfem_bq.case.schema import TimeTable
from torchfem_bq.fem.element import Element
from torchfem_bq.fem.quadrature import cell_quadrature, facet_quadrature
from torchfem_bq.fem.quality import quality
from torchfem_bq.flow.boundaries.patches import THERMAL
from torchfem_bq.flow.discretisations.size import estimated_bytes
from torchfem_bq.flow.model import Model
from torchfem_bq.mesh.files.reader import read_mesh
from torchfem_bq.mesh.triangulation import Triangulation
from torchfem_bq.output.terminal import Terminal
from torchfem_bq.problem.boundaries import Wall
from torchfem_bq.problem.methods import TaylorHood
from torchfem_bq.runs.accuracy.resolution import Resolutions
from torchfem_bq.runs.job import Job
from torchfem_bq.runs.report import Report
from torchfem_bq.runs.tracers import check_tracers
from torchfem_bq.solvers.checks.wellposed import balance_times, checked_start
from torchfem_bq.solvers.transient.control.controller import TOLERANCE, StepControl
from torchfem_bq.solvers.transient.schemes import scheme_for


def describe_mesh(path: str | PathLike[str], facet_tags: str | PathLike[str] | None = None) -> dict[str, Any]:
    """It refuses the cells that a run with the default method would."""
    with Terminal().notices():
        mesh = read_mesh(path, facet_tags=facet_tags)
        with concerning(str(path)):
            element = Element(mesh.reference, TaylorHood().degree)
            cell_quadrature(mesh, element.quadrature_degree)
            facet_quadrature(mesh, mesh.outer, element.facet_degree)
            measures = quality(mesh)
            if measures["jacobian_ratio"] < 0:
                notice("some cells are tangled near their corners or edges, so a higher degree may refuse them")
            boundaries = {name: len(facets) for name, facets in mesh.boundaries.items()}
            regions = {name: len(cells) for name, cells in mesh.regions.items()}
            return _facts(mesh) | {"quality": measures, "boundaries": boundaries, "regions": regions}


def describe_case(source: str | PathLike[str], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Make all the checks that a run makes before its first step."""
    with Terminal().notices():
        job = Job.of(source, settings, "cpu")
        accuracy = job.case.solver.accuracy
        case = job.varied(Resolutions(job).first).case if accuracy else job.case
        with concerning(str(source)):
            model = build_model(case, "cpu")
            start = checked_start(model, build_state(case, model))
            if time := case.time:
                control = StepControl(time.step, time.cfl, time.max_step, time.tolerance)
                scheme_for(model, time.scheme or "auto", time.rotational is not False, control.tolerance is not None)
            else:
                build_steady_solver(case, start)
            Report(case, start)
            check_tracers(case, start)
            advise(case, start)
    mesh = model.mesh
    memory = estimated_bytes(mesh.cell_type, len(mesh.cells), model.method, **case.solver_kind)
    numbers = regime(start, [0.0, *balance_times(0, case.time.end)] if case.time else [0.0])
    boundaries = {name: f"{len(mesh.facets(name))} facets, {_words(model, name)}" for name in model.sides}
    return {
        "title": case.title,
        **_facts(mesh),
        "scheme": f"{model.method.scheme} of degree {model.method.degree}",
        "solve": _course(case.time) if case.time else "steady",
        **({"accuracy": f"{accuracy:g}, by finer and finer runs from this one"} if accuracy else {}),
        **numbers,
        "unknowns": model.unknowns,
        "memory": f"about {memory / 1e9:.1f} GB of {available() / 1e9:.0f} GB",
        "boundaries": boundaries,
        "regions": {
            name: f"{int(model.materials.cells[name].sum())} cells, {'solid' if region.solid else 'fluid'}"
            for name, region in model.materials.regions.items()
        }
        or None,
        "scalars": list(model.reader.scalars) or None,
        "advice": None if accuracy else faster_degree(case, model, numbers["reynolds"]),
    }


def _course(time: TimeTable) -> str:
    if time.step is None or time.tolerance:
        return f"from t = 0 to {time.end:g} in steps of relative error {time.tolerance or TOLERANCE:g}"
    adaptive = f" at first, and then at a CFL number of {time.cfl:g}" if time.cfl else ""
    return f"from t = 0 to {time.end:g} in steps of {time.step:g}{adaptive}"


def _facts(mesh: Triangulation) -> dict[str, Any]:
    # The Jacobian's determinant has this degree, so the volume is exact.
    degree = mesh.dim * (mesh.order - 1) if mesh.reference.simplex else mesh.dim * mesh.order - 1
    return {
        "dimension": mesh.dim,
        **({"axis": "y, with x as the radius"} if mesh.axisymmetric else {}),
        "cell_type": mesh.cell_type,
        "order": mesh.order,
        "cells": len(mesh.cells),
        "volume": float(cell_quadrature(mesh, max(degree + mesh.order * mesh.axisymmetric, 1)).weights.sum()),
        "unnamed": len(mesh.unnamed),
        "lowest": mesh.points.amin(0).tolist(),
        "highest": mesh.points.amax(0).tolist(),
    }


def _words(model: Model, name: str) -> str:
    condition = model.boundaries.get(name)
    wall = condition or Wall()
    velocity = getattr(wall, "velocity", "outflow")
    words = [velocity if isinstance(velocity, str) else f"velocity {velocity}"]
    if velocity == "no-slip" and getattr(wall, "flow_rate", None) is not None:
        words = ["uniform inflow"]
    given = {key: value for key, value in vars(wall).items() if value is not None}
    words += [f"{key} {value}" for key, value in given.items() if key != "velocity" and value is not True]
    if model.heat and not given.keys() & {*THERMAL}:
        is_inner = not torch.isin(model.mesh.facets(name), model.mesh.outer).any()
        words.append("conducting" if is_inner else "insulated")
    return ", ".join(words) + ("" if condition else " (not listed)")
