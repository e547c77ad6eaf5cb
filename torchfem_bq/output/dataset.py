"""Fields on a regular grid, as an xarray Dataset."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, integer
from torchfem_bq.base.memory import available
from torchfem_bq.diagnostics.sampling import Sampler, most_points
from torchfem_bq.expressions.coefficient import AXES
from torchfem_bq.fem.function import POINTS_AT_ONCE, Function
from torchfem_bq.fem.locate import search
from torchfem_bq.fem.space import Space
from torchfem_bq.mesh.triangulation import Triangulation

if TYPE_CHECKING:
    import xarray

Fields = Mapping[str, Function]

_SLAB = 8  # times the points whose samplers are small enough to keep. Each slab reads all the files again.


def on_grid(
    fields_at: Callable[[float], Fields], times: Sequence[float], points: Any, attributes: dict[str, str]
) -> "xarray.Dataset":
    """The fields at some times, on so many `points` along each axis. They are NaN outside of the mesh."""
    try:
        import xarray
    except ImportError:
        raise ImportError("to_xarray needs xarray: pip install 'torchfem-bq[xarray]'") from None

    last = fields_at(times[-1])
    if "time" in last:
        raise InputError("a scalar is named time, as an axis of the dataset is: read it from the run's states")
    mesh = last["velocity"].space.mesh
    counts = _counts(points, mesh.dim)
    labels = {
        name: [f"{name}_{axis}" for axis in AXES[: mesh.directions]] if name == "velocity" else [name] for name in last
    }
    names = [label for each in labels.values() for label in each]
    dtype = mesh.points[:0].cpu().numpy().dtype
    if (size := len(names) * len(times) * math.prod(counts) * dtype.itemsize) > available():
        raise InputError(f"the dataset needs {min(size, 1e30) / 1e9:.3g} GB of memory: take fewer points or times")

    axes = _axes(mesh, counts)
    data = {name: np.empty((len(times), math.prod(counts)), dtype) for name in names}
    slab = _SLAB * min(most_points(field.space) for field in last.values())
    for start in range(0, math.prod(counts), slab):
        places = np.unravel_index(np.arange(start, min(start + slab, math.prod(counts))), counts)
        reader = _Reader(mesh.tensor(np.stack([axis[place] for axis, place in zip(axes, places)], 1)))
        for row, time in enumerate(times):
            for name, values in reader(last if time == times[-1] else fields_at(time)).items():
                for label, component in zip(labels[name], values.cpu().numpy()):
                    data[label][row, start : start + slab] = component
    coordinates = {"time": np.array(times), **dict(zip(AXES, axes))}
    variables = {name: (list(coordinates), values.reshape(len(times), *counts)) for name, values in data.items()}
    return xarray.Dataset(variables, coordinates, attributes)


class _Reader:
    """Reads fields at the points `x`, which it locates once for each mesh in a row."""

    def __init__(self, x: Tensor) -> None:
        self._x = x
        self._mesh: Triangulation | None = None
        self._samplers: dict[tuple[Space, bool], list[Sampler]] = {}

    def __call__(self, fields: Fields) -> dict[str, Tensor]:
        kinds = {name: (field.space, field.support is None) for name, field in fields.items()}
        if (mesh := fields["velocity"].space.mesh) is not self._mesh:
            self._mesh = mesh
            located = [search(mesh, piece) for piece in self._x.split(POINTS_AT_ONCE)]
            examples = {kinds[name]: field for name, field in fields.items()}
            self._samplers = {kind: [Sampler(field, each) for each in located] for kind, field in examples.items()}
        return {name: torch.cat([each(fields[name]) for each in self._samplers[kinds[name]]], 1) for name in fields}


def _counts(points: Any, dim: int) -> list[int]:
    points = points.tolist() if isinstance(points, Tensor | np.ndarray) else points
    counts = points if isinstance(points, list | tuple) else [points] * dim
    if len(counts) != dim:
        raise InputError(f"points must be one number, or one for each of the {dim} axes, not {len(counts)} numbers")
    return [integer(f"the number of points along {axis}", count, 2) for axis, count in zip(AXES, counts)]


def _axes(mesh: Triangulation, counts: list[int]) -> list[np.ndarray]:
    """They span the mesh. One that spans just a period leaves out its end, which is its start again."""
    low, high = (end.tolist() for end in mesh.points.aminmax(dim=0))
    periods = [period.abs() for period in mesh.periods()]
    axes = []
    for span, start, end, count in zip(mesh.extent.diag(), low, high, counts):
        is_periodic = any((period - span).norm() < 1e-4 * span.norm() for period in periods)
        axes.append(np.linspace(start, end, count, endpoint=not is_periodic))
    return axes
