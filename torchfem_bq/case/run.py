"""Running a case into a run folder."""

import time
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import tomli_w

from torchfem_bq.case.schema import FORMAT, load
from torchfem_bq.case.steady import SteadyRun
from torchfem_bq.case.transient import TransientRun
from torchfem_bq.exceptions import InputError, concerning
from torchfem_bq.output.folder import CASE, SUMMARY, RunFolder
from torchfem_bq.output.pictures import make_pictures
from torchfem_bq.output.terminal import Terminal


def run_case(
    case: str | PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    out: str | PathLike[str] | None = None,
    device: str = "cpu",
    overwrite: bool = False,
    quiet: bool = False,
) -> dict[str, Any]:
    """Do what `torchfem-bq run` does, and return the contents of summary.json.

    `case` is a path or a shipped case's name. `settings` maps parameters and dotted keys to values, as `--set` does.
    """
    began, terminal = time.perf_counter(), Terminal(quiet)
    path, tables, checked = load(case, settings)
    folder = RunFolder(Path("runs", path.stem) if out is None else Path(out), overwrite=overwrite)
    if (folder.path / CASE).resolve() == path.resolve() and not (folder.path / SUMMARY).exists():
        raise InputError(f"the run would overwrite its own case file {path}: choose another folder with --out")
    with concerning(str(case)), terminal.notices(), terminal.status("Setting up"):
        run = (TransientRun if checked.time else SteadyRun)(checked, device, folder, terminal)
    folder.begin(tomli_w.dumps({"format": FORMAT} | tables))
    summary = run.solve(began)
    if checked.output.pictures:
        with terminal.status("Drawing"):
            terminal.say(make_pictures(folder.path)[1])
    terminal.results(summary, folder.path)
    return summary
