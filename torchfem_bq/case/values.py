"""The kinds of value in a case file. Validation turns formulas into numbers or functions."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    ConfigDict,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from torchfem_bq.base.exceptions import InputError, integer, positive, unknown
from torchfem_bq.case.parameters import number
from torchfem_bq.diagnostics.integrals import symbols
from torchfem_bq.expressions.formula import Formula
from torchfem_bq.flow.variables import law_variables

Check = Callable[[Any, ValidationInfo], Any]

_LARGEST = 1e150  # Norms take squares, and those end at 1e308.


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            raise InputError(f"expected a table, not {table!r}")
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in table:
            if key not in known:
                raise unknown("key", key, known)
        return table

    def given(self, *names: str) -> dict[str, Any]:
        """Those of the keys that the file sets, so that the Python interface holds the only copy of each default."""
        return {name: getattr(self, name) for name in names or self.model_fields_set if name in self.model_fields_set}


def huge_numbers(value: Any, key: str) -> Iterator[tuple[str, float]]:
    """The numbers in a checked value whose products can overflow, each with its dotted key."""
    if isinstance(value, Table | dict):
        for name, entry in dict(value).items():
            yield from huge_numbers(entry, f"{key}.{name}")
    elif isinstance(value, list):
        for entry in value:
            yield from huge_numbers(entry, key)
    elif isinstance(value, float) and abs(value) > _LARGEST:
        yield key, value


def _number(value: Any, info: ValidationInfo) -> float:
    return number(value, info.context or {})


def _divisor(value: Any, info: ValidationInfo) -> float:
    if (found := positive("it", _number(value, info))) < 1 / _LARGEST:
        raise InputError(f"{found:.3g} is so small that dividing by it overflows")
    return found


def _whole(low: int) -> Check:
    return lambda value, info: integer("it", _number(value, info), low)


def _formula(*variables: str, dependent: bool = False) -> Check:
    """A `dependent` one may also read the solution. A parameter hides any such variable but T and the scalars."""

    def check(value: Any, info: ValidationInfo) -> float | Formula:
        if not isinstance(value, str):
            return _number(value, info)
        scalars = getattr(info.context, "scalars", ())
        known = law_variables(3, 3, heated=True, scalars=scalars) if dependent else ()
        read = [name for name in known if name in ("T", *scalars) or name not in (info.context or {})]
        formula = Formula(value, (*variables, *read), info.context, getattr(info.context, "tables", None))
        return formula if formula.variables else float(formula())

    return check


def _density(value: Any, info: ValidationInfo) -> float | Formula:
    hidden = {"speed", "strain_rate"} & {*(info.context or {})}  # by parameters
    known = [name for name in symbols(getattr(info.context, "scalars", ())) if name not in hidden]
    return _formula("x", "y", "z", "t", *known)(value, info)


def _list(check: Check, *, or_single: bool = False) -> Check:
    def check_all(value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, list | tuple):
            return [check(entry, info) for entry in value]
        if or_single:
            return check(value, info)
        raise InputError(f"expected a list with an entry for each axis, not {value!r}")

    return check_all


def _is_list(value: Any, depth: int) -> bool:
    return not depth or (isinstance(value, list | tuple) and all(_is_list(entry, depth - 1) for entry in value))


def _points(value: Any, info: ValidationInfo) -> list[list[float]]:
    if not _is_list(value, 2):
        raise InputError(f"expected a list of points, as in [[0, 0.5]], not {value!r}")
    return _list(_list(_number))(value, info)


def _lines(value: Any, info: ValidationInfo) -> list[list[list[float]]]:
    if not (_is_list(value, 3) and all(len(ends) == 2 for ends in value)):
        raise InputError(f"expected a list of pairs of points, as in [[[0, 0.5], [1, 0.5]]], not {value!r}")
    return [_points(ends, info) for ends in value]


def _word(value: Any, kind: str, words: tuple[str, ...]) -> str:
    """Case, spaces, hyphens and underscores do not count."""
    for word in words:
        if re.sub(r"[\W_]", "", str(value).casefold()) == re.sub(r"[\W_]", "", word):
            return word
    raise unknown(kind, value, words)


def _name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"expected the name or number of a boundary, not {value!r}")
    return str(value)


def _periodic(value: Any) -> bool | list[str | list[str]]:
    if isinstance(value, bool):
        return value
    entries = value if isinstance(value, list) else [value]
    if len(entries) == 2 and all(
        not isinstance(e, list) and str(e).strip().lower() not in ("x", "y", "z") for e in entries
    ):
        entries = [entries]
    if any(isinstance(entry, list) and len(entry) != 2 for entry in entries):
        raise InputError(f'expected axes or pairs of boundaries, as in ["x"] or [["inlet", "outlet"]], not {value!r}')
    return [list(map(_name, e)) if isinstance(e, list) else _word(e, "axis", ("x", "y", "z")) for e in entries]


def one_of(kind: str, *words: str) -> PlainValidator:
    return PlainValidator(lambda value: _word(value, kind, words))


def _grad_div(value: Any, info: ValidationInfo) -> float | str | Formula:
    """A parameter that is called auto, h or speed keeps its meaning."""
    automatic = isinstance(value, str) and value.strip().casefold() == "auto" and value not in (info.context or {})
    variables = [name for name in ("h", "speed") if name not in (info.context or {})]
    return "auto" if automatic else _formula(*variables)(value, info)


def _enriched(value: Any) -> bool | list[str]:
    with suppress(ValidationError):
        return TypeAdapter(bool).validate_python(value)
    names = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f'expected true, false or a list of fields, as in ["temperature"], not {value!r}')
    return list(names)


def _number_or_table(value: Any, info: ValidationInfo) -> float | dict[str, float]:
    if isinstance(value, dict):
        return {name: _number(entry, info) for name, entry in value.items()}
    return _number(value, info)


def _wall_velocity(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str):
        return _word(value, "velocity condition", ("no-slip", "slip", "outflow"))
    return _list(_field)(value, info)


_field = _formula("x", "y", "z", "t")
_law = _formula("x", "y", "z", "t", dependent=True)

Name = Annotated[str, PlainValidator(_name)]
Periodic = Annotated[bool | list[str | list[str]], PlainValidator(_periodic)]
Number = Annotated[float, PlainValidator(_number)]
Numbers = Annotated[list[float], PlainValidator(_list(_number))]
Points = Annotated[Sequence[list[float]], PlainValidator(_points)]
Lines = Annotated[Sequence[list[list[float]]], PlainValidator(_lines)]
NumberOrNumbers = Annotated[float | list[float], PlainValidator(_list(_number, or_single=True))]
Positive = Annotated[float, PlainValidator(lambda value, info: positive("it", _number(value, info)))]
Divisor = Annotated[float, PlainValidator(_divisor)]
Natural = Annotated[int, PlainValidator(_whole(0))]
Counts = Annotated[int | list[int], PlainValidator(_list(_whole(1), or_single=True))]
ScalarField = Annotated[float | Formula, PlainValidator(_field)]
VectorField = Annotated[list[float | Formula], PlainValidator(_list(_field))]
ScalarOrVectorField = Annotated[float | Formula | list[float | Formula], PlainValidator(_list(_field, or_single=True))]
Law = Annotated[float | Formula, PlainValidator(_law)]
VectorLaw = Annotated[list[float | Formula], PlainValidator(_list(_law))]
Diffusivity = Annotated[float | Formula | list[float | Formula], PlainValidator(_list(_law, or_single=True))]
Density = Annotated[float | Formula, PlainValidator(_density)]
TauLaw = Annotated[float | Formula, PlainValidator(_formula("h", "speed"))]
FanLaw = Annotated[float | Formula, PlainValidator(_formula("t", "flow_rate"))]
JumpLaw = Annotated[float | Formula, PlainValidator(_formula("h"))]
GradDiv = Annotated[float | str | Formula, PlainValidator(_grad_div)]
Enriched = Annotated[bool | list[str], PlainValidator(_enriched)]
NumberByField = Annotated[float | dict[str, float], PlainValidator(_number_or_table)]
WallVelocity = Annotated[str | list[float | Formula], PlainValidator(_wall_velocity)]
