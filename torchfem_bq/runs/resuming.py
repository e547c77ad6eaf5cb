"""What a resumed run keeps of its past: the defaults that it began with, and when its coefficients last changed."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.case.releases import second_defaults
from torchfem_bq.case.schema import Case, load
from torchfem_bq.case.values import Table
from torchfem_bq.expressions.formula import Formula
from torchfem_bq.output.checkpoint import Checkpoint
from torchfem_bq.output.folder import CASE
from torchfem_bq.output.migration import DEFAULTS


@dataclass(frozen=True)
class Course:
    """Kept in a run's checkpoints. The `coefficients`, by key, have held `since` a time, or else from the start.

    So have the `columns`: what those columns of the history mean that a case defines. `defaults` is the number of
    the release whose defaults the run began with.
    """

    defaults: int
    coefficients: dict[str, str]
    since: float | None = None
    columns: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, case: Case, defaults: int, saved: Checkpoint | None) -> "Course":
        """The course of a run that goes on from `saved`. It must take a step if its coefficients have changed."""
        now = dict(_coefficients(case))
        columns = dict(_columns(case))
        if saved is None or case.time is None:
            return cls(defaults, now, None, columns)
        before = cls(**saved.course) if saved.course else cls(defaults, _stored(saved.path.parent) or now)
        unspoken = second_defaults(case) if defaults < DEFAULTS else {}
        then = {".".join(path): _spelled(value) for path, value in unspoken.items()} | before.coefficients
        changed = [key for key in then | now if then.get(key) != now.get(key)]
        changed += [key for key, meaning in columns.items() if before.columns.get(key, meaning) != meaning]
        if changed and case.time.end <= saved.time * (1 + 1e-9):
            raise InputError(
                f"{', '.join(changed)} would change, but the run is already at t = {saved.time:g}, so no step would be "
                "taken with the new values. Give a later time.end, or start anew with --overwrite or another --out"
            )
        return cls(defaults, now, saved.time if changed else before.since, before.columns | columns)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def _stored(folder: Path) -> dict[str, str] | None:
    """The coefficients of a run whose checkpoint does not list them."""
    with suppress(InputError):
        return dict(_coefficients(load(folder / CASE, None, defaults=1)[2]))
    return None


def _coefficients(case: Case) -> Iterator[tuple[str, str]]:
    """All that the equations depend on, with the parameters put in."""
    tables: dict[str, Table] = {"fluid": case.fluid, "method": case.method}
    tables |= {f"boundary.{name}": table for name, table in (case.boundary or {}).items()}
    tables |= {f"region.{name}": table for name, table in (case.region or {}).items()}
    tables |= {f"scalar.{name}": table for name, table in (case.scalar or {}).items()}
    tables |= {"exact": case.exact} if case.exact.manufacture else {}
    for name, table in tables.items():
        for key, value in table:
            if value is not None and key != "initial":
                yield f"{name}.{key}", _spelled(value)


def _columns(case: Case) -> Iterator[tuple[str, str]]:
    if case.output.nusselt:
        yield "output.nusselt", _spelled(list(case.output.nusselt))
    for kind, tables in (("integrals", case.output.integrals), ("means", case.output.means)):
        yield from ((f"output.{kind}.{name}", _spelled(table)) for name, table in (tables or {}).items())


def _spelled(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_spelled, value))}]"
    if isinstance(value, dict | Table):
        return _spelled([f"{key} = {_spelled(entry)}" for key, entry in sorted(dict(value).items())])
    if isinstance(value, Formula):
        named = [f"{k}={v:.12g}" for k, v in value.parameters.items()] + [f"{k}={v}" for k, v in value.tables.items()]
        return f"{''.join(value.text.split())} with {_spelled(named)}"
    return f"{value:.12g}" if isinstance(value, int | float) else str(value)
