"""The `converge` command."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from torchfem_bq.base.exceptions import InputError, integer
from torchfem_bq.case.source import default_folder, find_case
from torchfem_bq.mesh.files.script import scripts_allowed
from torchfem_bq.output.terminal import Terminal
from torchfem_bq.parallel.launch import refuse_ranks
from torchfem_bq.runs.accuracy.rates import study
from torchfem_bq.runs.accuracy.resolution import Resolutions
from torchfem_bq.runs.accuracy.study import error_bars
from torchfem_bq.runs.job import Job


def converge(
    case: str | PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    levels: int = 3,
    time: bool = False,
    out: str | PathLike[str] | None = None,
    device: str = "cpu",
    quiet: bool = False,
    allow_scripts: bool = False,
) -> dict[str, Any]:
    """Run a case on finer and finer meshes, and return what `torchfem-bq converge --json` prints.

    Under "results", each number of the summary has its "value" on the finest mesh and the estimated "error" of that.
    A case with an `[exact]` table gets its true "errors" and their "rates" instead.

    Args:
        case: A case file, a shipped case's name, or a run folder.
        settings: Values for parameters and dotted keys, as `--set` gives them. None takes a key out.
        levels: The number of meshes. The first is the case's own, and each other halves the cells of the last.
        time: Halve the steps alone, and keep the mesh.
        out: The folder for the table, the chart and the runs. By default it is `runs/CASE-convergence`.
        device: Such as "cpu" or "cuda".
        quiet: Print no progress.
        allow_scripts: Whether to mesh a Gmsh script that the case names. It can run any command.

    Examples:
        >>> found = bq.converge("heated-cavity", {"ra": 1e3, "n": 3}, out="study", quiet=True)
        >>> nusselt = found["results"]["nusselt_hot"]
        >>> round(nusselt["value"], 4), nusselt["error"] < 1e-4
        (1.1178, True)
    """
    refuse_ranks("`converge`")
    count = integer("levels", levels, 2, 30)
    folder = default_folder(find_case(case), "convergence") if out is None else Path(out)
    terminal = Terminal(quiet)
    with terminal.notices(), scripts_allowed(allow_scripts):
        job = Job.of(case, settings, device)
        if job.case.adapt:
            raise InputError(f"{case}: a study of convergence needs uniform refinement: leave out [adapt]")
        if job.case.solver.accuracy:
            job = job.varied(Resolutions(job).first | {"solver.accuracy": None})
        if not job.case.exact.fields:
            return error_bars(job, count, time, folder, terminal)
        rates = study(job, count, time, terminal)
        rates.save(folder)
        return rates.as_dict()
