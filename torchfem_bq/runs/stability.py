"""The linear stability of a case's steady state."""

import json
import re
from collections.abc import Mapping
from functools import reduce
from os import PathLike
from pathlib import Path
from typing import Any

from torchfem_bq.base.exceptions import InputError, concerning, unknown
from torchfem_bq.case.build import build_model, build_state
from torchfem_bq.case.parameters import number
from torchfem_bq.case.schema import InitialTable, load, parameters_of
from torchfem_bq.flow.model import Model
from torchfem_bq.output.folder import STABILITY
from torchfem_bq.output.grid import Grid
from torchfem_bq.output.terminal import Terminal
from torchfem_bq.output.writing import replacing
from torchfem_bq.solvers.stability.critical import critical_value
from torchfem_bq.solvers.stability.leading import Eigenmodes, stability


def analyse(
    source: str | PathLike[str], settings: Mapping[str, Any], parameter: str | None, count: int, folder: Path
) -> dict[str, Any]:
    """Write the state and its modes to `folder`, and return what its stability.json holds."""
    terminal = Terminal()

    def model_at(value: float) -> Model:
        return build_model(load(source, {**settings, str(parameter): value})[2], "cpu")

    def tell(value: float, eigenvalue: complex) -> None:
        terminal.say(f"{parameter} = {value:<14.9g}eigenvalue {eigenvalue.real:+.4e} {eigenvalue.imag:+.4e}i")

    with terminal.notices():
        _, tables, case = load(source, settings)
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file, so it cannot hold the modes")
        with concerning(str(source)):
            guess = None if parameter is None else _present_value(tables, parameter)
            if case.time and not case.initial.source:
                # What starts a run in time is a disturbance, and no guess at a steady state.
                scalars = {
                    name: each.model_copy(update={"initial": None}) for name, each in (case.scalar or {}).items()
                }
                case = case.model_copy(update={"initial": InitialTable(), "scalar": scalars})
            model = build_model(case, "cpu")
            terminal.describe(case.title, model)
            start = build_state(case, model)
            with terminal.status("Finding eigenvalues"):
                if guess is None:
                    result = stability(model, start, count=count)
                else:
                    result = critical_value(model_at, guess, start, count=count, callback=tell)
    facts = {
        "eigenvalues": [[value.real, value.imag] for value in result.eigenvalues.tolist()],
        "parameter": parameter,
        "critical": result.critical,
        "unknowns": model.unknowns,
        "notices": terminal.noticed,
    }
    _write(result, facts, folder)
    terminal.say(f"The state and its modes are in {folder}")
    return facts


def _present_value(tables: dict[str, Any], key: str) -> float:
    parameters = parameters_of(tables)
    with concerning("--critical"):
        if key in parameters:
            return parameters[key]
        try:
            return number(reduce(lambda table, name: table[name], key.split("."), tables), parameters)
        except (KeyError, TypeError):
            raise unknown("parameter", key, parameters) from None


def _write(result: Eigenmodes, facts: dict[str, Any], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for file in list(folder.iterdir()):
        if re.fullmatch(r"mode_\d+\.(vtu|png)|state\.png", file.name):
            file.unlink()
    grid = Grid(result.state.model)
    with replacing(folder / "state.vtu") as path:
        grid.write(result.state.gathered(), path)
    for index, (real, imaginary) in enumerate(result.modes, 1):
        with replacing(folder / f"mode_{index}.vtu") as path:
            grid.write(real.gathered() | {f"{name}_imag": part for name, part in imaginary.gathered().items()}, path)
    with replacing(folder / STABILITY) as path:
        path.write_text(json.dumps(facts, indent=2) + "\n")
