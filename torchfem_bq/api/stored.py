"""Runs that are opened from their folders."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torchfem_bq.api.fields import Field
from torchfem_bq.api.flows import Flow, State
from torchfem_bq.api.meshes import Mesh
from torchfem_bq.base.exceptions import InputError
from torchfem_bq.expressions.copies import Walk
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.start import initial_solution
from torchfem_bq.output.dataset import on_grid
from torchfem_bq.runs.archive import Archive

if TYPE_CHECKING:
    import xarray

_SAME_TIME = 1e-7  # relative, so that a time in float32 is found too


def open_run(folder: str | PathLike[str], *, device: str = "cpu", allow_scripts: bool = False) -> "StoredRun":
    """The run in a folder, whether it has finished, was killed or still goes on. Nothing in the folder changes.

    Args:
        folder: That of a run, or of one point of a sweep.
        device: That of its flow and its states, such as "cpu" or "cuda".
        allow_scripts: Whether to mesh a Gmsh script that its case names. It can run any command.

    Examples:
        >>> settings = {"ra": 1e3, "n": 8, "output.pictures": False}
        >>> summary = bq.run_case("heated-cavity", settings, out="cavity", quiet=True)
        >>> run = bq.open_run("cavity")
        >>> round(float(bq.nusselt(run.state(), "left", "right", at="hot")), 3)
        1.118
    """
    if not isinstance(folder, str | PathLike):
        raise InputError(f"the folder of a run must be a path, not {folder!r}")
    return StoredRun(Archive(Path(folder), device, allow_scripts))


class StoredRun:
    """A run as its folder was when `open_run` read it. To see what a run has added since, open it again.

    Examples:
        >>> settings = {"n": 2, "time.end": 1, "output.every": 0.5, "output.pictures": False}
        >>> summary = bq.run_case("rayleigh-benard-2d", settings, out="layer", quiet=True)
        >>> bq.open_run("layer").times
        [0.0, 0.5, 1.0]
    """

    def __init__(self, archive: Archive) -> None:
        self._archive = archive

    def __repr__(self) -> str:
        return f"StoredRun({str(self._archive.folder)!r}, {self.summary['status']}, {len(self.times)} stored times)"

    @property
    def flow(self) -> Flow:
        """The problem of its case. If the mesh was adapted, it is on the last mesh."""
        return self._flow

    @property
    def summary(self) -> dict[str, Any]:
        """The contents of summary.json. A run that was killed, or still goes on, has only the status "unfinished"."""
        return self._archive.summary or {"status": "unfinished"}

    @property
    def history(self) -> dict[str, NDArray[np.float64]]:
        """The columns of history.csv by name, as NumPy arrays."""
        return {name: np.array(column) for name, column in self._archive.history.items()}

    @property
    def times(self) -> list[float]:
        """The times of the field files and of the checkpoint, in order. A steady state has the time 0."""
        return list(self._archive.times)

    def state(self, time: float | None = None) -> State:
        """The state of the `flow` at a stored time. A `Notice` says if its results may differ from the run's.

        Args:
            time: One of the `times`. By default it is the last.

        Examples:
            >>> settings = {"n": 2, "time.end": 1, "output.every": 0.5, "output.pictures": False}
            >>> summary = bq.run_case("rayleigh-benard-2d", settings, out="layer", quiet=True)
            >>> run = bq.open_run("layer")
            >>> bq.Simulation(run.flow, run.state(0.5)).run(end=0.6).time
            0.6
        """
        solution = self._archive.solution(self._stored(time))
        if solution.model is self.flow._model:
            return State(self.flow, solution)
        return _CoarseState(self.flow, State(Flow._of(solution.model, Mesh(solution.model.mesh)), solution))

    def to_xarray(self, points: int | Sequence[int], *, times: Iterable[float] | None = None) -> "xarray.Dataset":
        """The fields on a regular grid that spans the mesh, over the dimensions "time", "x", "y" and "z".

        The variables are "velocity_x" and so on, "pressure", "temperature" and each scalar. They are NaN outside of the
        mesh, and where a field does not exist. It needs the extra `[xarray]`.

        Args:
            points: The number of evenly spaced points on each axis: one for all, or one for each. They include both
                ends of an axis, but only the start of a periodic one.
            times: Some of the stored `times`. By default it takes all.

        Examples:
            >>> settings = {"n": 2, "time.end": 1, "output.every": 0.5, "output.pictures": False}
            >>> summary = bq.run_case("rayleigh-benard-2d", settings, out="layer", quiet=True)
            >>> dict(bq.open_run("layer").to_xarray([20, 10]).sizes)
            {'time': 3, 'x': 20, 'y': 10}
        """
        self._stored(None)
        given: Any = times.tolist() if times is not None and hasattr(times, "tolist") else times
        if given is not None and not isinstance(given, Iterable):
            raise InputError(f"times must be a list of stored times, not {times!r}")
        chosen = self.times if given is None else sorted({self._stored(time) for time in given})
        if not chosen:
            raise InputError("times is empty: give at least one of the stored times")
        return on_grid(self._archive.fields, chosen, points, {"title": self._archive.case.title})

    @cached_property
    def _flow(self) -> Flow:
        model = self._archive.model
        return Flow._of(model, Mesh(model.mesh))

    def _stored(self, time: Any) -> float:
        """The stored time that is meant."""
        times = self._archive.times
        if not times:
            raise InputError(f"{self._archive.folder} has no stored state: its status is {self.summary['status']}")
        if time is None:
            return times[-1]
        time = time.tolist() if hasattr(time, "tolist") else time
        if not isinstance(time, Real) or not abs(float(time)) < math.inf:
            raise InputError(f"the time must be a finite number, not {time!r}")
        nearest = min(times, key=lambda stored: abs(stored - float(time)))
        if not math.isclose(nearest, time, rel_tol=_SAME_TIME):
            span = f" of {len(times)} from {times[0]:.9g} to {times[-1]:.9g}" if len(times) > 1 else ", the only one"
            raise InputError(f"no state was stored at t = {time:.9g}. The nearest stored time is {nearest:.9g}{span}")
        return nearest


class _CoarseState(State):
    """One from before a refinement. It has the fields and results of an `original`, but starts on the flow's mesh."""

    def __init__(self, flow: Flow, original: State) -> None:
        super().__init__(flow, original._found, original._frozen)
        self._original = original

    def __reduce__(self) -> tuple[Any, ...]:
        return _CoarseState, (self._flow, self._original)

    @cached_property
    def _fields(self) -> dict[str, Field]:
        return self._original._fields

    @property
    def _start(self) -> Solution:
        return initial_solution(self._flow._model, self._original._start.fields, time=self.time)

    @property
    def _solution(self) -> Solution:
        return self._original._solution

    def _unchanging(self, walk: Walk) -> State:
        return _CoarseState(self._flow, self._original._unchanging(walk))
