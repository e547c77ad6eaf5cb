"""What the folder of a branch holds, and how a stopped one goes on."""

import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torchfem_bq._version import __version__
from torchfem_bq.base.exceptions import InputError
from torchfem_bq.case.advice import differences
from torchfem_bq.flow.solution import Solution
from torchfem_bq.output.checkpoint import Checkpoint, write
from torchfem_bq.output.writing import replacing
from torchfem_bq.runs.sweeps.table import Row

FORMAT = 1
PROGRESS = "progress.npz"
FACTS = "branch.json"
TABLE = "branch.csv"
CHART = "branch.png"
STATES = "states"
_STATE_FILE = re.compile(r"\d{4,}\.npz")
_MAY_CHANGE = ("title", "output.pictures")


@dataclass
class Record:
    """It is kept in a checkpoint of the branch's first state, which is replaced after each step.

    Attributes:
        request: The options and the case, which a call must repeat to go on.
        rows: Those of the table.
        notices: All so far.
        moves: Whether the fluid moves anywhere.
        snapshot: That of the continuation.
    """

    request: dict[str, Any]
    rows: list[Row] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    moves: bool = False
    snapshot: dict[str, Any] = field(default_factory=dict)

    def save(self, folder: Path, anchor: Solution) -> None:
        write(folder / PROGRESS, anchor, output={"branch": {"format": FORMAT} | asdict(self)})

    def facts(self) -> dict[str, Any]:
        """What `--json` prints."""
        keys = "kind", "value", "frequency", "branch", "state"
        return {
            "format": FORMAT,
            "version": __version__,
            "parameter": self.request["options"]["--over"],
            "points": [{key: row[key] for key in keys} for row in self.rows if row["kind"]],
            "ends": self.snapshot["ends"],
            "notices": self.notices,
        }

    def write_facts(self, folder: Path) -> None:
        with replacing(folder / FACTS) as path:
            path.write_text(json.dumps(self.facts(), indent=2) + "\n", "utf-8")


def resumed(folder: Path, request: Mapping[str, Any]) -> tuple[Record, Checkpoint] | None:
    """The folder's record and its checkpoint, if it has one. It must be that of this `request`."""
    if not (folder / PROGRESS).exists():
        return None
    try:
        saved = Checkpoint.read(folder / PROGRESS)
        entries = dict(saved.output["branch"])
        if entries.pop("format") > FORMAT:
            raise InputError(f"{saved.path} has a newer format than this version reads: upgrade torchfem-bq")
        record = Record(**entries)
    except InputError as error:
        raise InputError(f"{error}. Pass --overwrite to start anew") from None
    except (KeyError, TypeError):
        raise InputError(f"{folder / PROGRESS} is no record of a branch. Pass --overwrite to start anew") from None
    changes = [text for part in request for text in differences(record.request[part], request[part], _MAY_CHANGE)]
    if changes:
        raise InputError(
            f"{folder} holds another branch. This call changes {', '.join(changes[:3])}. Repeat the earlier options, "
            "or pass --overwrite, or another folder as --out"
        )
    return record, saved


def clear(folder: Path) -> None:
    """Remove what an earlier branch wrote, its record first."""
    states = [file for file in (folder / STATES).glob("*") if _STATE_FILE.fullmatch(file.name)]
    for file in (*(folder / name for name in (PROGRESS, FACTS, TABLE, CHART)), *states):
        file.unlink(missing_ok=True)
