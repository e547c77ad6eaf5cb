"""Finding a case file, reading it, and overriding its values."""

import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from torchfem_bq.exceptions import InputError, unknown


def shipped_cases() -> dict[str, Path]:
    package = Path(__file__).resolve().parents[1]
    # The wheel has the cases inside the package; a clone has them beside it.
    folder = package / "cases" if (package / "cases").is_dir() else package.parent / "cases"
    return {file.stem: file for file in sorted(folder.glob("*.toml"))}


def find_case(case: str | PathLike[str]) -> Path:
    """The file at a path, or of a shipped case's name. A run folder stands for its case.toml."""
    path, shipped = Path(case), shipped_cases()
    if path.is_file():
        return path
    if str(case) in shipped:
        return shipped[str(case)]
    if (path / "case.toml").is_file():
        return path / "case.toml"
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"there is no case file {path}")
    raise unknown("case", str(case), shipped)


def read_text(path: Path) -> str:
    try:
        return path.read_text("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError("the file is not UTF-8 text") from None
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None


def read_tables(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {error}") from None


def parse_setting(text: str) -> tuple[str, Any]:
    """KEY=VALUE from the command line. A value that is not TOML, such as `2*pi` or `slip`, is text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise InputError(f"--set takes KEY=VALUE, such as ra=1e7 or time.end=20, not {text!r}")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value


def override(tables: dict[str, Any], settings: Mapping[str, Any]) -> None:
    """Set parameters by name and other values by dotted key. None removes a key or a table."""
    for key, value in settings.items():
        *path, last = key.split(".")
        parameters = tables.get("parameters", {})
        if (
            not path
            and isinstance(parameters, dict)
            and (last in parameters or last not in {"title", "format", *tables})
        ):
            if last not in parameters:
                raise InputError(f"{unknown('parameter', last, parameters)}. Other keys are dotted, as in time.end")
            path = ["parameters"]
        table = tables
        for name in path:
            table = table.setdefault(name, {})
            if not isinstance(table, dict):
                raise InputError(f"cannot set {key}: {name} is not a table")
        if value is None:
            table.pop(last, None)
        else:
            table[last] = value.tolist() if hasattr(value, "tolist") else value
