"""From a checked case to a mesh, a flow and a starting state."""

from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeVar

import torch

from torchfem_bq.base.exceptions import InputError, concerning, notice, unknown
from torchfem_bq.case.meshing import build_mesh
from torchfem_bq.case.schema import BoundaryTable, Case, MethodTable
from torchfem_bq.case.values import Table
from torchfem_bq.fem.element import HIGHEST_DENSE_DEGREE
from torchfem_bq.flow.boundaries.patches import THERMAL
from torchfem_bq.flow.data.manufactured import Manufacture
from torchfem_bq.flow.data.materials import Materials
from torchfem_bq.flow.discretisations.size import require_memory
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.start import initial_solution
from torchfem_bq.mesh.partition import partitioned
from torchfem_bq.mesh.simplices import simplices
from torchfem_bq.mesh.triangulation import Triangulation
from torchfem_bq.output.checkpoint import Checkpoint
from torchfem_bq.parallel.launch import join, own_device
from torchfem_bq.problem.boundaries import Outflow, Wall
from torchfem_bq.problem.fluid import Fluid, Melting
from torchfem_bq.problem.methods import METHODS, Method
from torchfem_bq.problem.regions import Region
from torchfem_bq.problem.scalars import Scalar
from torchfem_bq.solvers.checks.ranges import check_tables_at
from torchfem_bq.solvers.checks.wellposed import balance_times, check_balance
from torchfem_bq.solvers.steady.driver import SteadySolver
from torchfem_bq.solvers.transient.integrator import Integrator

Made = TypeVar("Made")

_SAMPLES = 50  # steps that a time mean gets at least under error control, however steady the flow has become


def build_model(case: Case, device: str) -> Model:
    dtype = getattr(torch, case.solver.precision)
    place = own_device(device, dtype)
    with concerning("method"):
        method = _method(case.method)
    communicator = join(place)

    def admit(cell_type: str, cells: int) -> None:
        require_memory(cell_type, communicator.in_memory(cells, place), method, device=place, **case.solver_kind)

    with concerning("mesh"), communicator.shared_errors():
        mesh = build_mesh(case.mesh, method.degree, admit, nested=case.method.lps_levels == 2)
    if case.adapt and case.method.lps_levels == 2:
        raise InputError("lps_levels = 2 needs uniform refinement, so it cannot go with [adapt]")
    if case.adapt and method.degree > HIGHEST_DENSE_DEGREE:
        raise InputError(f"[adapt] needs simplices, and so a degree of at most {HIGHEST_DENSE_DEGREE}")
    if case.adapt and not mesh.reference.simplex:
        notice(f"[adapt] needs simplices, so the {mesh.cell_type} cells are split")
        mesh = simplices(mesh)
    mesh = _named(case, mesh)
    with concerning("fluid"):
        properties = case.fluid.given()
        if case.fluid.melting:
            properties["melting"] = Melting(**case.fluid.melting.given())
        fluid = Fluid(**properties)
    regions = _each(Region, "region", case.region, without="where")
    scalars = _each(Scalar, "scalar", case.scalar, without="initial")
    if exact := _manufactured_fields(case):
        manufacture = Manufacture(mesh.dim, exact)
        fluid = manufacture.fluid(fluid)
        regions = {name: manufacture.region(name, region) for name, region in regions.items()}
        scalars = {name: manufacture.scalar(name, scalar) for name, scalar in scalars.items()}
        mesh, conditions = _exact_conditions(case, mesh, Materials(mesh, regions), exact)
    else:
        conditions = {name: _condition(name, table.given()) for name, table in (case.boundary or {}).items()}
    model = Model(partitioned(mesh, communicator, place, dtype), fluid, conditions, method, regions, scalars)
    if case.time:
        check_tables_at(model, [0.0] if case.time.steady_tolerance else [0.0, case.time.end])
        check_balance(model, balance_times(0, case.time.end))
    return model


def build_state(case: Case, model: Model) -> Solution:
    given = case.initial.given()
    source = given.pop("source", None)
    noise = {key: given.pop(key) for key in ("noise", "seed") if key in given}
    given |= {name: table.initial for name, table in (case.scalar or {}).items() if table.initial is not None}
    data = _manufactured_fields(case) | given
    if source:
        with concerning("initial.from"), model.mesh.communicator.shared_errors():
            earlier = Checkpoint.read(Path(source)).fields(model.mesh.points.device)
        taken = [equation.name for equation in model.transported if equation.name in earlier]
        unused = [name for name in (*taken, "pressure") if name in given]
        regions = (case.region or {}).items() if "temperature" in taken else ()
        unused += [f"temperature of region.{name}" for name, table in regions if table.initial_temperature is not None]
        if unused:
            notice(f"initial.from takes the place of the initial {', '.join(unused)}")
        data |= {name: earlier[name] for name in taken} | {"pressure": None}
    return initial_solution(model, data, **noise, guess=not case.time)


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
    for name in case.exact.scalars or {}:
        if name not in (case.scalar or {}):
            raise unknown("scalar", name, case.scalar or {})
    return {"pressure": 0.0} | case.exact.given("velocity", "pressure", "temperature") | (case.exact.scalars or {})


def _method(table: MethodTable) -> Method:
    """Keys of other schemes may stay in the file while it is tried with this one, but are announced."""
    kind = METHODS[table.scheme]
    options = table.given()
    known = {field.name for field in fields(kind)}
    models = ("enriched", "lps_velocity", "lps_temperature", "smagorinsky", "turbulent_prandtl")
    if any(options.get(key) for key in models if key not in known):
        raise InputError(f"{table.scheme} has no LPS, no enrichment and no eddy viscosity: use taylor-hood")
    if unused := [key for key in options if key not in {*known, "scheme"} and options[key] != getattr(kind, key, 0)]:
        notice(f"{table.scheme} has no use for method.{', method.'.join(unused)}")
    return kind(**{key: value for key, value in options.items() if key in known})


def _named(case: Case, mesh: Triangulation) -> Triangulation:
    """The mesh with the regions and the boundaries that the case finds by `where`."""
    for name, region in (case.region or {}).items():
        with concerning(f"region.{name}"):
            mesh = mesh if region.where is None else mesh.with_region(name, region.where)
    for name, table in (case.boundary or {}).items():
        with concerning(f"boundary.{name}"):
            if table.where is not None:
                mesh = mesh.with_boundary(name, table.where, inside=table.inside)
            elif table.inside:
                raise InputError("inside = true needs `where`. An inner group of a mesh file needs neither")
    return mesh


def _each(kind: type[Made], title: str, tables: Mapping[str, Table] | None, without: str) -> dict[str, Made]:
    """An object for each of the named tables, from all its keys but one."""
    made = {}
    for name, table in (tables or {}).items():
        with concerning(f"{title}.{name}"):
            made[name] = kind(**{key: value for key, value in table.given().items() if key != without})
    return made


def _exact_conditions(
    case: Case, mesh: Triangulation, materials: Materials, exact: dict[str, Any]
) -> tuple[Triangulation, dict[str, Wall | Outflow]]:
    """What the case leaves open on the outer boundary comes from the `exact` fields. All facets there get a name."""
    tables = dict(case.boundary or {})
    listed = torch.cat([mesh.outer[:0], *map(mesh.facets, tables)])
    left = mesh.outer[~torch.isin(mesh.outer, listed)]
    others = [name for name, facets in mesh.boundaries.items() if len(facets) and torch.isin(facets, left).all()]
    if len(unnamed := left[~torch.isin(left, torch.cat([left[:0], *map(mesh.facets, others)]))]):
        mesh = replace(mesh, boundaries={**mesh.boundaries, "unnamed": unnamed})
        others.append("unnamed")
    faces = torch.cat([mesh.outer[:0], *(torch.cat(sides) for _, *sides in materials.faces(mesh))])
    conditions = {}
    for name, table in (dict.fromkeys(others, BoundaryTable()) | tables).items():
        data = table.given()
        facets = mesh.facets(name)
        if not torch.isin(facets, faces).any():
            if "temperature" in exact and not data.keys() & {*THERMAL}:
                data["temperature"] = exact["temperature"]
            if materials.is_wet(mesh, facets).any():
                data.setdefault("velocity", exact["velocity"])
                open_scalars = [each for each in case.scalar or {} if each not in data.get("scalar_fluxes", {})]
                data["scalars"] = {each: exact[each] for each in open_scalars} | data.get("scalars", {})
        conditions[name] = _condition(name, data)
    return mesh, conditions


def _condition(name: str, given: dict[str, Any]) -> Wall | Outflow:
    data = {key: value for key, value in given.items() if key not in ("where", "inside")}
    if data.get("velocity") != "outflow":
        if data.get("hydrostatic") is False:
            del data["hydrostatic"]
        if stray := data.keys() - {field.name for field in fields(Wall)}:
            raise InputError(f'boundary.{name}: {min(stray)} needs velocity = "outflow"')
        return Wall(**data)
    del data["velocity"]
    if "friction" in data:
        raise InputError(f'boundary.{name}: friction needs velocity = "slip"')
    if stray := data.keys() - {field.name for field in fields(Outflow)}:
        raise InputError(f"boundary.{name}: an outflow has no {min(stray)}")
    return Outflow(**data)
