"""The [adapt] table: refining a case's mesh where its velocity varies."""

import warnings
from typing import Any

from torch import Tensor

from torchfem_bq.case.schema import Case
from torchfem_bq.diagnostics.variation import velocity_variation
from torchfem_bq.exceptions import InputError, Notice
from torchfem_bq.flow.flow import Flow, State
from torchfem_bq.flow.size import require_memory
from torchfem_bq.mesh.mesh import Mesh
from torchfem_bq.mesh.partition import partitioned
from torchfem_bq.output.checkpoint import Checkpoint
from torchfem_bq.output.terminal import Terminal

_FINEST = 1 / 16  # of the smallest cell at the start. At a corner the velocity varies on any mesh, so there is a limit.


class Adaptation:
    """`flow` is on the newest mesh. `marks` are the cells bisected in each round, which a resumed run repeats."""

    def __init__(self, case: Case, flow: Flow, saved: Checkpoint | None, terminal: Terminal) -> None:
        self._table, self._steady, self._terminal = case.adapt, case.time is None, terminal
        if case.adapt and case.adapt.every and self._steady:
            raise InputError("adapt.every needs a [time] table")
        self._least = (case.adapt and case.adapt.min_size) or _FINEST * float(flow.mesh.whole.diameters.min())
        self.flow, self.marks = flow, list(saved.marks) if saved else []
        mesh = flow.mesh.whole
        for marked in self.marks:
            if len(marked) != len(mesh.cells) or not mesh.reference.simplex:
                raise InputError("the mesh that the run was adapted from has changed: use [initial] from")
            mesh = mesh.bisected(marked)
        if self.marks:
            self._move_to(mesh)

    def refined(self, state: State) -> State | None:
        """The state on a finer mesh, or None if no cell needs cutting."""
        if self._table is None:
            return None
        mesh = self.flow.mesh
        marked: Tensor = (velocity_variation(state) > self._table.variation) & (mesh.diameters > self._least)
        marked = mesh.part.cells.gathered(marked, everywhere=True) if mesh.part else marked
        if not marked.any():
            return None
        finer = mesh.whole.bisected(marked)
        try:
            with mesh.team.together():
                cells = mesh.team.in_memory(len(finer.cells), mesh.points.device)
                require_memory(finer.cell_type, cells, self.flow.method, steady=self._steady)
        except InputError as error:
            self._table = None
            warnings.warn(f"the mesh is refined no further: {error}", Notice, stacklevel=2)
            return None
        self._move_to(finer)
        self.marks.append(marked)
        self._terminal.say(f"Refined to {len(finer.cells):,} cells, {self.flow.unknowns:,} unknowns")
        fields: dict[str, Any] = state.gathered(everywhere=True)
        return self.flow.state(**fields, time=state.time)

    def _move_to(self, mesh: Mesh) -> None:
        team, like = self.flow.mesh.team, self.flow.mesh.points
        self.flow = Flow(
            partitioned(mesh, team, like.device, like.dtype), self.flow.fluid, self.flow.boundaries, self.flow.method
        )
