"""The [parameters] table, whose entries may refer to each other in any order."""

import keyword
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from torchfem_bq.base.exceptions import InputError, concerning
from torchfem_bq.expressions.formula import FUNCTIONS, Formula, check_table_name
from torchfem_bq.expressions.table import Table
from torchfem_bq.problem.scalars import check_name

_RESERVED = {"x", "y", "z", "t", "T", "pi", *FUNCTIONS}
_LONGEST_CHAIN = 30


def number(value: Any, parameters: Mapping[str, float]) -> float:
    """A number, or a formula in the parameters."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f"expected a number or a formula, not {value!r}")
    if isinstance(value, float) and value - value != 0:
        raise InputError(f"expected a finite number, not {value}")
    return float(Formula(str(value), (), parameters, getattr(parameters, "tables", None))())


class Parameters(Mapping[str, float]):
    """It also has the names of the case's `scalars`, and its `tables`: all else that formulas may use."""

    def __init__(self, table: Any, scalars: Iterable[str] = (), tables: Mapping[str, Table] | None = None) -> None:
        if not isinstance(table, dict):
            raise InputError("parameters must be a table")
        # Python, which parses formulas, reads the micro sign and the letter mu as one name.
        self._table = table = {unicodedata.normalize("NFKC", name): value for name, value in table.items()}
        self.scalars = tuple(scalars)
        self.tables = tables or {}
        for name in self.tables:
            check_table_name(name, (*_RESERVED, *table, *self.scalars))
        self._values: dict[str, float] = {}
        self._pending: list[str] = []
        for name in table:
            if name in _RESERVED or keyword.iskeyword(name) or not name.isidentifier():
                raise InputError(f"parameters: {name!r} cannot name a parameter: it is reserved or is not one word")
            self[name]
        for name in self.scalars:
            check_name(name, table)

    def __getitem__(self, name: str) -> float:
        if name not in self._values:
            if name in self._pending:
                raise InputError(
                    f"the parameters {' -> '.join([*self._pending, name])} refer to each other in a circle"
                )
            if len(self._pending) > _LONGEST_CHAIN:
                raise InputError(f"more than {_LONGEST_CHAIN} parameters refer ahead in a chain: reorder them")
            self._pending.append(name)
            with concerning(f"parameters.{name}"):
                self._values[name] = number(self._table[name], self)
            self._pending.pop()
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._table

    def __iter__(self) -> Iterator[str]:
        return iter(self._table)

    def __len__(self) -> int:
        return len(self._table)
