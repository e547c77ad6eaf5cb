"""The run folder: its files, and how a run adds to them."""

import csv
import filecmp
import io
import json
import math
import re
import shlex
import shutil
import xml.etree.ElementTree as ElementTree
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from torchfem_bq._version import __version__
from torchfem_bq.base.exceptions import InputError
from torchfem_bq.output.lock import FolderLock
from torchfem_bq.output.writing import if_free, replacing, synchronise, when_free, writing

FORMAT = 1
CASE = "case.toml"
SUMMARY = "summary.json"
HISTORY = "history.csv"
SERIES = "fields.pvd"
FIELDS = "fields"
PICTURE = "flow.png"
CHART = "history.png"
ANIMATION = "animation.gif"
CHECKPOINT = "checkpoint.npz"
SPECTRUM = "spectrum.csv"
STATISTICS = "statistics.vtu"
PROFILES = "profiles.csv"
PROFILE_CHART = "profiles.png"
STABILITY = "stability.json"
MESH = "mesh-copy"
TABLES = "table-copy"
LEVELS = "levels"  # the run folders of a case at one resolution after another
LEVEL_RECORD = "levels.json"  # in that folder
LINE = "line_{}.csv"
_LINE_FILE = re.compile(r"line_\d+\.csv|\.line_\d+\.csv\.part")
_FIELD_FILE = re.compile(r"\d{6,}\.vtu|\.\d{6,}\.vtu\.part")


def field_files(folder: Path) -> list[tuple[float, Path]]:
    """The times and files that the folder's fields.pvd lists."""
    if not (folder / SERIES).is_file():
        return []
    try:
        entries = ElementTree.parse(folder / SERIES).iter("DataSet")
        return [(float(entry.attrib["timestep"]), folder / entry.attrib["file"]) for entry in entries]
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        raise InputError(f"{folder / SERIES} is damaged: {error}") from None


def read_summary(folder: Path) -> dict[str, Any] | None:
    """None while the run goes on, or if it was killed."""
    file = folder / SUMMARY
    if not file.is_file():
        return None
    try:
        summary = json.loads(file.read_bytes())
        is_newer = summary["format"] > FORMAT
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{file} is damaged, or is no summary of a run") from None
    if is_newer:
        raise InputError(f"{file} has a newer format than this version reads: upgrade torchfem-bq")
    return summary


def chosen_resolution(folder: Path) -> dict[str, Any]:
    """The settings that `solver.accuracy` has chosen for the folder's results, if any."""
    return (read_summary(folder) or {}).get("resolution", {})


def read_history(folder: Path) -> dict[str, list[float]]:
    return read_columns(folder / HISTORY)


def read_columns(file: Path) -> dict[str, list[float]]:
    """Those of a CSV file of numbers, without a last row that is still being written. A missing file has none."""
    text = file.read_bytes().decode("utf-8", "replace") if file.is_file() else ""
    rows = list(csv.reader(io.StringIO(text[: text.rfind("\n") + 1], newline="")))
    try:
        return {name: [float(value) for value in values] for name, *values in zip(*rows, strict=True)}
    except ValueError as error:
        raise InputError(f"{file} is damaged: {error}") from None


class Kept(NamedTuple):
    """The `step` and the `time` that a run goes on from, and how many `frames` it keeps, if not all up to then."""

    step: int
    time: float
    frames: int | None = None


class RunFolder:
    """Writes one run, and keeps other processes out until it is closed. An earlier run is an error unless `reuse`.

    Nothing is touched before `reserve` or `begin`. A level lies `within` the folder of the run that it belongs to.
    `resuming` is the command that goes on with that run.
    """

    def __init__(self, path: Path, *, reuse: bool, within: Path | None = None) -> None:
        self.path = path
        self.within = within
        self.resuming = f"torchfem-bq run {shlex.quote(str(within or path))} --resume"
        self._reuse = reuse
        self._series: list[tuple[float, Path]] = []
        self._columns: list[str] = []
        self._waiting: list[str] = []  # lines of the history
        self._lock = FolderLock(path)

    def reserve(self) -> None:
        """Refuse a folder that cannot be used, and lock one that exists."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file, so it cannot be a run folder")
        # A run folder's own case.toml may be run again in place. Any other must not be replaced by the resolved one.
        if (self.path / CASE).is_file() and not (self.path / FIELDS).is_dir():
            raise InputError(
                f"{self.path / CASE} belongs to no run, and would be replaced: choose another folder as --out"
            )
        if self.path.exists():
            self._claim()

    def close(self) -> None:
        self._lock.close()

    def begin(self, case: str, kept: Kept | None) -> None:
        """Remove what an earlier run wrote: all of it, or what came after that which is `kept`."""
        self._claim()
        stay = []
        if kept:
            self._series = [(time, file) for time, file in field_files(self.path) if time <= kept.time][: kept.frames]
            history = read_history(self.path)
            self._write_history(list(history), [row for row in zip(*history.values()) if row[0] <= kept.step])
            self._write_series()
            stay = [self.path / name for name in (CHECKPOINT, HISTORY, SERIES)] + [file for _, file in self._series]
        for file in self._own_files():
            if file not in stay and file.name != CASE:
                when_free(file, file.unlink)
        (self.path / FIELDS).mkdir(exist_ok=True)
        self._write(CASE, case)

    def clear(self) -> None:
        """Remove all that an earlier run wrote."""
        self._claim()
        for file in self._own_files():
            when_free(file, file.unlink)
        self.remove_levels()

    def remove_levels(self) -> None:
        """A folder of that name without a record is the user's own."""
        if (self.path / LEVELS / LEVEL_RECORD).is_file():
            shutil.rmtree(self.path / LEVELS)

    def copy_results(self, source: Path) -> None:
        """Take all that the run in another folder has written, but for its case and its summary."""
        files = [file for file in (*source.glob("*"), *(source / FIELDS).glob("*")) if file.is_file()]
        for file in (file for file in files if file.name not in (CASE, SUMMARY) and not file.name.startswith(".")):
            with replacing(self.path / file.relative_to(source)) as temporary:
                _duplicate(file, temporary)

    @property
    def frames(self) -> int:
        """The number of field files."""
        return len(self._series)

    def keep_copies(self, folder: str, files: Mapping[Path, Path]) -> None:
        """Copy files to their places within a `folder`, such as `MESH`, and remove any others from it."""
        self._claim()
        copies = {self.path / folder / place: source for place, source in files.items()}
        for copy, source in copies.items():
            if not (copy.is_file() and filecmp.cmp(source, copy, shallow=False)):
                copy.parent.mkdir(parents=True, exist_ok=True)
                with replacing(copy) as temporary:
                    shutil.copyfile(source, temporary)
        for file in list((self.path / folder).rglob("*")):
            if file.is_file() and file not in copies:
                when_free(file, file.unlink)

    def add_rows(self, rows: Sequence[Mapping[str, float]]) -> None:
        """Add to the history. The rows all have the same columns. They wait while another program holds the file."""
        if new := [name for name in rows[0] if name not in self._columns]:
            self.flush()
            earlier = zip(*read_history(self.path).values())
            self._write_history(self._columns + new, [(*old, *[math.nan] * len(new)) for old in earlier])
        self._waiting.append(_lines([[row.get(name, math.nan) for name in self._columns] for row in rows]))
        with writing(self.path / HISTORY):
            if_free(self.path / HISTORY, self._append_waiting)

    def flush(self) -> None:
        """Make sure that the rows so far would outlast a power cut."""
        path = self.path / HISTORY
        if self._columns:
            with writing(path):
                when_free(path, self._append_waiting)
                when_free(path, partial(synchronise, path))

    def add_fields(self, time: float, write: Callable[[Path], None]) -> None:
        """Add a field file to the series, unless there is one for this time."""
        if self._series and self._series[-1][0] == time:
            return
        file = self.path / FIELDS / f"{len(self._series):06d}.vtu"
        with replacing(file) as temporary:
            write(temporary)
        self._series.append((time, file))
        self._write_series()

    def write_table(self, name: str, columns: Mapping[str, Sequence[float]]) -> None:
        self._write(name, _lines([list(columns), *zip(*columns.values())]))

    def write_summary(self, summary: Mapping[str, Any]) -> dict[str, Any]:
        entries = strict({"format": FORMAT, "version": __version__, **summary})
        self._write(SUMMARY, json.dumps(entries, indent=2, allow_nan=False) + "\n")
        return entries

    def _claim(self) -> None:
        self._lock.acquire()
        if self._own_files() and not self._reuse:
            self.close()
            raise InputError(
                f"{self.path} already holds a run: pass --resume or --overwrite, or another folder as --out"
            )

    def _append_waiting(self) -> None:
        with (self.path / HISTORY).open("a", encoding="utf-8", newline="") as file:
            file.writelines(self._waiting)
        self._waiting.clear()

    def _write_history(self, columns: list[str], rows: Iterable[Sequence[float]]) -> None:
        self._columns = columns
        self._write(HISTORY, _lines([columns, *rows]) if columns else "")

    def _write_series(self) -> None:
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        collection = ElementTree.SubElement(root, "Collection")
        for time, file in self._series:
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=f"{FIELDS}/{file.name}")
        ElementTree.indent(root)
        self._write(SERIES, ElementTree.tostring(root, "unicode", xml_declaration=True))

    def _write(self, name: str, text: str) -> None:
        with replacing(self.path / name) as temporary:
            temporary.write_text(text, "utf-8", newline="")

    def _own_files(self) -> list[Path]:
        """The checkpoint comes first, so that a run killed while removing them cannot resume from half a folder."""
        names: tuple[str, ...] = (CHECKPOINT, CASE, SUMMARY, HISTORY, SERIES, PICTURE, CHART, ANIMATION, SPECTRUM)
        names += (STATISTICS, PROFILES, PROFILE_CHART)
        files = [self.path / form.format(name) for name in names for form in ("{}", ".{}.part")]
        files += [file for file in (self.path / FIELDS).glob("*") if _FIELD_FILE.fullmatch(file.name)]
        files += [file for file in self.path.glob("*") if _LINE_FILE.fullmatch(file.name)]
        return [file for file in files if file.is_file()]


def _duplicate(file: Path, copy: Path) -> None:
    """Field files and checkpoints are large, and never change in place. So a link serves, if one can be made."""
    if file.suffix in (".vtu", ".npz"):
        with suppress(OSError):
            return copy.hardlink_to(file)
    shutil.copyfile(file, copy)


def _lines(rows: Iterable[Sequence[float | str]]) -> str:
    """CSV in which whole numbers have no decimal point, so that a row reads the same after it is written again."""
    return "".join(map(_line, rows))


def _line(row: Sequence[float | str]) -> str:
    # The writer quotes only the line ends that it would write itself, so it gets both kinds.
    text = io.StringIO()
    csv.writer(text, lineterminator="\r\n").writerow(
        entry if isinstance(entry, str) else repr(entry).removesuffix(".0") for entry in row
    )
    return text.getvalue().removesuffix("\r\n") + "\n"


def strict(value: Any) -> Any:
    """The value in plain types, with null for the numbers that JSON does not have."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {key: strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
