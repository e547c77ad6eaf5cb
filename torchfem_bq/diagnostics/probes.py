"""The fields at fixed points, and along lines."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchfem_bq.exceptions import InputError
from torchfem_bq.expressions.coefficient import AXES
from torchfem_bq.fem.basis import basis_at
from torchfem_bq.fem.locate import locate, search
from torchfem_bq.flow.flow import Flow, State


class Probes:
    """Points that are located once, and read in many states."""

    def __init__(self, flow: Flow, points: Sequence[Sequence[float]]) -> None:
        if any(len(point) != flow.mesh.dim for point in points):
            raise InputError(f"each probe needs {flow.mesh.dim} coordinates")
        self._points = [list(point) for point in points]
        if points:
            self._located = locate(flow.mesh, flow.mesh.tensor(points))

    def __call__(self, state: State) -> list[dict[str, Any]]:
        """For each probe: its "point", "velocity", "pressure" and "temperature", None where there is no such field."""
        readings: list[dict[str, Any]] = [{"point": point} for point in self._points]
        for name in ("velocity", "pressure", "temperature") if readings else ():
            field = getattr(state, name)
            values = basis_at(field.space, self._located).values(field.coefficients)[:, 0].T if field else None
            for index, reading in enumerate(readings):
                reading[name] = None if values is None else values[index].squeeze().tolist()
        return readings


class Line:
    """Evenly spaced points from `start` to `end`. Those in a hole of the domain read NaN."""

    def __init__(self, flow: Flow, start: Sequence[float], end: Sequence[float], count: int) -> None:
        if not len(start) == len(end) == flow.mesh.dim:
            raise InputError(f"each end of a line needs {flow.mesh.dim} coordinates")
        self._x = flow.mesh.tensor(np.linspace(start, end, count))
        locate(flow.mesh, self._x[[0, -1]])
        self._located, self._found = search(flow.mesh, self._x)

    def __call__(self, state: State) -> dict[str, list[float]]:
        """Columns of the distance along the line, the coordinates and the fields."""
        columns = {"distance": (self._x - self._x[0]).norm(dim=1), **dict(zip(AXES, self._x.T))}
        for name in ("velocity", "pressure", "temperature"):
            if field := getattr(state, name):
                values = basis_at(field.space, self._located).values(field.coefficients)[:, 0]
                names = [f"{name}_{axis}" for axis in AXES] if name == "velocity" else [name]
                columns |= zip(names, torch.where(self._found, values, torch.nan))
        return {name: values.tolist() for name, values in columns.items()}
