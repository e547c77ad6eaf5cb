"""The points of a sweep, and the record that each keeps in its run folder."""

import hashlib
import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import closing
from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from itertools import islice, product
from os import PathLike
from pathlib import Path
from typing import Any

from torchfem_bq.base.exceptions import InputError, concerning
from torchfem_bq.case.advice import differences
from torchfem_bq.case.meshing import mesh_files
from torchfem_bq.case.schema import Case, load
from torchfem_bq.case.settings import place_of, plain
from torchfem_bq.output.folder import RunFolder
from torchfem_bq.output.writing import replacing

FORMAT = 1
RECORD = "point.json"
_MOST_POINTS = 100_000
MAY_CHANGE = ("time.end", "time.average_from", "time.steady_tolerance", "output", "title")  # while a run goes on
_LONGEST_NAME = 80


@dataclass(frozen=True)
class Point:
    """One run of a sweep.

    Attributes:
        name: That of its folder.
        values: Those of the swept keys.
        tables: Its whole case, with the mesh files' digest for their path. None if the case is not valid.
        after: The name of the point that it follows.
        status: "pending", "interrupted", "finished" or "failed", the last with an `error`.
        summary: That of its run, once there is one.
        eigenvalue: The leading one's real and imaginary part.
        doubts: The notices of that analysis.
    """

    name: str
    values: dict[str, Any]
    tables: dict[str, Any] | None
    after: str | None = None
    status: str = "pending"
    error: str = ""
    summary: dict[str, Any] = field(default_factory=dict)
    eigenvalue: list[float] | None = None
    doubts: list[str] = field(default_factory=list)

    @property
    def has_run(self) -> bool:
        return self.summary.get("status") == "finished"

    def save(self, sweep: Path) -> None:
        (sweep / self.name).mkdir(parents=True, exist_ok=True)
        with replacing(sweep / self.name / RECORD) as path:
            path.write_text(json.dumps({"format": FORMAT} | asdict(self), indent=2) + "\n", "utf-8")

    def changes_from(self, earlier: "Point") -> list[str]:
        """What would make this another run than the earlier one, and not just a longer one."""
        before, now = earlier.tables or {}, self.tables or {}
        found = differences(before, now, MAY_CHANGE)
        if before and now:
            found += differences(_recorded(before, now), _recorded(now, before), ())
        starts = [point.after or "[initial]" for point in (earlier, self)]
        if earlier.after != self.after:
            found.append(f"its start from {' to '.join(starts)}")
        return found


class SweepPlan:
    """The points that a call asks for, in `branches` that each go along the first key."""

    def __init__(
        self, case: str | PathLike[str], over: Mapping[str, Iterable[Any]], settings: Mapping[str, Any], follow: bool
    ) -> None:
        self._case = case
        self._meshes: dict[str, dict[str, str]] = {}
        self._digests: dict[str, str] = {}
        self.settings = plain(settings)
        lists = _lists(over)
        self.keys = list(lists)
        self.points: list[Point] = []
        self.branches: dict[tuple[int, ...], list[str]] = {}
        seen: Counter[str] = Counter()
        for entries in product(*map(enumerate, lists.values())):
            places, chosen = zip(*entries)
            values = dict(zip(self.keys, chosen))
            name = _name(values)
            seen[name] += 1
            if seen[name] > 1:
                name += f",{seen[name]}"
            branch = self.branches.setdefault(places[1:] if follow else places, [])
            self.points.append(self.point(name, values, branch[-1] if branch else None))
            branch.append(name)
        if not any(point.tables for point in self.points):
            raise InputError(self.points[0].error)
        tables = next(point.tables for point in self.points if point.tables)
        fixed = [place_of(key, value, tables) for key, value in self.settings.items()]
        for key in (key for key in self.keys if place_of(key, lists[key][0], tables) in fixed):
            raise InputError(f"{key} is both swept and set: leave out one")

    def point(self, name: str, values: dict[str, Any], after: str | None) -> Point:
        """One that has not run yet."""
        try:
            _, tables, checked = load(self._case, self.settings | values)
            if checked.mesh.file:
                self._meshes[name] = {"mesh.file": checked.mesh.file}
            tables = digested(tables, checked, self._digests)
        except InputError as error:
            return Point(name, values, None, after, "failed", str(error))
        return Point(name, values, json.loads(json.dumps(tables)), after)

    def settings_of(self, point: Point) -> dict[str, Any]:
        """All of them. A script is meshed only once, and here."""
        return self.settings | point.values | self._meshes.get(point.name, {})


def digested(tables: dict[str, Any], checked: Case, known: dict[str, str]) -> dict[str, Any]:
    """A case's tables, with digests in the place of the paths of its files. Those that are `known` are kept there."""

    def digest(files: Iterable[Path]) -> str:
        key = str(files := list(files))
        if key not in known:
            contents = hashlib.sha256()
            for file in files:
                contents.update(file.read_bytes())
            known[key] = f"contents {contents.hexdigest()[:16]}"
        return known[key]

    tables = deepcopy(tables)
    if checked.mesh.file:
        with concerning("mesh"):
            tables["mesh"] |= {"file": digest(mesh_files(checked.mesh).values()), "facet_tags": None}
    for table in tables.get("table", {}).values():
        table["file"] = digest([Path(table["file"])])
    return tables


def resumed(plan: SweepPlan, sweep: Path, overwrite: bool) -> dict[str, Point]:
    """By name, the plan's points as far as the folder has them, after those that only earlier calls asked for.

    Nothing in the folder changes unless all its results belong to this case, or may be overwritten.
    """
    asked = {point.name: point for point in plan.points}
    kept = {}
    for record in [] if overwrite else sorted(sweep.glob(f"*/{RECORD}")):
        earlier = _read(record)
        now = asked.get(earlier.name) or plan.point(earlier.name, earlier.values, earlier.after)
        changes = now.changes_from(earlier)
        if earlier.values.keys() != set(plan.keys):
            changes = [f"the swept keys from {', '.join(earlier.values)} to {', '.join(plan.keys)}"]
        if changes and (earlier.has_run or (earlier.tables and earlier.status != "failed")):
            raise InputError(
                f"{sweep} holds another sweep. For {earlier.name}, this call changes {', '.join(changes[:3])}. "
                "Repeat the earlier options, or pass --overwrite, or another folder as --out"
            )
        if not changes and earlier.tables:
            kept[earlier.name] = earlier if earlier.name not in asked or now.tables == earlier.tables else now
    for record in list(sweep.glob(f"*/{RECORD}")):
        if record.parent.name not in kept:
            record.unlink()
    return {name: point for name, point in kept.items() if name not in asked} | {
        name: kept.get(name, point) for name, point in asked.items()
    }


def begin(point: Point, sweep: Path) -> None:
    """A run that has no record belongs to no sweep any more, and must be gone before there is one."""
    if not (sweep / point.name / RECORD).exists():
        with closing(RunFolder(sweep / point.name, reuse=True)) as folder:
            folder.clear()
    point.save(sweep)


def _recorded(tables: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    """Those keys that cannot change between two cases, although they only say what is written."""
    output, others = tables.get("output", {}), other.get("output", {})
    keys = {"output.nusselt": output["nusselt"]} if "nusselt" in output and "nusselt" in others else {}
    for kind in ("integrals", "means"):
        keys |= {
            f"output.{kind}.{name}": each for name, each in output.get(kind, {}).items() if name in others.get(kind, {})
        }
    time = tables.get("time", {})
    if (
        (output.get("statistics") or others.get("statistics"))
        and time
        and time["end"] == other.get("time", {}).get("end")
    ):
        keys |= {"time.average_from": time.get("average_from"), "output.statistics": bool(output.get("statistics"))}
    return keys


def _read(record: Path) -> Point:
    try:
        entries = json.loads(record.read_text("utf-8"))
        if entries.pop("format") > FORMAT:
            raise InputError(f"{record} has a newer format than this version reads: upgrade torchfem-bq")
        return replace(Point(**entries), name=record.parent.name)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{record} is damaged: remove it, and that point will run again") from None


def _lists(over: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    if not isinstance(over, Mapping) or not over:
        raise InputError('a sweep needs the values of at least one key, as in {"ra": [1e4, 1e5]}')
    lists = {}
    for key, values in over.items():
        with concerning(str(key)):
            is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
            given = list(islice(values, _MOST_POINTS + 1)) if is_list else []
            if not given:
                raise InputError(f"expected a list of values to sweep over, not {values!r}")
            if len(given) > _MOST_POINTS:
                raise InputError(f"there are too many values: a sweep takes at most {_MOST_POINTS:,} points")
            lists[key] = plain(given)
    if (count := math.prod(map(len, lists.values()))) > _MOST_POINTS:
        raise InputError(f"the values make {count:,} points, and a sweep takes at most {_MOST_POINTS:,}")
    return lists


def _name(values: Mapping[str, Any]) -> str:
    """It is safe on any file system, and differs for any other values."""

    def spelled(value: Any) -> str:
        if isinstance(value, bool) or not isinstance(value, int | float):
            return value if isinstance(value, str) else json.dumps(value, default=str)
        return f"{value:g}".replace("e+0", "e").replace("e+", "e") if float(f"{value:g}") == value else repr(value)

    exact = ",".join(f"{key}={spelled(value)}" for key, value in sorted(values.items()))
    safe = re.sub(r"[^a-z0-9_=,.+-]+", "_", exact.lower())[:_LONGEST_NAME].strip(".")
    return safe if safe == exact else f"{safe}-{hashlib.sha256(exact.encode(errors='replace')).hexdigest()[:8]}"
