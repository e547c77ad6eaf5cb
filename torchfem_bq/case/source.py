"""Finding a case file, reading it, and overriding its values."""

import os
import re
import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from torchfem_bq.base.exceptions import InputError, unknown
from torchfem_bq.base.text import decode

DEEPEST = 20  # levels of tables and lists
_KEY = r"""[\w-]+|"[^"\n]*"|'[^'\n]*'"""
_PATHS = (("mesh", "file"), ("mesh", "facet_tags"), ("initial", "from"))
_LONGEST_HINTED = 300  # characters of a line. The search for a hint takes longer than in proportion to them.
_HINTS = {
    r"=\s*[-+]?\d+,\d": "Write a decimal point, not a decimal comma",
    "[\u201c\u201d\u2018\u2019]": "Use straight quotes",
    r'"[^"]*\\': "Write a path with /, or in 'single quotes'",
    r"(?<![\d\w])\.\d|\d\.(?!\d)": "Write a digit on both sides of a decimal point",
    r"=\s*(True|False|TRUE|FALSE)\s*$": "Write true and false in lower case",
    r"""=[^"']*([*/^(]|\b[A-Za-z])[^"']*$""": "Put formulas and words in quotes",
}


def shipped_cases() -> dict[str, Path]:
    package = Path(__file__).resolve().parents[1]
    # The wheel has the cases inside the package; a clone has them beside it.
    folder = package / "cases" if (package / "cases").is_dir() else package.parent / "cases"
    return {file.stem: file for file in sorted(folder.glob("*.toml"))}


def find_case(case: str | PathLike[str]) -> Path:
    """The file at a path, or of a shipped case's name. A run folder stands for its case.toml."""
    path = Path(case)
    shipped = shipped_cases()
    if path.is_file():
        return path
    if str(case) in shipped:
        return shipped[str(case)]
    if (path / "case.toml").is_file():
        return path / "case.toml"
    if Path(f"{path}.toml").is_file():
        raise InputError(f"there is no case file {path}. Did you mean {path}.toml?")
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"there is no case file {path}")
    raise unknown("case", str(case), shipped)


def as_shipped_in(release: int, case: str | PathLike[str]) -> str | PathLike[str]:
    """The file that a shipped case's name stood for in an earlier release, if it has been rewritten since.

    A folder `release-N` among the shipped cases has those that the next release has changed. Any other case stays.
    """
    path = find_case(case)
    if path != shipped_cases().get(str(case)):
        return case
    editions = {int(each.parent.name.split("-")[1]): each for each in path.parent.glob(f"release-*/{path.name}")}
    later = [number for number in editions if number >= release]
    return editions[min(later)] if later else case


def default_folder(path: Path, study: str = "") -> Path:
    """Where a case file's results go, or those of a `study` of it. A run folder's own case goes on in that folder."""
    stored = path.name == "case.toml" and (path.parent / "fields").is_dir()
    if stored and not study:
        return path.parent
    name = path.resolve().parent.name if stored else path.stem
    return Path("runs", f"{name}-{study}" if study else name)


def read_text(path: Path) -> str:
    try:
        return decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None


def read_tables(path: Path) -> dict[str, Any]:
    # TOML wants quotes around a name with spaces or accents. Without them it can mean only one thing.
    text = re.sub(
        r"""(?m)^([^\S\n]*\[(?:boundary|region|scalar)\.)\s*+([^\]."'\\\n]*[^\]."'\\\s])\s*\]""",
        r'\1"\2"]',
        read_text(path),
    )
    text = re.sub(
        r"(?m)^([ \t]*)([^\W\d]\w*)([ \t]*=(?!=))", lambda m: m[0] if m[2].isascii() else f'{m[1]}"{m[2]}"{m[3]}', text
    )
    try:
        if re.search(rf"(?m)(?:^|[{{,])[ \t[]*(({_KEY})[ \t]*\.[ \t]*){{{DEEPEST}}}", text):
            raise RecursionError
        tables = tomllib.loads(text.replace("\u00a0", " "))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else text.strip().rpartition("\n")[2]
        code = line.partition("#")[0][:_LONGEST_HINTED]
        hint = next((f". {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, code)), "")
        raise InputError(f"not valid TOML: {error}: {line[:100]}{hint}") from None
    except RecursionError:
        raise InputError("not valid TOML: its lists or tables nest too deeply") from None
    except ValueError:
        raise InputError("not valid TOML: a whole number has thousands of digits") from None
    check_limits(tables)
    return tables


def check_limits(value: Any, depth: int = 0) -> None:
    """Refuse what Python could not even print in a message."""
    if depth > DEEPEST:
        raise InputError("its lists or tables nest too deeply")
    if isinstance(value, int) and value.bit_length() > 1000:
        raise InputError("a whole number has over 300 digits")
    if isinstance(value, Mapping | list | tuple):
        for entry in value.values() if isinstance(value, Mapping) else value:
            check_limits(entry, depth + 1)


def anchor_paths(tables: dict[str, Any], folder: Path, settings: Mapping[str, Any]) -> None:
    """Make paths absolute. They are relative to the case file; one from a setting may be to the working folder."""
    places = [(name, tables.get(name), key) for name, key in _PATHS]
    if isinstance(tables.get("table"), dict):
        places += [(f"table.{name}", table, "file") for name, table in tables["table"].items()]
    for name, table, key in places:
        if not isinstance(table, dict) or not isinstance(table.get(key), str | PathLike):
            continue
        text = str(table[key])
        if re.search(r"[\0-\x1f]", text):
            raise InputError(f"{name}.{key}: {text!r} has a backslash escape: write it with /, or in 'single quotes'")
        bases = [folder, Path()] if f"{name}.{key}" in settings else [folder]
        # Unlike pathlib's, these functions raise no error for an unknown user or a name that is too long.
        options = [base / os.path.expanduser(form) for base in bases for form in (text, text.replace("\\", "/"))]  # noqa: PTH111
        table[key] = os.path.realpath(
            next(filter(os.path.exists, options), options[-1] if text[:2] == "~\\" else options[0])
        )
