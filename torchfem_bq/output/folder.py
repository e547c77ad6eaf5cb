"""The run folder: its files, and how they are written so that a reader never sees half of one."""

import csv
import json
import math
import re
import xml.etree.ElementTree as ElementTree
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchfem_bq._version import __version__
from torchfem_bq.exceptions import InputError

FORMAT = 1
CASE, SUMMARY, HISTORY, SERIES, FIELDS = "case.toml", "summary.json", "history.csv", "fields.pvd", "fields"
PICTURE, CHART, ANIMATION = "flow.png", "history.png", "animation.gif"
_FIELD_FILE = re.compile(r"\d{6,}\.vtu")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path, which takes the place of `path` in one step if the block succeeds."""
    temporary = path.with_name(f".{path.name}.part")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def field_files(folder: Path) -> list[tuple[float, Path]]:
    """The times and files that the folder's fields.pvd lists."""
    if not (folder / SERIES).is_file():
        return []
    try:
        entries = ElementTree.parse(folder / SERIES).iter("DataSet")
        return [(float(entry.attrib["timestep"]), folder / entry.attrib["file"]) for entry in entries]
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        raise InputError(f"{folder / SERIES} is damaged: {error}") from None


def read_history(folder: Path) -> dict[str, list[float]]:
    """The columns of history.csv, without a last row that is still being written."""
    text = (folder / HISTORY).read_text("utf-8") if (folder / HISTORY).is_file() else ""
    rows = list(csv.reader(text[: text.rfind("\n") + 1].splitlines()))
    try:
        return {name: [float(value) for value in values] for name, *values in zip(*rows, strict=True)}
    except ValueError as error:
        raise InputError(f"{folder / HISTORY} is damaged: {error}") from None


class RunFolder:
    """Writes one run. An earlier run in the same place is an error, unless `overwrite` lets its files be removed."""

    def __init__(self, path: Path, *, overwrite: bool) -> None:
        self.path = path
        self._series: list[tuple[float, Path]] = []
        self._has_header = False
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file, so it cannot be a run folder")
        if self._own_files() and not overwrite:
            raise InputError(f"{path} already holds a run: choose another folder with --out, or pass --overwrite")

    def begin(self, case: str) -> None:
        try:
            for file in self._own_files():
                file.unlink()
            (self.path / FIELDS).mkdir(parents=True, exist_ok=True)
            self._write(CASE, case)
        except OSError as error:
            raise InputError(f"cannot write the run folder {self.path}: {error.strerror}") from None

    def add_row(self, row: Mapping[str, float]) -> None:
        with (self.path / HISTORY).open("a", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([row.values()] if self._has_header else [row, row.values()])
        self._has_header = True

    def add_fields(self, time: float, write: Callable[[Path], None]) -> None:
        """Add a field file to the series, unless there is one for this time."""
        if self._series and self._series[-1][0] == time:
            return
        file = self.path / FIELDS / f"{len(self._series):06d}.vtu"
        with replacing(file) as temporary:
            write(temporary)
        self._series.append((time, file))
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        collection = ElementTree.SubElement(root, "Collection")
        for moment, entry in self._series:
            ElementTree.SubElement(
                collection, "DataSet", timestep=repr(moment), part="0", file=f"{FIELDS}/{entry.name}"
            )
        ElementTree.indent(root)
        self._write(SERIES, ElementTree.tostring(root, "unicode", xml_declaration=True))

    def write_summary(self, summary: Mapping[str, Any]) -> dict[str, Any]:
        strict = _strict({"format": FORMAT, "version": __version__, **summary})
        self._write(SUMMARY, json.dumps(strict, indent=2, allow_nan=False) + "\n")
        return strict

    def _write(self, name: str, text: str) -> None:
        with replacing(self.path / name) as temporary:
            temporary.write_text(text, "utf-8")

    def _own_files(self) -> list[Path]:
        files = [self.path / name for name in (CASE, SUMMARY, HISTORY, SERIES, PICTURE, CHART, ANIMATION)]
        files += [file for file in (self.path / FIELDS).glob("*.vtu") if _FIELD_FILE.fullmatch(file.name)]
        return [file for file in files if file.is_file()]


def _strict(value: Any) -> Any:
    """The value in plain types, with null for the numbers that JSON does not have."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
