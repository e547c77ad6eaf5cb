"""The table of a sweep."""

import csv
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchfem_bq.output.writing import replacing
from torchfem_bq.runs.report import numbers
from torchfem_bq.runs.sweeps.points import Point

TABLE = "sweep.csv"
_INCIDENTAL = ("format", "seconds", "ranks")  # They say nothing of the flow.
_FORMULA_STARTS = tuple("=+-@\t\r\n\uff1d\uff0b\uff0d\uff20")

Row = dict[str, Any]


def row_of(point: Point, keys: Sequence[str]) -> Row:
    """The swept keys, "status", the results, "folder" and "error". A result with a swept key's name gets a prefix."""
    results = {key: value for key, value in point.summary.items() if key not in _INCIDENTAL}
    if point.eigenvalue:
        results["eigenvalue"] = dict(zip(("real", "imag"), point.eigenvalue))
    own = {"status": point.status, **dict(numbers(results)), "folder": point.name, "error": point.error}
    swept = {key: point.values[key] for key in keys}
    return swept | {f"summary_{key}" if key in swept else key: value for key, value in own.items()}


def write_table(rows: Sequence[Row], table: Path) -> None:
    columns = list(dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row))
    with replacing(table) as path, path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        lines: list[list[Any]] = [columns, *([row.get(column) for column in columns] for row in rows)]
        csv.writer(file).writerows(list(map(_cell, line)) for line in lines)


def _cell(value: Any) -> str:
    """A spreadsheet would run text that starts as a formula does, so that gets an apostrophe in front."""
    if isinstance(value, str):
        return f"'{value}" if value.startswith(_FORMULA_STARTS) or value.lstrip().startswith(_FORMULA_STARTS) else value
    return "" if value is None else json.dumps(value, ensure_ascii=False)
