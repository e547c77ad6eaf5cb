"""The tables and keys of a case file. A key that is None here takes its default from the Python interface."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import Field, ValidationError, model_validator

from torchfem_bq.base.exceptions import InputError, SolveError, concerning
from torchfem_bq.case.parameters import Parameters, number
from torchfem_bq.case.releases import spell_out_defaults
from torchfem_bq.case.settings import override, place_of
from torchfem_bq.case.source import anchor_paths, find_case, read_tables
from torchfem_bq.case.values import (
    Counts,
    Density,
    Diffusivity,
    Divisor,
    Enriched,
    FanLaw,
    GradDiv,
    JumpLaw,
    Law,
    Lines,
    Name,
    Natural,
    Number,
    NumberByField,
    NumberOrNumbers,
    Numbers,
    Periodic,
    Points,
    Positive,
    ScalarField,
    ScalarOrVectorField,
    Table,
    TauLaw,
    VectorField,
    VectorLaw,
    WallVelocity,
    huge_numbers,
    one_of,
)
from torchfem_bq.expressions.table import Table as Tabulated
from torchfem_bq.kernels.choice import KERNELS
from torchfem_bq.mesh.files.script import meshed
from torchfem_bq.mesh.reference import CELL_TYPES
from torchfem_bq.output.checkpoint import defaults_of
from torchfem_bq.output.folder import CASE
from torchfem_bq.output.migration import DEFAULTS
from torchfem_bq.problem.methods import HEAT_CONVECTION, METHODS
from torchfem_bq.solvers.steady.driver import LINEAR, NONLINEAR
from torchfem_bq.solvers.transient.reachable import check_cfl, check_count, check_tolerance
from torchfem_bq.solvers.transient.schemes import SCHEMES

FORMAT = 1
_FINEST_ACCURACY = {"float64": 1e-8, "float32": 1e-3}
_ROUGHEST_ACCURACY = 0.5

Checked = TypeVar("Checked", bound=Table)


class MeshTable(Table):
    shape: Annotated[str, one_of("shape", "box", "cylinder")] | None = None
    file: str | None = None
    facet_tags: str | None = None
    scale: Divisor | None = None
    cells: Counts | None = None
    size: Numbers | None = None
    origin: Numbers | None = None
    cell_type: Annotated[str, one_of("cell type", *CELL_TYPES)] | None = None
    periodic: Periodic | None = None
    crossed: bool | None = None
    radius: Positive | None = None
    height: Positive | None = None
    stretch: NumberOrNumbers | None = None
    map: VectorField | None = None
    order: Natural | None = None
    refine: Natural = 0
    axisymmetric: bool = False
    distort: Number = 0
    seed: Natural = 0


class MeltingTable(Table):
    temperature: Number
    width: Divisor
    latent_heat: Number
    drag: Positive | None = None


class FluidTable(Table):
    viscosity: Law | None = None
    diffusivity: Diffusivity | None = None
    buoyancy: VectorField | None = None
    reference_temperature: Number | None = None
    force: VectorLaw | None = None
    heat_source: Law | None = None
    darcy: Law | None = None
    forchheimer: Law | None = None
    forchheimer_exponent: Number | None = None
    stress: Annotated[str, one_of("stress", "auto", "gradient", "symmetric")] | None = None
    inertia: bool | None = None
    rotation: ScalarOrVectorField | None = None
    melting: MeltingTable | None = None
    material: str | None = None
    density: Divisor | None = None
    specific_heat: Divisor | None = None
    conductivity: Diffusivity | None = None
    dynamic_viscosity: Law | None = None
    expansion: Number | None = None
    gravity: VectorField | None = None


class RegionTable(Table):
    where: ScalarField | None = None
    solid: bool = False
    diffusivity: Diffusivity | None = None
    heat_capacity: ScalarField | None = None
    heat_source: Law | None = None
    force: VectorLaw | None = None
    darcy: Law | None = None
    forchheimer: Law | None = None
    initial_temperature: ScalarField | None = None
    material: str | None = None
    conductivity: Diffusivity | None = None
    density: Divisor | None = None
    specific_heat: Divisor | None = None
    power: ScalarField | None = None

    @model_validator(mode="before")
    @classmethod
    def _no_surface_keys(cls, table: Any) -> Any:
        for key in ("emissivity", "contact_resistance"):
            if isinstance(table, dict) and key in table:
                raise InputError(f"{key} belongs to a solid's surface: give it in the [boundary] of the same name")
        return table


class ScalarTable(Table):
    diffusivity: Diffusivity
    buoyancy: VectorField | None = None
    reference: Number | None = None
    source: Law | None = None
    initial: ScalarField | None = None
    lps: TauLaw | None = None


class BoundaryTable(Table):
    where: ScalarField | None = None
    inside: bool = False
    velocity: WallVelocity | None = None
    friction: Law | None = None
    temperature: ScalarField | None = None
    heat_flux: Law | None = None
    heat_transfer: Law | None = None
    ambient_temperature: ScalarField | None = None
    traction: VectorLaw | None = None
    marangoni: ScalarField | None = None
    scalars: dict[str, ScalarField] | None = None
    scalar_fluxes: dict[str, Law] | None = None
    ambient_scalars: dict[str, ScalarField] | None = None
    ambient: bool | None = None
    hydrostatic: bool | None = None
    power: ScalarField | None = None
    flow_rate: ScalarField | None = None
    pressure: ScalarField | None = None
    fan: FanLaw | None = None
    emissivity: ScalarField | None = None
    contact_resistance: ScalarField | None = None


class MethodTable(Table):
    scheme: Annotated[str, one_of("scheme", *METHODS)] = "taylor-hood"
    degree: Natural | None = None
    enriched: Enriched | None = None
    grad_div: GradDiv | None = None
    heat_convection: Annotated[str, one_of("heat_convection", *HEAT_CONVECTION)] | None = None
    lps_velocity: TauLaw | None = None
    lps_temperature: TauLaw | None = None
    lps_coarse_degree: NumberByField | None = None
    lps_levels: Natural | None = None
    smagorinsky: Number | None = None
    turbulent_prandtl: Divisor | None = None
    pressure_jump: JumpLaw | None = None
    penalty: Positive | None = None


class InitialTable(Table):
    source: str | None = Field(default=None, alias="from")
    amplitude: Number | None = None
    velocity: VectorField | None = None
    pressure: ScalarField | None = None
    temperature: ScalarField | None = None
    noise: Number | None = None
    seed: Natural | None = None


class TimeTable(Table):
    end: Divisor
    step: Divisor | None = None
    tolerance: Positive | None = None
    scheme: Annotated[str, one_of("time scheme", *SCHEMES)] | None = None
    average_from: Number | None = None
    cfl: Positive | None = None
    max_step: Divisor | None = None
    steady_tolerance: Positive | None = None
    rotational: bool | None = None


class SolverTable(Table):
    accuracy: Divisor | None = None
    tolerance: Positive | None = None
    nonlinear: Annotated[str, one_of("nonlinear solver", *NONLINEAR)] | None = None
    linear: Annotated[str, one_of("linear solver", *LINEAR)] | None = None
    kernels: Annotated[str, one_of("choice of kernels", *KERNELS)] | None = None
    repeatable: bool = False
    precision: Annotated[str, one_of("precision", "float64", "float32")] = "float64"


class ExactTable(Table):
    velocity: VectorField | None = None
    pressure: ScalarField | None = None
    temperature: ScalarField | None = None
    scalars: dict[str, ScalarField] | None = None
    manufacture: bool = False

    @property
    def fields(self) -> dict[str, Any]:
        """The arguments of `errors`."""
        return self.given("velocity", "pressure", "temperature", "scalars")


class IntegralTable(Table):
    formula: Density
    region: Name | None = None
    boundary: Name | None = None

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        """A formula alone stands for the table."""
        return super()._known_keys(table if isinstance(table, dict) else {"formula": table})  # type: ignore[operator]


class OutputTable(Table):
    every: Divisor | None = None
    checkpoint_every: Positive | None = None
    nusselt: tuple[Name, Name] | None = None
    planes: Numbers | None = None
    boundaries: tuple[Name, ...] = ()
    probes: Points = ()
    tracers: Points = ()
    lines: Lines = ()
    line_points: Natural = 201
    energy: bool = False
    spectrum: bool = False
    stream_function: bool = False
    integrals: dict[str, IntegralTable] | None = None
    means: dict[str, IntegralTable] | None = None
    statistics: bool = False
    pictures: bool = True


class AdaptTable(Table):
    variation: Positive
    min_size: Positive | None = None
    every: Divisor | None = None


class FileTable(Table):
    file: str
    decimal: str | None = None


class _Files(Table):
    """The part of a case that is read first, since all its formulas may call these tables."""

    table: dict[str, FileTable]


class Case(Table):
    format: int = FORMAT
    title: str = ""
    parameters: dict[str, Any] | None = None
    table: dict[str, FileTable] | None = None
    mesh: MeshTable
    fluid: FluidTable
    region: dict[str, RegionTable] | None = None
    scalar: dict[str, ScalarTable] | None = None
    boundary: dict[str, BoundaryTable] | None = None
    method: MethodTable = MethodTable()
    initial: InitialTable = InitialTable()
    time: TimeTable | None = None
    adapt: AdaptTable | None = None
    solver: SolverTable = SolverTable()
    exact: ExactTable = ExactTable()
    output: OutputTable = OutputTable()

    @model_validator(mode="after")
    def _can_end(self) -> "Case":
        if (time := self.time) and not time.steady_tolerance:
            check_count("time.step", None if time.cfl or time.tolerance else time.step, time.end)
            check_count("time.max_step", time.max_step, time.end)
            check_count("output.every", self.output.every, time.end)
            if self.adapt and (time.step is None or time.cfl or time.tolerance):
                check_count("adapt.every", self.adapt.every, time.end)
        if time:
            check_cfl("time.cfl", time.cfl)
            check_tolerance("time.tolerance", time.tolerance)
            check_tolerance("solver.tolerance", self.solver.tolerance)
        return self

    @model_validator(mode="after")
    def _can_be_sure(self) -> "Case":
        if (accuracy := self.solver.accuracy) is None:
            return self
        finest = _FINEST_ACCURACY[self.solver.precision]
        if not finest <= accuracy <= _ROUGHEST_ACCURACY:
            raise InputError(
                f"solver.accuracy is a relative error, such as 0.01 for 1 %. In {self.solver.precision} it must be "
                f"from {finest:g} to {_ROUGHEST_ACCURACY:g}, not {accuracy:g}"
            )
        if self.adapt:
            raise InputError("solver.accuracy refines the mesh by itself: leave out [adapt]")
        return self

    @contextmanager
    def explaining_overflow(self) -> Iterator[None]:
        """Put a failed solve down to a huge number in the data, if there is one. Some solves can take such numbers."""
        try:
            yield
        except SolveError as error:
            for table in ("fluid", "region", "scalar", "boundary", "method", "initial"):
                for key, value in huge_numbers(getattr(self, table), table):
                    cause = "is so large that products with it overflow, and the solve has failed"
                    raise InputError(f"{key} = {value:g} {cause}: choose a smaller value or other units") from error
            raise

    def undisturbed(self) -> "Case":
        """What starts a run in time is a disturbance, and no guess at a steady state. So it is left out."""
        if not self.time or self.initial.source:
            return self
        scalars = {name: each.model_copy(update={"initial": None}) for name, each in (self.scalar or {}).items()}
        return self.model_copy(update={"initial": InitialTable(), "scalar": scalars})

    @property
    def solver_kind(self) -> dict[str, bool]:
        """The keyword arguments of an estimate of its memory."""
        return {"steady": self.time is None, "explicit": self.time is not None and self.time.scheme == "explicit"}


def load(
    case: str | PathLike[str], settings: Mapping[str, Any] | None, *, defaults: int = DEFAULTS
) -> tuple[Path, dict[str, Any], Case]:
    """The case's file, its tables with the settings applied, and those checked.

    The tables get the `defaults` of an earlier release if that is asked for, or if the file belongs to a run of one.
    """
    path = find_case(case)
    with concerning(str(case)):
        tables = read_tables(path)
        override(tables, settings or {})
        anchor_paths(tables, path.parent, settings or {})
        checked = validate(tables)
        if checked.mesh.file and Path(checked.mesh.file).suffix.lower() == ".geo":
            # From here on the case has the script's mesh, so that a run folder keeps that, and goes on without Gmsh.
            with concerning(checked.mesh.file):
                tables["mesh"]["file"] = str(meshed(Path(checked.mesh.file)))
            checked = validate(tables)
        if path.name == CASE:
            defaults = min(defaults, defaults_of(path.parent))
        if defaults < DEFAULTS:
            spell_out_defaults(tables, checked, defaults)
            checked = validate(tables)
        return path, tables, checked


def validate(tables: dict[str, Any]) -> Case:
    if tables.get("format", FORMAT) not in range(1, FORMAT + 1):
        raise InputError(
            f"format {tables['format']!r} is newer than this version reads ({FORMAT}): upgrade torchfem-bq"
        )
    return _checked(Case, tables, parameters_of(tables))


def parameters_of(tables: Mapping[str, Any]) -> Parameters:
    """All the names that a case's formulas may use."""
    functions = {}
    for name, each in _checked(_Files, {"table": tables.get("table", {})}).table.items():
        with concerning(f"table.{name}"):
            functions[name] = Tabulated.read(each.file, decimal=each.decimal)
    scalars = tables.get("scalar", {})
    return Parameters(tables.get("parameters", {}), scalars if isinstance(scalars, dict) else (), functions)


def number_at(tables: Mapping[str, Any], key: str) -> float:
    """The value of a parameter, or of a dotted key."""
    parameters = parameters_of(tables)
    if key in parameters:
        return parameters[key]
    entry: Any = tables
    for name in place_of(key, 0.0, tables):
        if not isinstance(entry, dict) or name not in entry:
            raise InputError(f"the case has no {key} to start from: check its spelling, or give it a value by --set")
        entry = entry[name]
    try:
        return number(entry, parameters)
    except InputError:
        raise InputError(f"{key} is {entry!r}, and not a number: put a parameter in it, and vary that") from None


def _checked(kind: type[Checked], tables: Mapping[str, Any], context: Parameters | None = None) -> Checked:
    try:
        return kind.model_validate(tables, context=context)
    except ValidationError as failure:
        first = failure.errors()[0]
        key = ".".join(part for part in first["loc"] if isinstance(part, str))
        if first["type"] == "missing" and isinstance(first["loc"][-1], str):
            raise InputError(f"{key} is missing") from None
        cause = first.get("ctx", {}).get("error") or f"{first['msg'].lower()}, not {first['input']!r}"
        raise InputError(f"{key}: {cause}" if key else str(cause)) from None
