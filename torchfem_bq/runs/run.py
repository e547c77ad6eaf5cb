"""Running a case into a run folder."""

import time
from collections.abc import Mapping
from contextlib import closing, suppress
from os import PathLike
from pathlib import Path
from typing import Any

from torchfem_bq.base.devices import repeatable
from torchfem_bq.base.exceptions import InputError, SolveError
from torchfem_bq.case.source import default_folder, find_case
from torchfem_bq.mesh.files.script import scripts_allowed
from torchfem_bq.output.checkpoint import defaults_of
from torchfem_bq.output.folder import RunFolder
from torchfem_bq.output.migration import DEFAULTS
from torchfem_bq.output.pictures.driver import make_pictures
from torchfem_bq.output.pictures.request import Request
from torchfem_bq.output.terminal import Terminal
from torchfem_bq.parallel.launch import launched
from torchfem_bq.runs.accuracy.driver import solve_to_accuracy
from torchfem_bq.runs.heat import heat_table
from torchfem_bq.runs.interrupts import stopping
from torchfem_bq.runs.job import Job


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
        job = Job.of(case, settings, device, defaults_of(target) if resume else DEFAULTS)
        checked = job.case
        with (
            repeatable(checked.solver.repeatable),
            checked.explaining_overflow(),
            closing(RunFolder(target, reuse=resume or overwrite)) as folder,
        ):
            job.communicator.on_root(folder.reserve)
            draws = checked.output.pictures and job.communicator.is_root
            if checked.solver.accuracy:
                summary = solve_to_accuracy(job, folder, terminal, resume)
            else:
                run = job.prepare(folder, terminal, resume)
                job.store(folder, run.kept)
                try:
                    summary = run.solve(began)
                except SolveError:
                    if draws and not checked.time:
                        with suppress(InputError):
                            terminal.say(make_pictures(target, Request(), terminal)[1])
                    raise
            for line in heat_table(summary):
                terminal.say(line)
            terminal.results(summary, target)
            if draws:
                terminal.say(make_pictures(target, Request(), terminal)[1])
    return summary
