"""Rendering the field files of a folder. This runs in a process of its own: see `driver`."""

import json
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyvista
from PIL import Image

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.output.folder import ANIMATION, PICTURE, STABILITY, field_files, read_history, read_summary
from torchfem_bq.output.pictures.frame import frame
from torchfem_bq.output.pictures.request import BAD_INPUT, FRAME, MADE, Request
from torchfem_bq.output.pictures.section import Range, Section, coloured, is_flat, liveliest_slice
from torchfem_bq.output.writing import replacing

NO_OPENGL = 3
_MOST_FRAMES = 120
_STILL_SIZE = (1800,)
_MOVING_SIZE = (900,)


def render_run(folder: Path, request: Request) -> None:
    files = field_files(folder)
    is_steady = len(files) == 1 and "change" in read_history(folder)
    time, newest = files[-1]
    plane = _plane(newest, request)
    summary = read_summary(folder) or {}
    units = summary.get("units", {})
    iterated = "steady" if summary.get("status") == "finished" else "the last iterate, which is no steady state"

    def caption(time: float) -> str:
        return iterated if is_steady else f"t = {time:.6g} {units.get('time', '')}".strip()

    _save(folder / PICTURE, _picture(newest, caption(time), plane, request, _STILL_SIZE, units=units))
    if not request.animate:
        return
    files = [files[i] for i in np.unique(np.linspace(0, len(files) - 1, _MOST_FRAMES).round().astype(int))]
    limits = _limits([file for _, file in files], request.field)
    frames = []
    for time, file in files:
        frames.append(_picture(file, caption(time), plane, request, _MOVING_SIZE, limits, units))
        print(FRAME, len(frames), len(files), flush=True)
    durations = [120] * (len(frames) - 1) + [1500]
    _save(folder / ANIMATION, frames[0], save_all=True, append_images=frames[1:], duration=durations, loop=0)


def render_modes(folder: Path, request: Request) -> None:
    """The steady state, and each mode's real part."""
    if request.animate:
        raise InputError(f"{folder} holds modes, and no series in time to animate")
    captions = {"state": "steady"}
    facts = json.loads((folder / STABILITY).read_text())
    wave = f" of wavenumber {facts['wavenumber']:.4g}" if "wavenumber" in facts else ""
    for number, (growth, frequency) in enumerate(facts["eigenvalues"], 1):
        rates = f"growth rate {growth:.5g}, angular frequency {frequency:.5g}"
        captions[f"mode_{number}"] = f"mode {number}{wave}: {rates}"
    pictures = [(name, name, caption, request) for name, caption in captions.items()]
    if "sensitivity" in facts:
        pictures.append(("adjoint_1", "adjoint_1", "the adjoint of mode 1", request))
        pictures.append(
            ("sensitivity", "mode_1", "where mode 1 is sensitive, and its flow", replace(request, field="sensitivity"))
        )
    for name, source, caption, asked in pictures:
        file = folder / f"{source}.vtu"
        field = asked.field or ""
        if source.startswith("mode") or not (field == "sensitivity" or (name == "state" and field.endswith("_imag"))):
            _save(folder / f"{name}.png", _picture(file, caption, _plane(file, asked), asked, _STILL_SIZE))


def _plane(file: Path, request: Request) -> str | None:
    """The one that the speed is shown on."""
    if request.slice is not None or is_flat(grid := pyvista.read(file)):
        return request.slice
    if not pyvista.Plotter(off_screen=True).render_window.SupportsOpenGL():
        sys.exit(NO_OPENGL)
    return liveliest_slice(grid)


def _picture(
    file: Path,
    caption: str,
    plane: str | None,
    request: Request,
    size: tuple[int, ...],
    limits: Mapping[str, Range] | None = None,
    units: Mapping[str, str] | None = None,
) -> Image.Image:
    grid = pyvista.read(file)
    name = coloured(grid, request.field)
    volume = None if plane == request.slice else grid
    return frame(volume, Section.of(grid, plane), name, caption, request.size or size, limits, units)


def _limits(files: list[Path], field: str | None) -> dict[str, Range]:
    ranges: dict[str, list[Range]] = {}
    for grid in map(pyvista.read, files):
        for name in (coloured(grid, field), "speed"):
            ranges.setdefault(name, []).append(grid.get_data_range(name, "point"))
    return {name: (float(np.min(each)), float(np.max(each))) for name, each in ranges.items()}


def _save(path: Path, image: Image.Image, **options: object) -> None:
    with replacing(path) as temporary:
        image.save(temporary, path.suffix[1:], **options)
    print(MADE + path.name, flush=True)


if __name__ == "__main__":
    given = Path(sys.argv[1])
    try:
        (render_run if field_files(given) else render_modes)(given, Request(**json.loads(sys.argv[2])))
    except InputError as error:
        print(error)
        sys.exit(BAD_INPUT)
