"""From a checked case to a mesh, a flow and a starting state."""

import warnings
from dataclasses import fields
from typing import Any

import torch

from torchfem_bq.case.schema import BoundaryTable, Case, MeshTable, MethodTable
from torchfem_bq.exceptions import InputError, Notice, concerning
from torchfem_bq.flow.boundaries import Outflow, Wall
from torchfem_bq.flow.flow import Flow, State
from torchfem_bq.flow.fluid import Fluid
from torchfem_bq.flow.manufactured import manufactured
from torchfem_bq.flow.methods import METHODS, Method
from torchfem_bq.linalg.devices import usable_device
from torchfem_bq.mesh.generators import box, cylinder
from torchfem_bq.mesh.mesh import Mesh
from torchfem_bq.solvers.simulation import Simulation
from torchfem_bq.solvers.steady.driver import SteadySolver

_SHAPE_KEYS = {"box": ("size", "origin", "cell_type", "periodic", "crossed"), "cylinder": ("radius", "height")}


def build_flow(case: Case, device: str) -> Flow:
    dtype = getattr(torch, case.solver.precision)
    usable_device(device, dtype)
    with concerning("method"):
        method = _method(case.method)
    with concerning("mesh"):
        mesh = _mesh(case.mesh, method.degree)
    tables = dict(case.boundary or {})
    for name, table in tables.items():
        if table.where is not None:
            with concerning(f"boundary.{name}"):
                mesh = mesh.with_boundary(name, table.where)
    with concerning("fluid"):
        fluid = Fluid(**case.fluid.given())
    exact = _manufactured_fields(case)
    if exact:
        fluid = manufactured(fluid, mesh.dim, exact["velocity"], exact["pressure"], exact.get("temperature"))
        tables = {name: BoundaryTable() for name in mesh.boundaries if name not in tables} | tables
    conditions = {name: _condition(name, table, exact) for name, table in tables.items()}
    return Flow(mesh.to(device, dtype), fluid, conditions, method)


def build_state(case: Case, flow: Flow) -> State:
    return flow.state(**_manufactured_fields(case) | case.initial.given())


def build_simulation(case: Case, start: State) -> Simulation:
    assert case.time is not None
    options = case.time.given("step", "cfl", "max_step", "rotational") | case.solver.given("tolerance", "kernels")
    return Simulation(start.flow, start, **options)


def build_steady_solver(case: Case, start: State) -> SteadySolver:
    return SteadySolver(start.flow, start, **case.solver.given("tolerance", "nonlinear", "linear"))


def _manufactured_fields(case: Case) -> dict[str, Any]:
    if not case.exact.manufacture:
        return {}
    if case.exact.velocity is None:
        raise InputError("exact.velocity is missing, and manufacture = true needs it")
    return {"pressure": 0.0} | case.exact.given("velocity", "pressure", "temperature")


def _method(table: MethodTable) -> Method:
    """Keys of other schemes may stay in the file while it is tried with this one, but are announced."""
    kind, options = METHODS[table.scheme], table.given()
    known = {field.name for field in fields(kind)}
    if any(options.get(key) for key in ("enriched", "lps_velocity", "lps_temperature") if key not in known):
        raise InputError(f"{table.scheme} has no LPS and no enrichment: use taylor-hood")
    if unused := [key for key in options if key not in {*known, "scheme"} and options[key] != getattr(kind, key, 0)]:
        warnings.warn(f"{table.scheme} has no use for method.{', method.'.join(unused)}", Notice, stacklevel=2)
    return kind(**{key: value for key, value in options.items() if key in known})


def _mesh(table: MeshTable, degree: int) -> Mesh:
    for shape, keys in _SHAPE_KEYS.items():
        if shape != table.shape and table.given(*keys):
            raise InputError(f"{next(iter(table.given(*keys)))} belongs to a {shape}, not to a {table.shape}")
    # Refining before the stretch and the map puts the new points on the true shape.
    options, factor = table.given("stretch", *_SHAPE_KEYS[table.shape]), 2 ** min(table.refine, 40)
    order = max(degree, 2) if table.order is None else table.order
    if table.shape == "box":
        mesh = box(
            [n * factor for n in table.cells] if isinstance(table.cells, list) else table.cells * factor, **options
        )
    elif isinstance(table.cells, list):
        raise InputError("a cylinder takes one number of cells, n, and has 10 n^3")
    else:
        mesh = cylinder(table.cells * factor, order=order, **options)
    if table.distort:
        mesh = mesh.distorted(table.distort, table.seed)
    return mesh if table.map is None else mesh.mapped(table.map, order)


def _condition(name: str, table: BoundaryTable, exact: dict[str, Any]) -> Wall | Outflow:
    """The table's condition. What it leaves open comes from the `exact` fields, if there are any."""
    data = table.given("velocity", "friction", "temperature", "heat_flux")
    if "velocity" in exact:
        data.setdefault("velocity", exact["velocity"])
    if "temperature" in exact and "heat_flux" not in data:
        data.setdefault("temperature", exact["temperature"])
    if data.get("velocity") != "outflow":
        return Wall(**data)
    if "friction" in data:
        raise InputError(f'boundary.{name}: friction needs velocity = "slip"')
    return Outflow(temperature=data.get("temperature"), heat_flux=data.get("heat_flux"))
