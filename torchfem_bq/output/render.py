"""Rendering the field files of a run folder. This runs in a process of its own: see `pictures`."""

import sys
from pathlib import Path

import numpy as np
import pyvista
from PIL import Image

from torchfem_bq.output.folder import ANIMATION, PICTURE, field_files, replacing
from torchfem_bq.output.scene import Range, coloured, draw, window_size

NO_OPENGL = 3
_MOST_FRAMES = 120


def render(folder: Path, field: str | None, animate: bool) -> None:
    files = field_files(folder)
    with replacing(folder / PICTURE) as path:
        _frame(*files[-1], field, width=1400).save(path, "PNG")
    if animate:
        files = [files[i] for i in np.unique(np.linspace(0, len(files) - 1, _MOST_FRAMES).round().astype(int))]
        shown = (coloured(pyvista.read(file), field)[1] for _, file in files)
        ranges = np.array([(values.min(), values.max()) for values in shown])
        frames = [_frame(*entry, field, width=640, limits=(ranges.min(), ranges.max())) for entry in files]
        with replacing(folder / ANIMATION) as path:
            durations = [120] * (len(frames) - 1) + [1500]
            frames[0].save(path, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0)


def _frame(time: float, file: Path, field: str | None, width: int, limits: Range | None = None) -> Image.Image:
    grid = pyvista.read(file)
    plotter = pyvista.Plotter(off_screen=True, window_size=window_size(grid, width))
    draw(plotter, grid, limits, caption=f"t = {time:.6g}" if limits else "", field=field)
    plotter.enable_anti_aliasing("ssaa")
    image = Image.fromarray(plotter.screenshot(return_img=True))
    plotter.close()
    return image


if __name__ == "__main__":
    if not pyvista.Plotter(off_screen=True).render_window.SupportsOpenGL():
        sys.exit(NO_OPENGL)
    render(Path(sys.argv[1]), sys.argv[2] or None, animate="--animate" in sys.argv[3:])
