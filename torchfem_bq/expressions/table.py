"""Functions of one variable that are given by a table."""

import hashlib
from collections.abc import Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.base.context import set_to
from torchfem_bq.base.exceptions import InputError, concerning
from torchfem_bq.expressions.spreadsheets import read_columns
from torchfem_bq.replay.functions import interrupting

_HOLDING = ContextVar("holding the ends of tables", default=False)


def holding_ends(holding: bool) -> AbstractContextManager[Any]:
    """Within this, formulas read a table's first and last value beyond its range, as a solver's iterates may need."""
    return set_to(_HOLDING, holding)


class Table:
    """A function that is linear between the rows of a table. Give it a name in a `Flow`, and formulas can call it.

    It must not be read outside of its range. Adaptive steps land on the corners of one that a formula reads at t.

    Args:
        points: The first column, which must rise or fall from row to row.
        values: The second column.

    Examples:
        >>> ramp = bq.Table([0, 1, 3], [0, 10, 10])
        >>> flow = bq.Flow(bq.box(1), bq.Fluid(1, 1, heat_source="ramp(t)"), tables={"ramp": ramp})
        >>> round(float(bq.mean_temperature(bq.Simulation(flow).run(end=2))), 1)
        15.0
        >>> float(ramp(0.25))
        2.5
    """

    def __init__(self, points: Sequence[float], values: Sequence[float]) -> None:
        if any(getattr(column, "requires_grad", False) for column in (points, values)):
            raise InputError("a table has no gradients by its rows: write the function in torch")
        try:
            rows = np.array([np.asarray(column, float) for column in (points, values)])
        except (TypeError, ValueError, RuntimeError):
            rows = np.empty(0)
        if rows.ndim != 2:
            raise InputError("a table needs two lists of numbers, of the same length")
        _check_rows(rows, "row", range(1, rows.shape[1] + 1))
        self._rows = rows[:, rows[0].argsort()].copy()

    @classmethod
    def read(cls, path: str | PathLike[str], *, decimal: str | None = None) -> "Table":
        """The table in a CSV file of two columns. Titles, a header and empty rows are left out.

        Args:
            path: The file. Commas, semicolons, tabs or spaces may stand between its columns.
            decimal: Its decimal mark, "." or ",". It is needed only if no number shows which it is, as 1,234 does not.

        Examples:
            >>> _ = open("fan.csv", "w").write("flow;pressure\\n0;12,5\\n0,02;0\\n")
            >>> float(bq.Table.read("fan.csv")(0.01))
            6.25
        """
        with concerning(str(path)):
            lines, points, values = read_columns(Path(path), decimal)
            _check_rows(np.array([points, values]), "line", lines)
        return cls(points, values)

    def __repr__(self) -> str:
        digest = hashlib.sha256(self._rows.tobytes()).hexdigest()[:12]
        return f"Table({self._rows.shape[1]} rows {span(self)}, {digest})"

    def __call__(self, x: Tensor | float) -> Tensor:
        """The values at some points, which must lie in its range.

        Args:
            x: A number or a tensor. The result has its gradient.
        """
        x = x if isinstance(x, Tensor) and x.is_floating_point() else torch.as_tensor(x, dtype=torch.float64)
        values = _interpolated(self, x, False)
        if (outside := values.isnan() & ~x.isnan()).any():
            raise InputError(f"a table {span(self)} is read at {x[outside][0]:g}, outside its range")
        return values


def span(table: Table) -> str:
    return "from {:g} to {:g}".format(*table._rows[0, [0, -1]])


def corners(table: Table) -> np.ndarray:
    """The points at which its slope changes."""
    points, values = table._rows
    slopes = np.diff(values) / np.diff(points)
    return points[1:-1][~np.isclose(slopes[1:], slopes[:-1], rtol=1e-9, atol=0)]


def in_formula(table: Table, x: Tensor) -> Tensor:
    """Outside of its range a table is NaN. So it is an error only where the formula's value depends on it."""
    return _interpolated(table, x, _HOLDING.get())


@interrupting
def _interpolated(table: Table, x: Tensor, holding: bool) -> Tensor:
    low, high = table._rows[0, [0, -1]].tolist()
    points, values = torch.as_tensor(table._rows, device=x.device)
    inside = x.double().clamp(low, high)
    row = torch.searchsorted(points[1:-1], inside.detach().contiguous(), right=True)
    share = (inside - points[row]) / (points[row + 1] - points[row])
    found = torch.lerp(values[row], values[row + 1], share).to(x.dtype)
    # A value on the table's end may pass it by rounding, or by what a solve leaves.
    slack = max(1e-6 * (high - low), 8 * torch.finfo(x.dtype).eps * max(abs(low), abs(high)))
    return found if holding else torch.where((x - inside).abs() <= slack, found, torch.nan)


def _check_rows(rows: np.ndarray, word: str, numbers: Sequence[int]) -> None:
    """The rows are called by a `word` and their `numbers`."""
    if rows.shape[1] < 2:
        raise InputError("a table needs two rows at least")
    for place in np.flatnonzero(~np.isfinite(rows).all(0))[:1]:
        raise InputError(f"{word} {numbers[place]} has a number that is not finite")
    steps = np.sign(np.diff(rows[0]))
    for place in np.flatnonzero(steps != (np.sign(steps.sum()) or steps[0] or 1))[:1]:
        raise InputError(
            f"the first column is not monotonic: {word} {numbers[place + 1]} has {rows[0, place + 1]:g} after "
            f"{rows[0, place]:g}. It must rise or fall from row to row, so give a jump two rows that are close together"
        )
