"""The fields at fixed points."""

from collections.abc import Sequence
from typing import Any

from torchfem_bq.exceptions import InputError
from torchfem_bq.fem.basis import basis_at
from torchfem_bq.fem.locate import locate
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
