"""A case as it is to be run: its tables, the device and the ranks, and how it gets into a run folder."""

import re
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import tomli_w
import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, concerning
from torchfem_bq.base.text import printable
from torchfem_bq.case.advice import announce_changes
from torchfem_bq.case.meshing import mesh_files, with_mesh_in
from torchfem_bq.case.schema import FORMAT, Case, load, validate
from torchfem_bq.case.settings import override
from torchfem_bq.case.source import as_shipped_in
from torchfem_bq.output.checkpoint import Checkpoint
from torchfem_bq.output.folder import CASE, CHECKPOINT, MESH, TABLES, Kept, RunFolder
from torchfem_bq.output.migration import DEFAULTS
from torchfem_bq.output.paths import PathFile
from torchfem_bq.output.terminal import Terminal
from torchfem_bq.parallel.communicator import Communicator
from torchfem_bq.parallel.launch import join, own_device
from torchfem_bq.runs.resuming import Course
from torchfem_bq.runs.steady import SteadyRun
from torchfem_bq.runs.transient import TransientRun


@dataclass(frozen=True)
class Job:
    """`name` is what the user has called the case. `defaults` is the number of the release whose defaults it has."""

    name: str
    tables: dict[str, Any]
    case: Case
    defaults: int
    device: str
    communicator: Communicator

    @classmethod
    def of(
        cls, source: str | PathLike[str], settings: Mapping[str, Any] | None, device: str, defaults: int = DEFAULTS
    ) -> "Job":
        _, tables, case = load(as_shipped_in(defaults, source), settings, defaults=defaults)
        with concerning(str(source)):
            communicator = join(own_device(device, getattr(torch, case.solver.precision)))
        return cls(str(source), tables, case, defaults, device, communicator)

    def varied(self, settings: Mapping[str, Any]) -> "Job":
        tables = deepcopy(self.tables)
        with concerning(self.name):
            override(tables, settings)
            return replace(self, tables=tables, case=validate(tables))

    def prepare(
        self, folder: RunFolder, terminal: Terminal, resume: bool, marks: Sequence[Tensor] = ()
    ) -> SteadyRun | TransientRun:
        """Make all the checks, and write nothing. A new run's mesh is first bisected at the `marks`."""
        with concerning(self.name), terminal.status("Setting up"):
            kind = TransientRun if self.case.time else SteadyRun
            saved = self._saved(folder.path) if resume else None
            course = Course.of(self.case, self.defaults, saved)
            return kind(self.case, self.device, folder, terminal, saved, course, saved.marks if saved else marks)

    def store(self, folder: RunFolder, kept: Kept | None, *, keeps_levels: bool = False) -> None:
        """Put the case and its files into the folder, in the place of all that is not `kept` of an earlier run."""
        communicator = self.communicator
        tables = deepcopy(self.tables)
        files = mesh_files(self.case.mesh)
        sheets = {Path(f"{name}.csv"): Path(each.file) for name, each in (self.case.table or {}).items()}
        for name, table in tables.get("table", {}).items():
            table["file"] = f"{TABLES}/{name}.csv"
        if (
            folder.within
            and (source := self.case.initial.source)
            and Path(source).parent == folder.path.resolve().parent
        ):
            tables["initial"]["from"] = f"../{Path(source).name}"  # Levels are moved together.
        resolved = tomli_w.dumps({"format": FORMAT} | with_mesh_in(MESH, tables, files))
        if line := next((line for line in resolved.split("\n") if re.search(r"[\ud800-\udfff]", line)), None):
            raise InputError(f"the case has bytes that are not UTF-8, so it cannot be stored: {printable(line)}")
        if kept and self.case.time and communicator.is_root:
            announce_changes(folder.path / CASE, resolved, sheets)
        communicator.on_root(folder.keep_copies, MESH, files)
        communicator.on_root(folder.keep_copies, TABLES, sheets)
        communicator.on_root(folder.begin, resolved, kept)
        if not keeps_levels:
            communicator.on_root(folder.remove_levels)
        if not self.case.output.tracers:
            communicator.on_root(PathFile(folder.path).remove)

    def _saved(self, folder: Path) -> Checkpoint | None:
        communicator = self.communicator
        (exists,) = communicator.any(communicator.is_root and (folder / CHECKPOINT).exists())
        with communicator.shared_errors():
            return Checkpoint.read(folder) if exists else None
