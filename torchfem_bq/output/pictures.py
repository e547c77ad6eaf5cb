"""The pictures of a run folder."""

import shlex
import subprocess
import sys
from pathlib import Path

from torchfem_bq.exceptions import InputError, unknown
from torchfem_bq.output.folder import ANIMATION, CHART, PICTURE, field_files, read_history, replacing


def make_pictures(folder: Path, *, field: str | None = None, animate: bool = False) -> tuple[list[Path], str]:
    """Draw a finished or running run. Returns the files made, and advice if the fields could not be drawn."""
    if not field_files(folder):
        raise InputError(f"{folder} has no field files: it is not a run folder, or the run has only just begun")
    if field is not None:
        _check_field(field_files(folder)[-1][1], field)
    made = [folder / CHART] if _chart(folder) else []
    # Without OpenGL, VTK ends the whole process instead of raising an error, so it gets a process of its own.
    arguments = [str(folder), field or "", *["--animate"] * animate]
    command = [sys.executable, "-P", "-m", "torchfem_bq.output.render", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL)
    if result.returncode == 0:
        return [folder / PICTURE, *[folder / ANIMATION] * animate, *made], ""
    if result.returncode == 1:
        return made, f"No picture of the fields was made: {result.stderr.strip().rpartition(chr(10))[2]}"
    return made, (
        "No picture of the fields was made, because PyVista could not start OpenGL. Install a software renderer "
        f"(Debian and Ubuntu: apt install libosmesa6) and run `torchfem-bq plot {shlex.quote(str(folder))}`. "
        "Or copy the folder to a desktop, and run that command or open fields.pvd there."
    )


def _check_field(file: Path, field: str) -> None:
    import pyvista

    if field not in (names := list(pyvista.read(file).point_data)):
        raise unknown("field", field, names)


def _chart(folder: Path) -> bool:
    """The history of the Nusselt numbers, or of the rms velocity if the run has none, or of a steady iteration."""
    from matplotlib.figure import Figure

    history = read_history(folder)
    if len(history.get("step", ())) < 2:
        return False
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    labels = "time", "Nusselt number" if "nusselt" in history else "rms velocity"
    if "time" not in history:
        labels = "iteration", "relative change"
        axes.semilogy(history["step"], [max(change, 1e-16) for change in history["change"]], "o-", color="#1d2330")
    elif "nusselt" in history:
        axes.plot(history["time"], history["nusselt"], color="#1d2330", linewidth=1.5, label="volume")
        axes.plot(history["time"], history["nusselt_hot"], color="#c43c3c", linewidth=1.1, label="hot plate")
        axes.plot(history["time"], history["nusselt_cold"], "--", color="#327cb7", linewidth=1.1, label="cold plate")
        axes.legend(frameon=False)
    else:
        axes.plot(history["time"], history["rms_velocity"], color="#1d2330", linewidth=1.5)
    axes.set(xlabel=labels[0], ylabel=labels[1], xmargin=0.01)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.5)
    with replacing(folder / CHART) as path:
        figure.savefig(path, format="png", dpi=220)
    return True
