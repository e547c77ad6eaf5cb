"""The [adapt] table: refining a case's mesh where its velocity varies."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, notice
from torchfem_bq.case.schema import Case
from torchfem_bq.diagnostics.variation import velocity_variation
from torchfem_bq.flow.discretisations.size import require_memory
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.start import initial_solution
from torchfem_bq.mesh.bisection import bisected
from torchfem_bq.mesh.partition import partitioned
from torchfem_bq.mesh.triangulation import Triangulation
from torchfem_bq.output.terminal import Terminal

_FINEST = 1 / 16  # of the smallest cell at the start. At a corner the velocity varies on any mesh, so there is a limit.


class Adaptation:
    """`model` is on the newest mesh. `marks` are the cells bisected in each round, which a resumed run repeats."""

    def __init__(self, case: Case, model: Model, marks: Sequence[Tensor], terminal: Terminal) -> None:
        self._table = case.adapt
        self._steady = case.time is None
        self._terminal = terminal
        if case.adapt and case.adapt.every and self._steady:
            raise InputError("adapt.every needs a [time] table")
        mesh = model.mesh.global_mesh
        min_size = case.adapt.min_size if case.adapt else None
        self._least = min_size or _FINEST * float(mesh.diameters.min())
        self.model = model
        self.marks = list(marks)
        for marked in self.marks:
            if len(marked) != len(mesh.cells) or not mesh.reference.simplex:
                raise InputError("the mesh that the run was adapted from has changed: use [initial] from")
            mesh = bisected(mesh, marked)
        if self.marks:
            self._move_to(mesh)

    def refined(self, state: Solution) -> Solution | None:
        """The state on a finer mesh, or None if no cell needs cutting."""
        if self._table is None:
            return None
        mesh = self.model.mesh
        # Halving often gives cells of just the least size, which rounding must not tell apart.
        is_large = mesh.diameters > self._least * (1 + torch.finfo(mesh.points.dtype).eps ** 0.5)
        marked: Tensor = (velocity_variation(state) > self._table.variation) & is_large
        marked = mesh.part.cells.gathered(marked, everywhere=True) if mesh.part else marked
        if not marked.any():
            return None
        finer = bisected(mesh.global_mesh, marked)
        try:
            with mesh.communicator.shared_errors():
                cells = mesh.communicator.in_memory(len(finer.cells), mesh.points.device)
                require_memory(
                    finer.cell_type, cells, self.model.method, steady=self._steady, device=finer.points.device
                )
        except InputError as error:
            self._table = None
            notice(f"the mesh is refined no further: {error}")
            return None
        self._move_to(finer)
        self.marks.append(marked)
        self._terminal.say(f"Refined to {len(finer.cells):,} cells, {self.model.unknowns:,} unknowns")
        return initial_solution(self.model, state.gathered(everywhere=True), time=state.time)

    def _move_to(self, mesh: Triangulation) -> None:
        communicator = self.model.mesh.communicator
        like = self.model.mesh.points
        self.model = self.model.on(partitioned(mesh, communicator, like.device, like.dtype))
