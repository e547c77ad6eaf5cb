"""Running a case into a run folder."""

import time
from collections.abc import Mapping
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any

import tomli_w

from torchfem_bq.case.interrupts import stopping
from torchfem_bq.case.schema import FORMAT, load
from torchfem_bq.case.steady import SteadyRun
from torchfem_bq.case.transient import TransientRun
from torchfem_bq.exceptions import InputError, concerning
from torchfem_bq.output.checkpoint import Checkpoint
from torchfem_bq.output.folder import CASE, CHECKPOINT, FIELDS, RunFolder
from torchfem_bq.output.pictures import make_pictures
from torchfem_bq.output.terminal import Terminal


def run_case(
    case: str | PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    out: str | PathLike[str] | None = None,
    device: str = "cpu",
    resume: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
) -> dict[str, Any]:
    """Do what `torchfem-bq run` does, and return the contents of summary.json.

    `case` is a path or a shipped case's name. `settings` maps parameters and dotted keys to values, as `--set` does.
    """
    began, terminal = time.perf_counter(), Terminal(quiet)
    if resume and overwrite:
        raise InputError("--resume and --overwrite exclude each other")
    with terminal.notices(), stopping(patient=False):
        path, tables, checked = load(case, settings)
        target = Path("runs", path.stem) if out is None else Path(out)
        # A run folder's own case.toml may be run again in place. Any other must not be replaced by the resolved one.
        if (target / CASE).is_file() and not (target / FIELDS).is_dir():
            raise InputError(
                f"{target / CASE} belongs to no run, and would be replaced: choose another folder as --out"
            )
        with closing(RunFolder(target, reuse=resume or overwrite)) as folder:
            saved = Checkpoint.read(target) if resume and (target / CHECKPOINT).exists() else None
            with concerning(str(case)), terminal.status("Setting up"):
                run = (TransientRun if checked.time else SteadyRun)(checked, device, folder, terminal, saved)
            folder.begin(tomli_w.dumps({"format": FORMAT} | tables), run.kept)
            summary = run.solve(began)
            if checked.output.pictures:
                with terminal.status("Drawing"):
                    terminal.say(make_pictures(target)[1])
    terminal.results(summary, target)
    return summary
