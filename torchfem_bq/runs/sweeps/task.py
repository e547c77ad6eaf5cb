"""What a worker does for one point of a sweep."""

import traceback
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

from torchfem_bq.base.exceptions import InputError, SolveError
from torchfem_bq.case.schema import load
from torchfem_bq.case.settings import starting_from
from torchfem_bq.output.folder import chosen_resolution
from torchfem_bq.runs.run import run_case
from torchfem_bq.runs.stability import analyse

LOG = "log.txt"
MODES = "stability"


def perform(
    job: str, case: str, settings: dict[str, Any], folder: str, device: str, start: str | None
) -> dict[str, Any]:
    """The `job` is "run", from the point in the folder `start` if there is one, or "analyse"."""
    try:
        with Path(folder, LOG).open("a", encoding="utf-8", buffering=1) as log, redirect_stderr(log):
            try:
                found = _run(case, settings, Path(folder), device, start) if job == "run" else _analyse(Path(folder))
            except Exception as error:
                expected = isinstance(error, InputError | SolveError | OSError | MemoryError)
                print(f"Error: {error}" if expected else traceback.format_exc(), file=log)
                raise
    except Exception as error:  # The sweep goes past any failure of one point.
        return {"status": "failed", "error": str(error) or repr(error), "is_input": isinstance(error, InputError)}
    return {"status": "finished"} | found


def _run(case: str, settings: dict[str, Any], folder: Path, device: str, start: str | None) -> dict[str, Any]:
    _, tables, checked = load(case, settings)
    if start:
        settings = settings | starting_from(Path(start), tables)
    # A steady solve has no state worth keeping until it is done, and a second one would end in other last digits.
    resume = bool(checked.time or checked.solver.accuracy)
    return {"summary": run_case(case, settings, out=folder, device=device, resume=resume, overwrite=not resume)}


def _analyse(folder: Path) -> dict[str, Any]:
    _, tables, case = load(folder, None)
    settings = starting_from(folder, tables) | {"initial.noise": None, "solver.accuracy": None}
    settings |= chosen_resolution(folder)
    # A pattern can shift along each periodic axis, which is a mode too. Those after it say if the pattern lasts.
    count = 3 if case.mesh.periodic else 1
    facts = analyse(folder, settings, None, count, folder / MODES)
    return {"eigenvalue": facts["eigenvalues"][0], "doubts": facts["notices"]}
