"""From a checked case to a mesh, a flow and a starting state."""

import warnings
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import torch

from torchfem_bq.case.meshing import build_mesh
from torchfem_bq.case.schema import BoundaryTable, Case, MethodTable
from torchfem_bq.exceptions import InputError, Notice, concerning
from torchfem_bq.flow.boundaries import Outflow, Wall
from torchfem_bq.flow.fluid import Fluid
from torchfem_bq.flow.manufactured import manufactured
from torchfem_bq.flow.methods import METHODS, Method
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.size import require_memory
from torchfem_bq.flow.solution import Solution, initial_solution
from torchfem_bq.flow.wellposed import balance_times, check_balance
from torchfem_bq.mesh.partition import partitioned
from torchfem_bq.mesh.simplices import simplices
from torchfem_bq.output.checkpoint import Checkpoint
from torchfem_bq.parallel.launch import join, own_device
from torchfem_bq.solvers.steady.driver import SteadySolver
from torchfem_bq.solvers.transient.integrator import Integrator

_SAMPLES = 50  # steps that a time mean gets at least under error control, however steady the flow has become


def build_model(case: Case, device: str) -> Model:
    dtype = getattr(torch, case.solver.precision)
    place = own_device(device, dtype)
    with concerning("method"):
        method = _method(case.method)
    communicator = join(place)

    def admit(cell_type: str, cells: int) -> None:
        require_memory(cell_type, communicator.in_memory(cells, place), method, steady=not case.time)

    with concerning("mesh"), communicator.shared_errors():
        mesh = build_mesh(case.mesh, method.degree, admit, nested=case.method.lps_levels == 2)
    if case.adapt and case.method.lps_levels == 2:
        raise InputError("lps_levels = 2 needs uniform refinement, so it cannot go with [adapt]")
    if case.adapt and not mesh.reference.simplex:
        warnings.warn(f"[adapt] needs simplices, so the {mesh.cell_type} cells are split", Notice, stacklevel=2)
        mesh = simplices(mesh)
    tables = dict(case.boundary or {})
    for name, table in tables.items():
        with concerning(f"boundary.{name}"):
            if table.where is not None:
                mesh = mesh.with_boundary(name, table.where, inside=table.inside)
            elif table.inside:
                raise InputError("inside = true needs `where`. An inner group of a mesh file needs neither")
    with concerning("fluid"):
        fluid = Fluid(**case.fluid.given())
    exact = _manufactured_fields(case)
    if exact:
        fluid = manufactured(fluid, mesh.dim, exact["velocity"], exact["pressure"], exact.get("temperature"))
        listed = torch.cat([mesh.outer[:0], *map(mesh.facets, tables)])
        left = mesh.outer[~torch.isin(mesh.outer, listed)]
        others = [name for name, facets in mesh.boundaries.items() if len(facets) and torch.isin(facets, left).all()]
        if len(unnamed := left[~torch.isin(left, torch.cat([left[:0], *map(mesh.facets, others)]))]):
            mesh = replace(mesh, boundaries={**mesh.boundaries, "unnamed": unnamed})
            others = [*others, "unnamed"]
        tables = dict.fromkeys(others, BoundaryTable()) | tables
    conditions = {name: _condition(name, table, exact) for name, table in tables.items()}
    model = Model(partitioned(mesh, communicator, place, dtype), fluid, conditions, method)
    if case.time:
        check_balance(model.mesh, model.patches, balance_times(0, case.time.end))
    return model


def build_state(case: Case, model: Model) -> Solution:
    given = case.initial.given()
    data = _manufactured_fields(case) | given
    if source := data.pop("source", None):
        with concerning("initial.from"), model.mesh.communicator.shared_errors():
            earlier = Checkpoint.read(Path(source)).fields(model.mesh.points.device)
        taken = [equation.name for equation in model.transported if equation.name in earlier]
        if unused := [name for name in (*taken, "pressure") if name in given]:
            warnings.warn(f"initial.from takes the place of initial.{', initial.'.join(unused)}", Notice, stacklevel=2)
        data |= {name: earlier[name] for name in taken} | {"pressure": None}
    noise = {key: data.pop(key) for key in ("noise", "seed") if key in data}
    return initial_solution(model, data, **noise)


def build_integrator(case: Case, start: Solution) -> Integrator:
    assert case.time is not None
    options = case.time.given("step", "cfl", "max_step", "scheme", "rotational")
    options |= case.solver.given("tolerance", "kernels")
    averaged = 0.0 if case.time.average_from is None else case.time.end - case.time.average_from
    if averaged > 0 and (case.time.step is None or case.time.tolerance):
        options.setdefault("max_step", averaged / _SAMPLES)
    return Integrator(start.model, start, time_tolerance=case.time.tolerance, **options)


def build_steady_solver(case: Case, start: Solution) -> SteadySolver:
    return SteadySolver(start.model, start, **case.solver.given("tolerance", "nonlinear", "linear"))


def _manufactured_fields(case: Case) -> dict[str, Any]:
    if not case.exact.manufacture:
        return {}
    if case.exact.velocity is None:
        raise InputError("exact.velocity is missing, and manufacture = true needs it")
    return {"pressure": 0.0} | case.exact.given("velocity", "pressure", "temperature")


def _method(table: MethodTable) -> Method:
    """Keys of other schemes may stay in the file while it is tried with this one, but are announced."""
    kind = METHODS[table.scheme]
    options = table.given()
    known = {field.name for field in fields(kind)}
    models = ("enriched", "lps_velocity", "lps_temperature", "smagorinsky")
    if any(options.get(key) for key in models if key not in known):
        raise InputError(f"{table.scheme} has no LPS, no enrichment and no eddy viscosity: use taylor-hood")
    if unused := [key for key in options if key not in {*known, "scheme"} and options[key] != getattr(kind, key, 0)]:
        warnings.warn(f"{table.scheme} has no use for method.{', method.'.join(unused)}", Notice, stacklevel=2)
    return kind(**{key: value for key, value in options.items() if key in known})


def _condition(name: str, table: BoundaryTable, exact: dict[str, Any]) -> Wall | Outflow:
    """The table's condition. What it leaves open comes from the `exact` fields, if there are any."""
    data = {key: value for key, value in table.given().items() if key not in ("where", "inside")}
    if "temperature" in exact and data.keys() <= {"velocity", "friction", "hydrostatic"}:
        data["temperature"] = exact["temperature"]
    if "velocity" in exact:
        data.setdefault("velocity", exact["velocity"])
    if data.get("velocity") != "outflow":
        if data.pop("hydrostatic", False):
            raise InputError(f'boundary.{name}: hydrostatic needs velocity = "outflow"')
        return Wall(**data)
    del data["velocity"]
    if "friction" in data:
        raise InputError(f'boundary.{name}: friction needs velocity = "slip"')
    if stray := data.keys() - {field.name for field in fields(Outflow)}:
        raise InputError(f"boundary.{name}: an outflow has no {min(stray)}")
    return Outflow(**data)
