"""Following the branches of a case into a folder."""

import json
import warnings
from collections.abc import Mapping
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any

from torchfem_bq.base.context import set_to
from torchfem_bq.base.exceptions import InputError, Notice, concerning, integer, notice, unknown
from torchfem_bq.case.advice import announce_fixed_mesh
from torchfem_bq.case.build import build_model, build_state
from torchfem_bq.case.schema import Case, load, number_at
from torchfem_bq.case.source import default_folder, find_case
from torchfem_bq.diagnostics.norms import rms_velocity
from torchfem_bq.expressions.coefficient import TRACING
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.timescales import diffusion_speed
from torchfem_bq.mesh.files.script import scripts_allowed
from torchfem_bq.output.checkpoint import write
from torchfem_bq.output.folder import strict
from torchfem_bq.output.lock import FolderLock
from torchfem_bq.output.terminal import Terminal
from torchfem_bq.parallel.launch import refuse_ranks
from torchfem_bq.runs.branches.chart import draw_chart, main_result, varies
from torchfem_bq.runs.branches.record import CHART, STATES, TABLE, Record, clear, resumed
from torchfem_bq.runs.interrupts import stopping
from torchfem_bq.runs.report import Report, numbers
from torchfem_bq.runs.sweeps.points import digested
from torchfem_bq.runs.sweeps.table import Row, write_table
from torchfem_bq.solvers.branches.continuation import Continuation, Station, ending, is_cut_short
from torchfem_bq.solvers.branches.family import Family
from torchfem_bq.solvers.branches.interval import Interval

_AT_REST = 1e-3  # of the speed of diffusion


def branch(
    case: str | PathLike[str],
    over: str,
    to: float,
    settings: Mapping[str, Any] | None = None,
    *,
    back_to: float | None = None,
    steps: int = 20,
    switch: bool = False,
    plot: str | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    allow_scripts: bool = False,
) -> dict[str, Any]:
    """Do what `torchfem-bq branch` does, and return the contents of branch.json.

    Called again, it goes on where it stopped. A notice says if a branch could not be followed to its end.

    Args:
        case: A case file, a shipped case's name, or a run folder.
        over: A parameter, or a dotted key. The branch starts at the value that it has in the case.
        to: The value to go to.
        settings: Values for parameters and dotted keys, as in `run_case`.
        back_to: A branch that turns back ends at this value. By default it is the one that it started at.
        steps: The least number of steps from the start to `to`.
        switch: Whether to follow also the branches that cross the first, to both sides.
        plot: The column of branch.csv that the diagram shows.
        out: The folder. By default it is `runs/CASE-branch`.
        overwrite: Start anew, in the place of a branch that the folder holds.
        quiet: Print no progress. Notices are then warnings.
        allow_scripts: Whether to mesh a Gmsh script that the case names. It can run any command.

    Examples:
        >>> facts = bq.branch("onset", "ra", 1600, {"ra": 1800, "n": 3}, steps=1, out="layer", quiet=True)
        >>> [(point["kind"], round(point["value"], -1)) for point in facts["points"]]
        [('branch', 1710.0)]
    """
    refuse_ranks("a branch")
    steps = integer("steps", steps, 1, 1000)
    path = find_case(case)
    folder = default_folder(path, "branch") if out is None else Path(out)
    terminal = Terminal(quiet)
    with (
        stopping(patient=False),
        terminal.notices(),
        scripts_allowed(allow_scripts),
        set_to(TRACING, False),
        closing(FolderLock(folder)) as lock,
    ):
        file, tables, checked = load(case, settings)
        with concerning(str(case)), concerning("--over"):
            interval = Interval.checked(number_at(tables, over), to, back_to)
        announce_fixed_mesh(checked, file)
        options = {"--over": over, "--to": interval.last, "--back-to": interval.back, "--steps": steps}
        request = json.loads(json.dumps({"options": options, "case": digested(tables, checked, {})}))
        run = _Run(case, settings or {}, over, folder, terminal, Record(request))
        with concerning(str(case)):
            model = build_model(checked, "cpu")
        terminal.describe(checked.title, model)
        if folder.exists():
            lock.acquire()
        if earlier := None if overwrite else resumed(folder, request):
            run.record, saved = earlier
            terminal.noticed[:] = dict.fromkeys([*run.record.notices, *terminal.noticed])
            terminal.say(f"Resuming after point {len(run.record.rows)}")
            family = Family(run.model_at, interval, saved.state(model))
            continuation = Continuation.restored(family, steps, run.record.snapshot)
            _check_column(plot, run.record.rows[0])
        else:
            with concerning(str(case)), terminal.status("Finding the first state"):
                start = build_state(checked.undisturbed(), model)
                Report(checked, start)
                continuation, first = Continuation.begin(run.model_at, interval, steps, start)
            _check_column(plot, run.row(first))
            lock.acquire()
            clear(folder)
            run.keep([first], continuation)
        run.follow(continuation, switch, plot)
    for text in terminal.noticed if quiet else ():
        notice(text)
    return run.record.facts()


class _Run:
    def __init__(
        self,
        case: str | PathLike[str],
        settings: Mapping[str, Any],
        key: str,
        folder: Path,
        terminal: Terminal,
        record: Record,
    ) -> None:
        self.record = record
        self._case = case
        self._settings = settings
        self._key = key
        self._folder = folder
        self._terminal = terminal

    def model_at(self, value: float) -> Model:
        return build_model(self._case_at(value), "cpu")

    def follow(self, continuation: Continuation, switch: bool, column: str | None) -> None:
        with stopping(patient=True) as interrupted:
            while not (continuation.is_finished(switch) or interrupted.is_set()):
                self.keep(continuation.advance(), continuation)
        record = self.record
        result = main_result(record.rows, record.moves)
        if continuation.ends and not (varies(record.rows, result) or varies(record.rows, "eigenvalue_real")):
            notice(f"{self._key} changes neither {result} nor the leading eigenvalue: check that the case uses it")
        record.notices = list(self._terminal.noticed)
        self._write_results()
        draw_chart(record.rows, self._key, column or result, self._folder / CHART)
        if not continuation.is_finished(switch):
            self._terminal.say("Interrupted. Run the same command again, without --overwrite, to go on")
            raise KeyboardInterrupt
        for end in continuation.ends:
            self._terminal.say(f"B{ending(end)[1:]}")
        self._terminal.say(f"The table, the diagram and the states are in {self._folder}")

    def keep(self, stations: list[Station], continuation: Continuation) -> None:
        """The record comes after the states that it lists, and before the files that follow from it."""
        record = self.record
        (self._folder / STATES).mkdir(exist_ok=True)
        for station in stations:
            row = self.row(station)
            write(self._folder / row["state"], station.state)
            record.rows.append(row)
            record.moves |= _moves(station.state)
            self._terminal.say(self._line(station))
        for end in filter(is_cut_short, continuation.ends):
            notice(ending(end))
        record.notices = list(self._terminal.noticed)
        record.snapshot = continuation.snapshot()
        record.save(self._folder, continuation.family.anchor)
        self._write_results()

    def row(self, station: Station) -> Row:
        with warnings.catch_warnings(action="ignore", category=Notice):  # The first state has given them.
            summary = Report(self._case_at(station.value), station.state).summary(station.state, {})
        own = {
            "value": station.value,
            "branch": station.branch,
            "kind": station.kind or "",
            "frequency": station.frequency if station.kind else None,
            "stable": not station.growing,
            "growing": station.growing,
            "eigenvalue_real": station.eigenvalue.real,
            "eigenvalue_imag": station.eigenvalue.imag,
        }
        return own | dict(numbers(strict(summary))) | {"state": f"{STATES}/{len(self.record.rows) + 1:04}.npz"}

    def _write_results(self) -> None:
        """The table calls the value by its key, unless that is the name of another column."""
        rows = self.record.rows
        name = "value" if self._key in rows[0] else self._key
        write_table(
            [{name if key == "value" else key: cell for key, cell in row.items()} for row in rows], self._folder / TABLE
        )
        self.record.write_facts(self._folder)

    def _line(self, station: Station) -> str:
        status = f"unstable, {station.growing} growing" if station.growing else "stable"
        kinds = {"fold": "fold", "branch": "branch point", "hopf": f"Hopf point, frequency {station.frequency:.6g}"}
        eigenvalue = f"eigenvalue {station.eigenvalue.real:+.3e} {station.eigenvalue.imag:+.3e}i"
        place = f"{len(self.record.rows):4}  {self._key} = {station.value:<14.8g}"
        return f"{place}{eigenvalue}  {kinds.get(station.kind or '', status)}"

    def _case_at(self, value: float) -> Case:
        return load(self._case, {**self._settings, self._key: value})[2]


def _moves(state: Solution) -> bool:
    return bool(rms_velocity(state) > _AT_REST * diffusion_speed(state))


def _check_column(column: str | None, row: Row) -> None:
    known = [name for name, cell in row.items() if type(cell) is float]
    if column is not None and column not in known:
        raise InputError(f"--plot: {unknown('column', column, known)}")
