"""Running a sweep into its folder."""

import queue
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import replace
from os import PathLike
from pathlib import Path
from threading import Event, Lock
from typing import Any

from torchfem_bq.base.exceptions import InputError, integer, notice
from torchfem_bq.case.source import as_shipped_in, default_folder, find_case
from torchfem_bq.mesh.files.script import scripts_allowed
from torchfem_bq.output.checkpoint import defaults_of
from torchfem_bq.output.lock import FolderLock
from torchfem_bq.output.migration import DEFAULTS
from torchfem_bq.output.terminal import Terminal
from torchfem_bq.parallel.launch import refuse_ranks
from torchfem_bq.runs.interrupts import stopping
from torchfem_bq.runs.sweeps.chart import draw_chart, result_of
from torchfem_bq.runs.sweeps.points import Point, SweepPlan, begin, resumed
from torchfem_bq.runs.sweeps.table import TABLE, Row, row_of, write_table
from torchfem_bq.runs.sweeps.workers import Worker


def sweep(
    case: str | PathLike[str],
    over: Mapping[str, Iterable[Any]],
    settings: Mapping[str, Any] | None = None,
    *,
    out: str | PathLike[str] | None = None,
    jobs: int = 1,
    follow: bool = False,
    stability: bool = False,
    device: str = "cpu",
    overwrite: bool = False,
    quiet: bool = False,
    allow_scripts: bool = False,
) -> list[dict[str, Any]]:
    """Do what `torchfem-bq sweep` does, and return the row of sweep.csv for each point that was asked for.

    Called again, it goes on where it stopped. A point that fails has the "status" "failed" and an "error", and the
    others go on.

    Args:
        case: A case file, or a shipped case's name.
        over: The values of each parameter or dotted key. Several keys give all their combinations.
        settings: Values for other keys, as in `run_case`.
        out: The folder. By default it is `runs/CASE-sweep`.
        jobs: The number of points that run side by side, with one thread each. A single job takes all threads.
        follow: Start each point from the last one that finished, along the first key.
        stability: Add the leading eigenvalue of the steady state that is nearest to each point's last state.
        device: Such as "cpu" or "cuda".
        overwrite: Start anew, in the place of a sweep that the folder holds.
        quiet: Print no progress. The points' notices and failures are then warnings.
        allow_scripts: Whether to mesh a Gmsh script that the case names. It can run any command.

    Examples:
        >>> settings = {"n": 8, "output.pictures": False}
        >>> rows = bq.sweep("heated-cavity", {"ra": [1e3, 1e4]}, settings, out="cavities", quiet=True)
        >>> [round(row["nusselt_hot"], 2) for row in rows]
        [1.12, 2.24]
    """
    refuse_ranks("a sweep")
    jobs = integer("jobs", jobs, 1)
    path = find_case(case)
    folder = default_folder(path, "sweep") if out is None else Path(out)
    terminal = Terminal(quiet)
    with (
        stopping(patient=False),
        terminal.notices(),
        scripts_allowed(allow_scripts),
        closing(FolderLock(folder)) as lock,
    ):
        if not overwrite:
            case = as_shipped_in(min(map(defaults_of, folder.glob("*/")), default=DEFAULTS), case)
        plan = SweepPlan(case, over, settings or {}, follow)
        lock.acquire()
        running = _Sweep(plan, folder, terminal, resumed(plan, folder, overwrite), stability)
        fits = running.run({"case": str(case), "device": device}, jobs)
    points = [running.points[point.name] for point in plan.points]
    if len(running.refused) == len(points):
        raise InputError(points[0].error)
    for point in points:
        texts = [*point.summary.get("notices", ()), *point.doubts]
        if quiet and point.error:
            texts.append(f"it has failed: {point.error}")
        for text in dict.fromkeys(texts):
            terminal.say(f"Notice: {point.name}: {text}")
            if quiet:
                notice(f"{point.name}: {text}")
    for line in (*fits, f"The table and the plot are in {folder}"):
        terminal.say(line)
    return [row_of(point, plan.keys) for point in points]


class _Sweep:
    """Each branch has a thread, which waits for a worker. `refused` names the points whose input was bad."""

    def __init__(
        self, plan: SweepPlan, folder: Path, terminal: Terminal, points: dict[str, Point], stability: bool
    ) -> None:
        self.points = points
        self.refused = {name for name, point in points.items() if point.tables is None}
        self._plan = plan
        self._folder = folder
        self._terminal = terminal
        self._stability = stability
        self._idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        self._writing = Lock()

    def run(self, task: dict[str, Any], jobs: int) -> list[str]:
        """Returns the fits in words."""
        workers = [Worker(one_thread=jobs > 1) for _ in range(min(jobs, len(self._plan.branches)))]
        for worker in workers:
            self._idle.put(worker)
        write_table(self._rows(), self._folder / TABLE)
        with stopping(patient=True) as interrupted, ThreadPoolExecutor(len(workers)) as pool:
            try:
                branches = [pool.submit(self._branch, each, task, interrupted) for each in self._plan.branches.values()]
                while wait(branches, timeout=0.2).not_done:
                    for worker in workers if interrupted.is_set() else ():
                        worker.stop()
            finally:
                was_interrupted = interrupted.is_set()
                interrupted.set()
                for worker in workers:
                    worker.close()
        for branch in branches:
            branch.result()
        fits = draw_chart(self._rows(), self._plan.keys, self._folder)
        if was_interrupted:
            self._terminal.say("Interrupted. Run the same command again, without --overwrite, to go on")
            raise KeyboardInterrupt
        return fits

    def _branch(self, names: list[str], task: dict[str, Any], interrupted: Event) -> None:
        start = None
        worker = self._idle.get()
        try:
            for name in (name for name in names if not interrupted.is_set()):
                self._solve(self.points[name], worker, task | {"start": start})
                start = str(self._folder / name) if self.points[name].has_run else start
        finally:
            self._idle.put(worker)

    def _solve(self, point: Point, worker: Worker, task: dict[str, Any]) -> None:
        task = task | {"settings": self._plan.settings_of(point), "folder": str(self._folder / point.name)}
        if point.tables and not point.has_run:
            self._terminal.say(f"{point.name}: running")
            point = replace(point, status="pending", error="")
            begin(point, self._folder)
            point = self._record(point, worker(task | {"job": "run"}))
        if point.has_run and self._stability and point.eigenvalue is None:
            point = self._record(point, worker(task | {"job": "analyse"}))
        elif point.has_run and point.status != "finished":
            point = self._record(point, {"status": "finished"})
        self._terminal.say(f"{point.name}: {_outcome(row_of(point, ()))}")

    def _record(self, point: Point, answer: dict[str, Any]) -> Point:
        if answer.pop("is_input", False) and not point.has_run:
            self.refused.add(point.name)
        point = replace(replace(point, error=""), **answer)
        with self._writing:
            point.save(self._folder)
            self.points[point.name] = point
            write_table(self._rows(), self._folder / TABLE)
        return point

    def _rows(self) -> list[Row]:
        return [row_of(point, self._plan.keys) for point in self.points.values()]


def _outcome(row: Row) -> str:
    parts = [row["status"], row["error"]]
    if result := result_of(row):
        error = f" +- {result.error:.2g}" if result.error else ""
        parts.append(f"{result.name} {result.value:.6g}{error}")
    if "eigenvalue_real" in row:
        parts.append(f"eigenvalue {row['eigenvalue_real']:.6g} {row['eigenvalue_imag']:+.6g}i")
    return ", ".join(filter(None, parts))
