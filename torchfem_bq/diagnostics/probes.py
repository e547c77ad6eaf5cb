"""The fields at fixed points, and along lines."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError
from torchfem_bq.expressions.coefficient import AXES
from torchfem_bq.fem.basis import basis_at
from torchfem_bq.fem.locate import locate, search
from torchfem_bq.flow.flow import Flow, State


class _Readings:
    """The fields at points that are located once. Those outside of the mesh read NaN."""

    def __init__(self, flow: Flow, x: Tensor) -> None:
        self._team = flow.mesh.team
        self._located = search(flow.mesh, x)
        self._counts = self._team.sum(self._located.counts)

    def __call__(self, state: State) -> dict[str, Tensor]:
        """(components, points) for each field that the state has."""
        fields = {name: field for name in ("velocity", "pressure", "temperature") if (field := getattr(state, name))}
        shares = [basis_at(field.space, self._located.points).values(field.coefficients) for field in fields.values()]
        values = self._team.sum(self._located.total(torch.cat(shares))) / self._counts
        return dict(zip(fields, values.split([len(share) for share in shares])))


class Probes:
    def __init__(self, flow: Flow, points: Sequence[Sequence[float]]) -> None:
        if any(len(point) != flow.mesh.dim for point in points):
            raise InputError(f"each probe needs {flow.mesh.dim} coordinates")
        self._points = [list(point) for point in points]
        if points:
            locate(flow.mesh.whole, flow.mesh.whole.tensor(points))
            self._readings = _Readings(flow, flow.mesh.tensor(points))

    def __call__(self, state: State) -> list[dict[str, Any]]:
        """For each probe: its "point", "velocity", "pressure" and "temperature", None where there is no such field."""
        fields = self._readings(state) if self._points else {}
        return [
            {"point": point, "velocity": None, "pressure": None, "temperature": None}
            | {name: values[:, index].squeeze().tolist() for name, values in fields.items()}
            for index, point in enumerate(self._points)
        ]


class Line:
    """Evenly spaced points from `start` to `end`. Those in a hole of the domain read NaN."""

    def __init__(self, flow: Flow, start: Sequence[float], end: Sequence[float], count: int) -> None:
        if not len(start) == len(end) == flow.mesh.dim:
            raise InputError(f"each end of a line needs {flow.mesh.dim} coordinates")
        locate(flow.mesh.whole, flow.mesh.whole.tensor([start, end]))
        self._x = flow.mesh.tensor(np.linspace(start, end, count))
        self._readings = _Readings(flow, self._x)

    def __call__(self, state: State) -> dict[str, list[float]]:
        """Columns of the distance along the line, the coordinates and the fields."""
        columns = {"distance": (self._x - self._x[0]).norm(dim=1), **dict(zip(AXES, self._x.T))}
        for name, values in self._readings(state).items():
            columns |= zip([f"{name}_{axis}" for axis in AXES] if name == "velocity" else [name], values)
        return {name: values.tolist() for name, values in columns.items()}
