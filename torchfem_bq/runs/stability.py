"""The linear stability of a case's steady state."""

import csv
import json
import re
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from torchfem_bq.base.exceptions import InputError, concerning
from torchfem_bq.case.advice import announce_fixed_mesh
from torchfem_bq.case.build import build_model, build_state
from torchfem_bq.case.parameters import number
from torchfem_bq.case.schema import load, number_at, parameters_of
from torchfem_bq.fem.function import Function
from torchfem_bq.flow.disturbance import Disturbance
from torchfem_bq.flow.model import Model
from torchfem_bq.output import checkpoint
from torchfem_bq.output.folder import STABILITY, strict
from torchfem_bq.output.grid import Grid
from torchfem_bq.output.terminal import Terminal
from torchfem_bq.output.writing import replacing
from torchfem_bq.solvers.stability.analysis import critical_value, stability
from torchfem_bq.solvers.stability.modes import Eigenmodes, Mode, sensitivity


def analyse(
    source: str | PathLike[str],
    settings: Mapping[str, Any],
    parameter: str | None,
    count: int,
    folder: Path,
    wavenumbers: Sequence[Any] = (),
    adjoint: bool = False,
) -> dict[str, Any]:
    """Write the state and its modes to `folder`, and return what its stability.json holds."""
    terminal = Terminal()

    def model_at(value: float) -> Model:
        return build_model(load(source, {**settings, str(parameter): value})[2], "cpu")

    def tell(value: float, eigenvalue: complex) -> None:
        terminal.say(f"{parameter} = {value:<14.9g}eigenvalue {eigenvalue.real:+.4e} {eigenvalue.imag:+.4e}i")

    with terminal.notices():
        file, tables, case = load(source, settings)
        announce_fixed_mesh(case, file)
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file, so it cannot hold the modes")
        with concerning(str(source)):
            with concerning("--critical"):
                guess = None if parameter is None else number_at(tables, parameter)
            case = case.undisturbed()
            with concerning("--wavenumber"):
                given = [number(each, parameters_of(tables)) for each in wavenumbers]
            options: dict[str, Any] = {"count": count, "wavenumber": given or None, "adjoint": adjoint}
            model = build_model(case, "cpu")
            terminal.describe(case.title, model)
            start = build_state(case, model)
            with terminal.status("Finding eigenvalues"):
                if guess is None:
                    result = stability(model, start, **options)
                else:
                    result = critical_value(model_at, guess, start, callback=tell, **options)
    facts: dict[str, Any] = {
        "eigenvalues": [[value.real, value.imag] for value in result.eigenvalues.tolist()],
        "parameter": parameter,
        "critical": result.critical,
        "unknowns": model.unknowns,
        "notices": terminal.noticed,
    }
    if result.wavenumber is not None:
        facts["wavenumber"] = result.wavenumber
    if result.curve:
        facts["curve"] = strict([dict(zip(result.curve, row)) for row in zip(*result.curve.values())])
    if result.adjoint_modes:
        value, position = sensitivity(result.modes[0], result.adjoint_modes[0]).extremum()
        facts["sensitivity"] = {"largest": value.item(), "position": position.tolist()}
    _write(result, facts, folder)
    terminal.say(f"The state and its modes are in {folder}")
    return facts


def _write(result: Eigenmodes, facts: dict[str, Any], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for file in list(folder.iterdir()):
        if re.fullmatch(r"(mode|adjoint)_\d+\.(vtu|png|npz)|(state|sensitivity)\.png|curve\.(csv|png)", file.name):
            file.unlink()
    grid = Grid(result.state.model)
    of_modes = Grid(result.modes[0][0].model)
    with replacing(folder / "state.vtu") as path:
        grid.write(result.state.gathered(), path)
    for index, mode in enumerate(result.modes, 1):
        fields = _parts(mode)
        if result.adjoint_modes:
            adjoint = result.adjoint_modes[index - 1]
            with replacing(folder / f"adjoint_{index}.vtu") as path:
                of_modes.write(_parts(adjoint), path)
            fields["sensitivity"] = sensitivity(mode, adjoint)
        with replacing(folder / f"mode_{index}.vtu") as path:
            of_modes.write(fields, path)
        disturbance = Disturbance.of(result.state, *mode, result.wavenumber)
        checkpoint.write(folder / f"mode_{index}.npz", result.state, output={"mode": vars(disturbance)})
    if result.curve:
        from torchfem_bq.output.pictures.neutral import draw_curve  # Matplotlib takes a while to import.

        with replacing(folder / "curve.csv") as path, path.open("w", newline="") as table:
            csv.writer(table, lineterminator="\n").writerows([result.curve, *zip(*result.curve.values())])
        draw_curve(result.curve, facts, result.state.model.mesh.axisymmetric, folder / "curve.png")
    with replacing(folder / STABILITY) as path:
        path.write_text(json.dumps(facts, indent=2) + "\n")


def _parts(mode: Mode) -> dict[str, Function]:
    real, imaginary = mode
    return real.gathered() | {f"{name}_imag": part for name, part in imaginary.gathered().items()}
