"""A run folder, read back: its case, its numbers, and its state at each stored time."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from torchfem_bq.base.devices import usable_device
from torchfem_bq.base.exceptions import InputError, Notice, concerning, notice
from torchfem_bq.case.build import build_model
from torchfem_bq.case.schema import TimeTable, load
from torchfem_bq.diagnostics.nusselt import nusselt
from torchfem_bq.diagnostics.walls import Walls
from torchfem_bq.expressions.coefficient import AXES
from torchfem_bq.fem.function import Function
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.mesh.files.script import scripts_allowed
from torchfem_bq.output.checkpoint import Checkpoint, defaults_of
from torchfem_bq.output.folder import (
    CASE,
    CHECKPOINT,
    FIELDS,
    SERIES,
    chosen_resolution,
    field_files,
    read_history,
    read_summary,
)
from torchfem_bq.output.frames import Frame
from torchfem_bq.output.terminal import Terminal
from torchfem_bq.parallel.launch import refuse_ranks
from torchfem_bq.runs.adaptation import Adaptation
from torchfem_bq.runs.resuming import Course
from torchfem_bq.runs.sweeps.points import RECORD
from torchfem_bq.solvers.checks.audit import Audit
from torchfem_bq.solvers.checks.significance import origin_of, significant
from torchfem_bq.solvers.levels import has_total_pressure
from torchfem_bq.solvers.recovery import recovered, recovered_steady
from torchfem_bq.solvers.transient.control.settling import stabilised_since
from torchfem_bq.solvers.transient.snapshots import renumbered, restricted

_AGREEMENT = 0.01  # between a recovered flow or force and the history's
_CANCELLED = 1e-3  # of the sum of the nodes' magnitudes: the least that a total counts as, if it cancels by symmetry


class Archive:
    """The folder as it is now. Only its field files are read later, and nothing is written."""

    def __init__(self, folder: Path, device: str, allow_scripts: bool) -> None:
        _check_is_run(folder)
        self.folder = folder = folder.resolve()
        self._allow_scripts = allow_scripts
        with scripts_allowed(allow_scripts):
            self.case = load(folder / CASE, chosen_resolution(folder))[2]
        self._device = usable_device(device, getattr(torch, self.case.solver.precision))
        # A run that goes on writes these in the opposite order. So each time that is found has its row of history.
        self.summary = read_summary(folder)
        self._saved = Checkpoint.read(folder) if (folder / CHECKPOINT).is_file() else None
        self._defaults = defaults_of(folder)
        self._files = {time: (file, _stamp(file)) for time, file in field_files(folder) if file.is_file()}
        self.history = read_history(folder)
        if self._saved and not self._saved.transient and (self.summary or {}).get("status") != "finished":
            self._saved = None  # It is the first guess of a steady solve that has not converged.
        self._marks = self._saved.marks if self._saved else []
        self.times = sorted({*self._files, *([self._saved.time] if self._saved else [])})
        self._earlier: Model | None = None  # on the last of the coarser meshes that was asked for

    @cached_property
    def model(self) -> Model:
        """The model on the run's newest mesh."""
        with self._building():
            model = Adaptation(self.case, self._first_model, self._marks, Terminal(quiet=True)).model
            if self.case.adapt and self._files and not self._is_saved(self.times[-1]):
                mesh = self._frame(max(self._files)).adapted(model.mesh)
                model = model if mesh is model.mesh else model.on(mesh)
        return model

    @property
    def has_mesh(self) -> bool:
        """Whether its mesh can be made again. The first release kept no copy of a mesh file."""
        return not self.case.mesh.file or Path(self.case.mesh.file).exists()

    def fields(self, time: float) -> dict[str, Function]:
        """Those at one of the `times`, on the mesh that the run had then."""
        if self.has_mesh or not self._saved:
            return dict(self._bare(time).fields)
        if time == self._saved.time:
            return self._saved_fields
        return self._read(self._frame(time), self._saved_fields)

    def solution(self, time: float) -> Solution:
        """The same with all that the run's results were taken from, as far as it can be had."""
        state = self._bare(time)
        if self._changed_at is not None and time <= self._changed_at:
            notice(
                f"the case in {self.folder} was changed after t = {time:g}. The fields are the run's, but results such "
                "as heat flows now take the new coefficients: the history has those of that time"
            )
        if self._saved and len(state.model.plates) and self._saved.tree["format"] < 3:
            notice(
                f"{self.folder} is from a release in which the pressure and the scalars were continuous across thin "
                "plates. So the forces on a plate, and on the boundaries that it touches, differ from the run's"
            )
        if self.case.time is None:
            return recovered_steady(state)
        state = replace(state, stabilised=stabilised_since(self._snapshot) < time)
        if self._is_saved(time):
            return self._with_snapshot(state)
        times = self.history.get("time", [])
        return self._recovered(state, times.index(time)) if time in times else state  # A start has no reactions.

    @cached_property
    def _first_model(self) -> Model:
        refuse_ranks("the state of a stored run")
        if not self.has_mesh:
            raise InputError(
                f"the flow of {self.folder} needs the names in its mesh file {self.case.mesh.file}, which is gone: "
                f"put it back, or give its place as mesh.file in {CASE}"
            )
        with concerning(str(self.folder / CASE)):
            return build_model(self.case, str(self._device))

    @contextmanager
    def _building(self) -> Iterator[None]:
        """The run has given the notices about its input, and its summary lists them."""
        with scripts_allowed(self._allow_scripts), warnings.catch_warnings(action="ignore", category=Notice):
            yield

    @cached_property
    def _saved_fields(self) -> dict[str, Function]:
        assert self._saved is not None
        return self._saved.fields(self._device)

    @property
    def _snapshot(self) -> dict[str, Any]:
        return (self._saved and self._saved.tree["simulation"]) or {}

    @cached_property
    def _changed_at(self) -> float | None:
        """The last time at which the run had other coefficients than its case has now."""
        endless = self.case.model_copy(update={"time": TimeTable.model_construct(end=math.inf)})
        return Course.of(endless, self._defaults, self._saved).since

    def _is_saved(self, time: float) -> bool:
        """Whether the checkpoint has that state. One just after a refinement has it only carried to the new mesh."""
        if self._saved is None or time != self._saved.time:
            return False
        return not self._saved.transient or bool(self._snapshot["reactions"]) or time not in self._files

    def _bare(self, time: float) -> Solution:
        """The fields alone."""
        if self._is_saved(time):
            assert self._saved is not None
            model = self._model_with(len(self._saved.tree["mesh"]["cells"]), None)
            fields = dict(self._saved.state(model).fields)
            if has_total_pressure(model):
                pressure = self._saved.tree["fields"]["pressure"]["coefficients"]
                fields["pressure"] = Function(model.momentum.space, pressure.to(model.mesh.points))
            return Solution(model, time, {name: fields[name] for name in model.fields})
        frame = self._frame(time)
        model = self._model_with(frame.cell_count, frame)
        like = {name: each.function(each.one.expand(each.components, -1)) for name, each in model.fields.items()}
        if has_total_pressure(model):
            like["pressure"] = Function(model.momentum.space, model.momentum.one)
        return Solution(model, time, self._read(frame, like))

    def _model_with(self, cells: int, frame: Frame | None) -> Model:
        """The model on the mesh of a frame or of the checkpoint, which has that many cells."""
        if cells >= len(self.model.mesh.cells):
            return self.model
        first = self._first_model
        with self._building():
            if frame is None:
                return Adaptation(self.case, first, self._marks, Terminal(quiet=True)).model
            if self._earlier is None or len(self._earlier.mesh.cells) != cells:
                self._earlier = first.on(frame.adapted(first.mesh))
        return self._earlier

    def _frame(self, time: float) -> Frame:
        file, stamp = self._files[time]
        if not file.is_file() or _stamp(file) != stamp:
            raise InputError(f"{file} has changed since the run was opened, as by --resume: open the run again")
        return Frame.read(file)

    def _read(self, frame: Frame, like: dict[str, Function]) -> dict[str, Function]:
        if not frame.is_on(like["velocity"].space.mesh):
            raise InputError(f"{frame.path} is not on the mesh of {self.folder / CASE}: that has changed, or is gone")
        if averaged := [name for name, each in like.items() if frame.is_averaged(name, each)]:
            notice(
                f"the field files in {self.folder} have the discontinuous {' and '.join(averaged)} averaged between "
                "cells, as earlier releases wrote them. So fields and results are approximate before the last time"
            )
        return {name: frame.field(name, each) for name, each in like.items()}

    def _with_snapshot(self, state: Solution) -> Solution:
        """The checkpoint's state with the reactions and the budgets of its step."""
        assert self._saved is not None
        model = state.model
        wanted = {key: self._snapshot.get(key) for key in ("reactions", "heating", "audit")}
        snapshot = restricted(renumbered(wanted, self._saved.sources(model)), model)
        state = replace(state, reactions=snapshot["reactions"], heating=(snapshot["heating"] or {}).get("temperature"))
        if not snapshot["audit"]:
            return state
        audit = Audit()
        audit.begin(state)
        audit.restore(snapshot["audit"])
        return replace(state, budget=audit.budget)

    def _recovered(self, state: Solution, row: int) -> Solution:
        """A field file's state with the reactions of the step in that `row` of the history."""
        schedule = self.case.time
        assert schedule is not None
        past = [0.0, *self.history["time"][:row]][::-1][:2]
        is_explicit = schedule.scheme == "explicit" or bool(self._snapshot.get("explicit"))
        size = state.velocity.space.size
        exterior = {name: each for name, each in self._snapshot.get("exterior", {}).items() if each.shape[1] == size}
        # An adaptive step that ends on a jump in the data has taken the data from before it.
        is_adaptive = schedule.step is None or schedule.cfl or schedule.tolerance
        before = replace(state, time=state.time - 16 * math.ulp(schedule.end)) if is_adaptive else state
        state = replace(recovered(before, past, is_explicit, restricted(exterior, state.model)), time=state.time)
        recorded = {name: column[row] for name, column in self.history.items()}
        if gap := next(self._gaps(state, recorded), None):
            notice(
                f"at t = {state.time:g} the stored fields give {gap}. Flows and forces at walls are computed anew from "
                "a field file, and differ from the run's by the error of its time step"
            )
        return state

    def _gaps(self, state: Solution, recorded: dict[str, float]) -> Iterator[str]:
        """The flows and forces that differ from the `recorded` ones, against the largest of their kind."""
        for field in significant(state, origin_of(state)):
            found = {name: value for name, value in self._at_walls(state, field).items() if name in recorded}
            largest = max((abs(recorded[name]) for name in found), default=0.0)
            units = state.model.units
            unit = {"velocity": units.density, "temperature": units.heat_capacity}.get(field, 1.0)
            gross = unit * float(state.reactions[field].abs().sum())
            for name, value in found.items():
                scale = largest if name.startswith("nusselt") else max(largest, _CANCELLED * gross)
                if abs(value - recorded[name]) > _AGREEMENT * scale:
                    yield f"{name} = {value:.4g}, where the history has {recorded[name]:.4g}"

    def _at_walls(self, state: Solution, field: str) -> dict[str, float]:
        """What a field's reaction gives, by the names of the history's columns."""
        model = state.model
        walls = model.cached(Walls)
        followed = list(self.case.output.boundaries)
        if field == "velocity":
            forces = walls.forces(state, followed).items()
            return {f"force_{name}_{axis}": float(part) for name, force in forces for axis, part in zip(AXES, force)}
        if field == "temperature" and (plates := self.case.output.nusselt):
            return {f"nusselt_{place}": float(nusselt(state, *plates, place)) for place in ("hot", "cold")}
        names = list(dict.fromkeys([*followed, *model.sides]))
        if field == "temperature":
            return {f"heat_flow_{name}": float(flow) for name, flow in walls.heat_flows(state, names).items()}
        return {f"scalar_flow_{field}_{name}": float(flow) for name, flow in walls.flows(state, field, names).items()}


def _check_is_run(folder: Path) -> None:
    if not folder.is_dir():
        cause = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {cause}: give the folder of a run, which has {CASE} and {SERIES}")
    if (folder / CASE).is_file() and any((folder / name).exists() for name in (FIELDS, SERIES, CHECKPOINT)):
        return
    if point := min(folder.glob(f"*/{RECORD}"), default=None):
        raise InputError(f"{folder} holds a sweep: give the folder of one of its points, such as {point.parent}")
    lacking = f"no {FIELDS} and no checkpoint" if (folder / CASE).is_file() else f"no {CASE}"
    raise InputError(f"{folder} is not the folder of a run: it has {lacking}")


def _stamp(file: Path) -> tuple[int, int]:
    status = file.stat()
    return status.st_size, status.st_mtime_ns
