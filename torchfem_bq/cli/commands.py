"""The commands and their options."""

import gc
import json
import os
import shlex
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from torchfem_bq._version import __version__
from torchfem_bq.base.exceptions import InputError, SolveError
from torchfem_bq.base.text import printable
from torchfem_bq.case.settings import parse_setting, parse_values
from torchfem_bq.case.source import default_folder, find_case, read_tables, read_text, shipped_cases
from torchfem_bq.output.pictures.request import Request, parse_size

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

CaseArgument = Annotated[str, typer.Argument(metavar="CASE", help="A TOML file, or the name of a shipped case.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a parameter (ra=1e7) or a dotted key (time.end=20)."),
]
Device = Annotated[str, typer.Option(metavar="D", help="cpu, cuda, cuda:1, ...")]


def _allow_scripts(allowed: bool) -> None:
    if allowed:
        from torchfem_bq.mesh.files.script import ALLOWED

        ALLOWED.set(True)


Scripts = Annotated[
    bool,
    typer.Option("--allow-scripts", callback=_allow_scripts, help="Mesh a Gmsh script, which can run any command."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def _version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Finite elements for buoyancy-driven flow, on PyTorch."""
    if context.invoked_subcommand != "run" and "WORLD_SIZE" in os.environ:
        from torchfem_bq.parallel.launch import refuse_ranks

        refuse_ranks(f"`{context.invoked_subcommand}`")


@contextmanager
def _lasting() -> Iterator[None]:
    """For imports, whose objects are no garbage. Searching them for some takes a second, at the exit too."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@app.command()
def run(
    case: CaseArgument,
    settings: Settings = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The run folder; by default runs/CASE.")] = None,
    device: Device = "cpu",
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the folder's checkpoint, if it has one.")
    ] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier run in the folder.")] = False,
    _: Scripts = False,
) -> None:
    """Solve a case, and write its run folder."""
    changes = dict(map(parse_setting, settings or []))
    find_case(case)
    with _lasting():
        from torchfem_bq.runs.run import run_case

    run_case(case, changes, out=out, device=device, resume=resume, overwrite=overwrite)


@app.command()
def cases() -> None:
    """List the shipped cases."""
    shipped = shipped_cases()
    for name, path in shipped.items():
        print(f"{name:{max(map(len, shipped))}}  {read_tables(path)['title']}")


@app.command()
def new(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The file to write; .toml is added.")],
    source: Annotated[
        str, typer.Option("--from", metavar="CASE", help="The case to start from.")
    ] = "rayleigh-benard-2d",
) -> None:
    """Write a commented case file to edit."""
    path = Path(name if name.lower().endswith(".toml") else f"{name}.toml")
    original = find_case(source)
    text = read_text(original)
    mesh_file = read_tables(original).get("mesh", {}).get("file")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
        # A mesh beside the case comes along, with its Gmsh script.
        for own in (Path(mesh_file), Path(mesh_file).with_suffix(".geo")) if isinstance(mesh_file, str) else ():
            if len(own.parts) > 1 or not (original.parent / own).is_file():
                continue
            if (path.parent / own).exists():
                print(f"Kept {path.parent / own}, which was there before.")
            else:
                print(f"Wrote {shutil.copyfile(original.parent / own, path.parent / own)}.")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    print(f"Wrote {path}. Edit it, then: torchfem-bq run {shlex.quote(str(path))}")


@app.command()
def check(case: CaseArgument, settings: Settings = None, as_json: AsJson = False, _: Scripts = False) -> None:
    """Validate and describe a case without solving it."""
    changes = dict(map(parse_setting, settings or []))
    from torchfem_bq.runs.describe import describe_case

    _show(describe_case(case, changes), as_json)


@app.command()
def mesh(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A mesh file, or an OpenFOAM case.")],
    facet_tags: Annotated[Path | None, typer.Option(metavar="FILE", help="A second file with the boundaries.")] = None,
    as_json: AsJson = False,
    _: Scripts = False,
) -> None:
    """Check and describe a mesh file: its cells and their quality, its volume, its boundaries and its regions."""
    from torchfem_bq.runs.describe import describe_mesh

    _show(describe_mesh(file, facet_tags), as_json)


def _show(facts: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    for key, value in facts.items():
        if value is None:
            continue
        lines = [f"{name}: {_spelled(entry)}" for name, entry in value.items()] if isinstance(value, dict) else [value]
        for index, line in enumerate(lines or ["none"]):
            print(f"{'' if index else key:12}{printable(_spelled(line, 9))}")


def _spelled(value: Any, digits: int = 3) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


@app.command()
def converge(
    case: CaseArgument,
    settings: Settings = None,
    levels: Annotated[int, typer.Option(min=2, max=30, help="How many meshes or steps, each half the last.")] = 3,
    time: Annotated[bool, typer.Option("--time", help="Refine the time step in place of the mesh.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default runs/CASE-convergence.")] = None,
    device: Device = "cpu",
    as_json: AsJson = False,
    _: Scripts = False,
) -> None:
    """Run a case on finer and finer meshes. Print each result with its error bar, or the errors against [exact]."""
    changes = dict(map(parse_setting, settings or []))
    find_case(case)
    from torchfem_bq.runs.accuracy.converge import converge as refine
    from torchfem_bq.runs.accuracy.rates import table_of_rates
    from torchfem_bq.runs.accuracy.study import table_of_bars

    found = refine(case, changes, levels=levels, time=time, out=out, device=device)
    if as_json:
        print(json.dumps(found, indent=2))
    else:
        print(table_of_bars(found["results"]) if "results" in found else table_of_rates(found))


@app.command()
def stability(
    case: CaseArgument,
    settings: Settings = None,
    critical: Annotated[
        str | None, typer.Option(metavar="PARAMETER", help="Find the value of this at which stability is lost.")
    ] = None,
    wavenumber: Annotated[
        str | None,
        typer.Option(metavar="K[,K...]", help="Of modes across a plane case, or about an axis. Several give a curve."),
    ] = None,
    adjoint: Annotated[bool, typer.Option("--adjoint", help="Add the adjoint modes and the sensitivity.")] = False,
    count: Annotated[int, typer.Option(min=1, max=100, help="How many eigenvalues.")] = 6,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default runs/CASE-stability.")] = None,
    as_json: AsJson = False,
    _: Scripts = False,
) -> None:
    """Find the leading eigenvalues and modes of a steady state."""
    changes = dict(map(parse_setting, settings or []))
    folder = out or default_folder(find_case(case), "stability")
    from torchfem_bq.runs.stability import analyse

    wavenumbers = [] if wavenumber is None else wavenumber.split(",")
    facts = analyse(case, changes, critical, count, folder, wavenumbers, adjoint)
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    if "curve" in facts:
        print(f"least stable wavenumber = {facts['wavenumber']:.4g}")
    if "sensitivity" in facts:
        print("the leading mode is most sensitive at", ", ".join(f"{x:.4g}" for x in facts["sensitivity"]["position"]))
    if critical:
        print(f"critical {printable(critical)} = {facts['critical']:.9g}")
    print(f"{'mode':>4}{'growth rate':>18}{'angular frequency':>20}")
    for index, (growth, frequency) in enumerate(facts["eigenvalues"], 1):
        print(f"{index:4}{growth:18.8g}{frequency:20.8g}")


@app.command()
def branch(
    case: CaseArgument,
    over: Annotated[str, typer.Option(metavar="KEY", help="A parameter or a dotted key. It starts at its own value.")],
    to: Annotated[float, typer.Option(metavar="VALUE", help="The value to go to.")],
    settings: Settings = None,
    back_to: Annotated[
        float | None, typer.Option(metavar="VALUE", help="Where a branch that turns back ends; by default its start.")
    ] = None,
    steps: Annotated[int, typer.Option(min=1, max=1000, metavar="N", help="The least number of steps.")] = 20,
    switch: Annotated[bool, typer.Option("--switch", help="Also follow the branches that cross the first.")] = False,
    column: Annotated[
        str | None, typer.Option("--plot", metavar="COLUMN", help="The column of branch.csv that is drawn.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default runs/CASE-branch.")] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Start anew, in the place of an earlier branch.")
    ] = False,
    as_json: AsJson = False,
    _: Scripts = False,
) -> None:
    """Follow steady states through folds, and find their bifurcations. Called again, it goes on where it stopped."""
    changes = dict(map(parse_setting, settings or []))
    find_case(case)
    from torchfem_bq.runs.branches.driver import branch as follow
    from torchfem_bq.solvers.branches.continuation import ending, is_cut_short

    facts = follow(
        case, over, to, changes, back_to=back_to, steps=steps, switch=switch, plot=column, out=out, overwrite=overwrite
    )
    if as_json:
        print(json.dumps(facts, indent=2))
    elif facts["points"]:
        print(f"{'branch':>6}  {'kind':8}{printable(over):>16}{'angular frequency':>20}  state")
        for point in facts["points"]:
            print("{branch:6}  {kind:8}{value:16.9g}{frequency:20.8g}  {state}".format(**point))
    else:
        print("No fold, branch point or Hopf point was found.")
    for end in filter(is_cut_short, facts["ends"]):
        raise SolveError(ending(end))


@app.command()
def sweep(
    case: CaseArgument,
    over: Annotated[
        list[str], typer.Option(metavar="KEY=V1,V2...", help="The values of a key. Several give all combinations.")
    ],
    settings: Settings = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default runs/CASE-sweep.")] = None,
    jobs: Annotated[int, typer.Option(min=1, metavar="N", help="Points side by side, with one thread each.")] = 1,
    follow: Annotated[
        bool, typer.Option("--follow", help="Start each point from the last, along the first key.")
    ] = False,
    stability: Annotated[bool, typer.Option("--stability", help="Add each point's leading eigenvalue.")] = False,
    device: Device = "cpu",
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Start anew, in the place of an earlier sweep.")
    ] = False,
    _: Scripts = False,
) -> None:
    """Run a case for many values, and write their table and plot. Called again, it goes on where it stopped."""
    changes = dict(map(parse_setting, settings or []))
    values = dict(map(parse_values, over))
    if len(values) < len(over):
        raise InputError("--over names a key twice: give all its values at once, as in ra=1e4,1e5")
    find_case(case)
    from torchfem_bq.runs.sweeps.driver import sweep as run_all

    options = {"follow": follow, "stability": stability, "overwrite": overwrite}
    rows = run_all(case, values, changes, out=out, jobs=jobs, device=device, **options)
    if failed := sum(row["status"] == "failed" for row in rows):
        raise SolveError(f"{failed} of {len(rows)} points have failed: the table has the causes")


@app.command()
def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder, or that of a stability analysis.")],
    field: Annotated[str | None, typer.Option(metavar="NAME", help="The field that the colours show.")] = None,
    plane: Annotated[
        str | None,
        typer.Option("--slice", metavar="y=0.5", help="In 3D, draw this plane. An axis alone is the middle."),
    ] = None,
    size: Annotated[str | None, typer.Option(metavar="W[xH]", help="Pixels, as 1600 or 1600x900.")] = None,
    animate: Annotated[bool, typer.Option("--animate", help="Also make a GIF of the field files.")] = False,
) -> None:
    """Draw the newest fields, the history and the profiles of a finished or running run, or stability modes."""
    request = Request(field, plane, () if size is None else parse_size(size), animate)
    from torchfem_bq.output.pictures.driver import make_pictures
    from torchfem_bq.output.terminal import Terminal

    files, advice = make_pictures(folder, request, Terminal())
    for file in files:
        print(file)
    if advice:
        raise OSError(advice)


@app.command()
def doctor(
    device: Device = "cpu",
    architecture: Annotated[
        str | None,
        typer.Option(metavar="sm_90", help="Also compile the CUDA kernels for this GPU, which need not be there."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Check this installation: each fast kernel against its twin in torch, and small runs."""
    from torchfem_bq.runs.doctor import doctor as examine

    report = examine(device, architecture)
    if as_json:
        print(json.dumps(report, indent=2))
    else:
        for each in report["kernels"]:
            cost = f", {each['registers']} registers, {each['spills']} bytes of spills" if each["registers"] else ""
            print(f"{each['name']}: {each['fault'] or 'ok'}{cost}")
        for each in report["runs"]:
            error = "" if each["error"] is None else f", error {each['error']:.1e}"
            print(f"{each['name']}: {each['fault'] or 'ok'}{error}")
        print(", ".join(f"{key} {value}" for key, value in report["system"].items()))
        print(*report["problems"], "All is well." if report["ok"] else "Something is wrong: see above.", sep="\n")
    raise typer.Exit(int(not report["ok"]))
