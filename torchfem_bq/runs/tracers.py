"""`output.tracers`: the particles of a run in time, in its checkpoints and in the file of their paths."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, concerning, notice
from torchfem_bq.case.schema import Case
from torchfem_bq.diagnostics.particles import Advection, Particles
from torchfem_bq.flow.solution import Solution
from torchfem_bq.output.checkpoint import Checkpoint
from torchfem_bq.output.paths import PathFile
from torchfem_bq.solvers.transient.integrator import Integrator

_SAVED = ("cells", "reference", "exit_times")


def check_tracers(case: Case, start: Solution) -> None:
    """Refuse tracers that a run of the case could not follow."""
    if case.output.tracers:
        _released(case, start)


def resumed_tracers(case: Case, saved: Checkpoint | None, folder: Path) -> dict[str, Any] | None:
    """What a checkpoint has of the case's tracers. Others are given up only once their paths are safe."""
    before = saved.output.get("tracers") if saved else None
    if not before or before["start"] == list(case.output.tracers):
        return before
    if (path := PathFile(folder).path).exists():
        raise InputError(f"output.tracers has changed, so the paths so far would be lost: keep it, or move {path} away")
    return None


class RunTracers:
    """They start at the integrator's present state, or go on from what a checkpoint has `saved` of them."""

    def __init__(self, case: Case, integrator: Integrator, folder: Path, saved: dict[str, Any] | None) -> None:
        self._start = list(case.output.tracers)
        self._file = PathFile(folder)
        self._file.reserve()
        self._integrator = integrator
        self._is_resumed = saved is not None
        self._particles = _released(case, integrator.state)
        if saved:
            own = vars(self._particles)
            self._particles = replace(self._particles, **{name: saved[name].to(own[name]) for name in _SAVED})
        elif integrator.steps:
            notice(f"the tracers start at t = {integrator.state.time:g}, where the run is resumed")
        integrator.every(None, self._follow)

    def begin(self) -> None:
        """Bring the file to the present step."""
        steps = self._integrator.steps
        if not (self._is_resumed and self._file.cut_after(steps)):
            self._file.begin(steps, self._particles.time, self._points)

    def move_to(self, integrator: Integrator) -> None:
        """Go on with a simulation on another mesh."""
        particles = integrator.model.cached(Advection).released(self._points, integrator.state)
        self._particles = replace(particles, exit_times=self._particles.exit_times)
        self._integrator = integrator
        integrator.every(None, self._follow)

    def snapshot(self) -> dict[str, Any]:
        """For a checkpoint, which the file's rows must outlast."""
        self._file.flush()
        return {"start": self._start} | {name: vars(self._particles)[name] for name in _SAVED}

    def summary(self) -> list[dict[str, Any]]:
        pairs = zip(self._points.tolist(), self._particles.exit_times.tolist())
        return [{"point": point, "exit_time": time} for point, time in pairs]

    @property
    def _points(self) -> Tensor:
        return self._integrator.model.cached(Advection).points(self._particles)

    def _follow(self, state: Solution) -> None:
        self._particles = state.model.cached(Advection).carried(self._particles, state)
        self._file.add(self._integrator.steps, state.time, self._points)


def _released(case: Case, state: Solution) -> Particles:
    mesh = state.model.mesh
    points = case.output.tracers
    with concerning("output.tracers"):
        if not case.time:
            raise InputError("they need a [time] table. To follow a steady flow, start from it with [initial] from")
        if mesh.part:
            raise InputError("they are not distributed: start the run without torchrun")
        if any(len(point) != mesh.dim for point in points):
            raise InputError(f"each point needs {mesh.dim} coordinates")
        return state.model.cached(Advection).released(torch.tensor(points, dtype=torch.float64, device="cpu"), state)
