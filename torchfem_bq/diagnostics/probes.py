"""The fields at fixed points, and along lines."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.codegen.products import product
from torchfem_bq.expressions.coefficient import AXES
from torchfem_bq.fem.basis import basis_at
from torchfem_bq.fem.function import Function
from torchfem_bq.fem.locate import Located, locate, search
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.linalg.scatter import segments


class _Stencil:
    """`Function.at` for all fields `like` one, as one product. It suits few points that are read many times."""

    def __init__(self, like: Function, located: Located) -> None:
        basis = basis_at(like.space, located.points)
        self._communicator = like.space.mesh.communicator
        counted = torch.ones_like(located.points.x[0])
        if like.support is not None:
            counted = counted * like.support[located.points.cells]
        counts = self._communicator.sum(located.total(counted))

        # Each of the cells that hold a point gets a slot in that point's row.
        order, starts = segments(located.index.flatten(), located.size)
        order = order[: starts[-1]]
        point = located.index.flatten()[order]
        slot = torch.arange(len(order), device=order.device) - starts[point]
        shape = located.size, max(int(starts.diff().max()), 1), len(basis.dofs)
        values = (basis.value_table * counted[:, None]).transpose(1, 2).flatten(0, 1)
        dofs = basis.dofs.T.repeat(len(counted), 1)
        weights = values.new_zeros(shape).index_put_((point, slot), values[order])
        self._weights = (weights / counts[:, None, None]).flatten(1)[:, :, None]  # NaN where no cell counts
        self._dofs = dofs.new_zeros(shape).index_put_((point, slot), dofs[order]).flatten()

    def __call__(self, field: Function) -> Tensor:
        """(points, components)."""
        local = field.coefficients.index_select(1, self._dofs).unflatten(1, (len(self._weights), -1))
        return self._communicator.sum(product(local.transpose(0, 1), self._weights)[:, :, 0])


class Probes:
    def __init__(self, model: Model, points: Sequence[Sequence[float]]) -> None:
        if any(len(point) != model.mesh.dim for point in points):
            raise InputError(f"each probe needs {model.mesh.dim} coordinates")
        self._points = [list(point) for point in points]
        self._stencils: dict[str, _Stencil] = {}
        if points:
            locate(model.mesh.global_mesh, model.mesh.global_mesh.tensor(points))
            self._located = search(model.mesh, model.mesh.tensor(points))

    def __call__(self, state: Solution) -> list[dict[str, Any]]:
        """For each probe: its "point", "velocity", "pressure" and "temperature", None where there is no such field."""
        fields = {}
        for name, field in state.fields.items() if self._points else ():
            if name not in self._stencils:
                self._stencils[name] = _Stencil(field, self._located)
            fields[name] = self._stencils[name](field)
        return [
            {"point": point, "velocity": None, "pressure": None, "temperature": None}
            | {name: values[index].squeeze().tolist() for name, values in fields.items()}
            for index, point in enumerate(self._points)
        ]


class Line:
    """Evenly spaced points from `start` to `end`. Those in a hole of the domain read NaN."""

    def __init__(self, model: Model, start: Sequence[float], end: Sequence[float], count: int) -> None:
        if not len(start) == len(end) == model.mesh.dim:
            raise InputError(f"each end of a line needs {model.mesh.dim} coordinates")
        locate(model.mesh.global_mesh, model.mesh.global_mesh.tensor([start, end]))
        self._x = model.mesh.tensor(np.linspace(start, end, count))
        self._located = search(model.mesh, self._x)

    def __call__(self, state: Solution) -> dict[str, list[float]]:
        """Columns of the distance along the line, the coordinates and the fields."""
        columns = {"distance": (self._x - self._x[0]).norm(dim=1), **dict(zip(AXES, self._x.T))}
        for name, field in state.fields.items():
            values = field.at(self._located)
            columns |= zip([f"{name}_{axis}" for axis in AXES] if name == "velocity" else [name], values)
        return {name: values.tolist() for name, values in columns.items()}
