"""Values that are given beside a case file, as by `--set` and `--over`."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from torchfem_bq.base.exceptions import InputError, concerning, unknown
from torchfem_bq.case.source import DEEPEST, check_limits

_QUOTED = r""""(?:[^"\\]|\\.)*"|'[^']*'"""


def parse_setting(text: str) -> tuple[str, Any]:
    """KEY=VALUE from the command line."""
    key, value = _sides(text, "--set takes KEY=VALUE, such as ra=1e7 or time.end=20")
    return key, _value(value)


def parse_values(text: str) -> tuple[str, list[Any]]:
    """KEY=V1,V2,... from the command line. Commas within brackets or quotes belong to a value."""
    key, values = _sides(text, "--over takes KEY=V1,V2..., such as ra=1e4,1e5")
    entries = list(_split(values, ","))
    if not all(entries):
        raise InputError(f"--over {text}: a value is missing beside a comma")
    return key, list(map(_value, entries))


def _sides(text: str, usage: str) -> tuple[str, str]:
    signs = (token.start() for token in re.finditer(rf"{_QUOTED}|=", text) if token[0] == "=")
    place = next(signs, text.find("="))
    key = text[:place].strip()
    value = text[place + 1 :].strip()
    if place < 0 or not key or not value:
        raise InputError(f"{usage}, not {text[:100]!r}")
    return key, value


def _value(text: str, depth: int = 0) -> Any:
    """What is not TOML is text, such as `2*pi` or `slip`. So it is in a list or a table whose quotes a shell took."""
    if depth > DEEPEST:
        raise InputError("a value's lists or tables nest too deeply")
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {text}")["value"]
    inner = [entry for entry in _split(text[1:-1], ",") if entry]
    if text[:1] + text[-1:] == "[]":
        return [_value(entry, depth + 1) for entry in inner]
    if text[:1] + text[-1:] == "{}" and all("=" in entry for entry in inner):
        pairs = (entry.split("=", 1) for entry in inner)
        return {key.strip().strip("\"'"): _value(value.strip(), depth + 1) for key, value in pairs}
    return text


def _split(text: str, mark: str) -> Iterator[str]:
    """At each `mark` outside of quotes and brackets."""
    depth = 0
    start = 0
    for token in re.finditer(rf"{_QUOTED}|[][(){{}}{mark}]", text):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if token[0] == mark and depth <= 0:
            yield text[start : token.start()].strip()
            start = token.end()
    yield text[start:].strip()


def override(tables: dict[str, Any], settings: Mapping[str, Any]) -> None:
    """Set parameters by name and other values by dotted key. None removes a key or a table."""
    for key, value in settings.items():
        *path, last = place_of(key, value, tables)
        table = tables
        for name in path:
            table = table.setdefault(name, {})
            if not isinstance(table, dict):
                raise InputError(f"cannot set {key}: {name} is not a table")
        if value is None:
            table.pop(last, None)
        else:
            with concerning(key[:100]):
                table[last] = plain(value)


def starting_from(folder: Path, tables: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that put a run's last fields in the place of a case's initial values."""
    replaced = ["initial.velocity", "initial.pressure", "initial.temperature", "initial.amplitude"]
    replaced += [f'scalar."{name}".initial' for name in tables.get("scalar", {})]
    started = (name for name, table in tables.get("region", {}).items() if "initial_temperature" in table)
    replaced += [f'region."{name}".initial_temperature' for name in started]
    return dict.fromkeys(replaced) | {"initial.from": str(folder.resolve())}


def place_of(key: str, value: Any, tables: Mapping[str, Any]) -> list[str]:
    """The tables that lead to a setting, and its name. A name that has a dot stands in quotes, as in TOML."""
    names = [name[1:-1] if re.fullmatch(_QUOTED, name) else name for name in _split(str(key), ".")]
    if len(names) > DEEPEST:
        raise InputError(f"the key {key[:40]}... has {len(names)} levels, and no key has more than four")
    parameters = tables.get("parameters", {})
    name = names[-1]
    if not isinstance(parameters, dict) or names[:-1] not in ([], ["parameters"]) or name in parameters:
        return ["parameters", name] if len(names) == 1 and isinstance(parameters, dict) else names
    if len(names) == 2:
        for other in (other for other in parameters if other.casefold() == name.casefold() and value is not None):
            raise InputError(
                f"{key} would be a new parameter beside {other!r}, and change nothing: set {other} instead"
            )
    elif not (name in {"title", "format", *tables} or isinstance(value, dict)):
        homes = (home for home, table in tables.items() if isinstance(table, dict) and name in table)
        example = next((f"{home}.{name}" for home in homes), "time.end")
        raise InputError(f"{unknown('parameter', name, parameters)}. Other keys are dotted, as in {example}")
    return names


def plain(value: Any) -> Any:
    """A copy in the types that TOML has."""
    check_limits(value)
    if getattr(value, "requires_grad", False):
        raise InputError("a case has no gradients: build a Flow from Python, and run it in one process")
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return fspath(value) if isinstance(value, PathLike) else value
