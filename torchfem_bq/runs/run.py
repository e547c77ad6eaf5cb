"""Running a case into a run folder."""

import re
import time
from collections.abc import Mapping
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any

import tomli_w
import torch

from torchfem_bq.base.devices import repeatable
from torchfem_bq.base.exceptions import InputError, concerning
from torchfem_bq.base.text import printable
from torchfem_bq.case.advice import announce_changes
from torchfem_bq.case.meshing import mesh_files, with_mesh_in
from torchfem_bq.case.schema import FORMAT, load
from torchfem_bq.case.source import as_shipped_in, default_folder, find_case
from torchfem_bq.mesh.files.script import scripts_allowed
from torchfem_bq.output.checkpoint import Checkpoint, defaults_of
from torchfem_bq.output.folder import CASE, CHECKPOINT, MESH, TABLES, RunFolder
from torchfem_bq.output.migration import DEFAULTS
from torchfem_bq.output.paths import PathFile
from torchfem_bq.output.pictures.driver import make_pictures
from torchfem_bq.output.pictures.request import Request
from torchfem_bq.output.terminal import Terminal
from torchfem_bq.parallel.communicator import Communicator
from torchfem_bq.parallel.launch import join, launched, own_device, refuse_ranks
from torchfem_bq.runs.heat import heat_table
from torchfem_bq.runs.interrupts import stopping
from torchfem_bq.runs.resuming import Course
from torchfem_bq.runs.steady import SteadyRun
from torchfem_bq.runs.transient import TransientRun


def run_case(
    case: str | PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    out: str | PathLike[str] | None = None,
    device: str = "cpu",
    resume: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
    allow_scripts: bool = False,
) -> dict[str, Any]:
    """Do what `torchfem-bq run` does, and return the contents of summary.json.

    Under torchrun, all ranks call this together, and share the run.

    Args:
        case: A case file, a shipped case's name, or a run folder.
        settings: Values for parameters and dotted keys, as `--set` gives them. None takes a key out.
        out: The run folder. By default it is `runs/` and the case's name, or `case` itself if that is a run folder.
        device: Such as "cpu" or "cuda".
        resume: Go on from the folder's checkpoint, if it has one.
        overwrite: Replace a run that the folder holds.
        quiet: Print no progress.
        allow_scripts: Whether to mesh a Gmsh script that the case names. It can run any command.

    Examples:
        >>> settings = {"ra": 1e3, "n": 8, "output.pictures": False}
        >>> summary = bq.run_case("heated-cavity", settings, out="cavity", quiet=True)
        >>> round(summary["nusselt"]["volume"], 3)
        1.118
    """
    began = time.perf_counter()
    terminal = Terminal(quiet or launched()[0] > 0)
    if resume and overwrite:
        raise InputError("--resume and --overwrite exclude each other")
    with terminal.notices(), stopping(patient=False), scripts_allowed(allow_scripts):
        target = default_folder(find_case(case)) if out is None else Path(out)
        defaults = defaults_of(target) if resume else DEFAULTS
        _, tables, checked = load(as_shipped_in(defaults, case), settings, defaults=defaults)
        with concerning(str(case)):
            if not checked.time:
                refuse_ranks("a steady solve")
            communicator = join(own_device(device, getattr(torch, checked.solver.precision)))
        with (
            repeatable(checked.solver.repeatable),
            checked.explaining_overflow(),
            closing(RunFolder(target, reuse=resume or overwrite)) as folder,
        ):
            communicator.on_root(folder.reserve)
            with concerning(str(case)), terminal.status("Setting up"):
                kind = TransientRun if checked.time else SteadyRun
                saved = _saved(target, communicator) if resume else None
                run = kind(checked, device, folder, terminal, saved, Course.of(checked, defaults, saved))
            files = mesh_files(checked.mesh)
            sheets = {Path(f"{name}.csv"): Path(each.file) for name, each in (checked.table or {}).items()}
            for name, table in tables.get("table", {}).items():
                table["file"] = f"{TABLES}/{name}.csv"
            resolved = tomli_w.dumps({"format": FORMAT} | with_mesh_in(MESH, tables, files))
            if line := next((line for line in resolved.split("\n") if re.search(r"[\ud800-\udfff]", line)), None):
                raise InputError(f"the case has bytes that are not UTF-8, so it cannot be stored: {printable(line)}")
            if run.kept and checked.time and communicator.is_root:
                announce_changes(target / CASE, resolved, sheets)
            communicator.on_root(folder.keep_copies, MESH, files)
            communicator.on_root(folder.keep_copies, TABLES, sheets)
            communicator.on_root(folder.begin, resolved, run.kept)
            if not checked.output.tracers:
                communicator.on_root(PathFile(target).remove)
            summary = run.solve(began)
            for line in heat_table(summary):
                terminal.say(line)
            terminal.results(summary, target)
            if checked.output.pictures and communicator.is_root:
                terminal.say(make_pictures(target, Request(), terminal)[1])
    return summary


def _saved(folder: Path, communicator: Communicator) -> Checkpoint | None:
    (exists,) = communicator.any(communicator.is_root and (folder / CHECKPOINT).exists())
    with communicator.shared_errors():
        return Checkpoint.read(folder) if exists else None
