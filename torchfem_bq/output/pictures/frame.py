"""One picture of a flow: a field with streamlines, and beside it the speed with arrows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyvista
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from PIL import Image

from torchfem_bq.output.pictures.scene import draw_volume
from torchfem_bq.output.pictures.section import Range, Section, colour_map, colour_range
from torchfem_bq.output.pictures.style import INK, STREAMLINE, labelled, plain

_WIDTH = 10  # inches, whatever the pixels, so that the text keeps its share of the picture
_ARROWS = 500


def frame(
    grid: pyvista.DataSet | None,
    section: Section,
    name: str,
    caption: str,
    size: tuple[int, ...],
    limits: Mapping[str, Range] | None = None,
    units: Mapping[str, str] | None = None,
) -> Image.Image:
    """The field `name` is shown in the volume of a `grid`, or else on the section, as the speed is.

    `size` is the width in pixels, and perhaps the height. `limits` are those of the colours, and `units` those of
    the labels, by name.
    """
    ranges = {
        each: colour_range(*(limits[each] if limits else data.get_data_range(each, "point")))
        for each, data in (("speed", section.surface), (name, section.surface if grid is None else grid))
    }
    figure, panels, side = _figure(section, size, has_volume=grid is not None)
    if grid is None:
        _draw_section(panels[0], section, name, ranges[name])
        segments = list(section.streamlines())
        for colour, width in STREAMLINE:
            panels[0].add_collection(LineCollection(segments, colors=colour, linewidths=0.5 * width, capstyle="round"))
    else:
        pixels = np.array(panels[0].get_position().size) * figure.bbox.size
        panels[0].imshow(_volume(grid, name, ranges[name], pixels))
        panels[0].set_axis_off()
    _draw_section(panels[1], section, "speed", ranges["speed"])
    _draw_arrows(panels[1], section, ranges["speed"][1])
    units = units or {}
    for axes, each in zip(panels, (name, "speed")):
        across, up = (labelled(axis, units.get("length")) for axis in section.axes)
        axes.set(xlabel=across, ylabel=up)
        scale = ScalarMappable(Normalize(*ranges[each]), colour_map(each))
        bar = figure.colorbar(
            scale, ax=axes, location=side, label=plain(labelled(each, units.get(each))), shrink=0.8, pad=0.02
        )
        bar.ax.ticklabel_format(useOffset=False, scilimits=(-2, 4), useMathText=True)
    figure.suptitle(caption, color=INK)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _figure(section: Section, size: tuple[int, ...], has_volume: bool) -> tuple[Figure, list[Axes], str]:
    """Wide panels lie above each other, and others side by side. Also the side of their colour bars."""
    wide, tall = section.extent
    stacked = wide > 1.7 * tall
    if stacked:
        plane = max(0.82 * _WIDTH * tall / wide, 0.8) + 0.6
        heights = [max(plane, 3.5) if has_volume else plane, plane]
        height = sum(heights) + 0.4
    else:
        height = float(np.clip(0.43 * _WIDTH * tall / wide, 4 * has_volume, 7)) + 1.7
    dpi = size[0] / _WIDTH
    pixels = size[1] if len(size) > 1 else round(height * dpi)
    figure = Figure(figsize=((size[0] + 0.01) / dpi, (pixels + 0.01) / dpi), dpi=dpi, layout="compressed")
    panels = figure.subplots(2, 1, height_ratios=heights) if stacked else figure.subplots(1, 2)
    return figure, list(panels), "right" if stacked or tall > 1.7 * wide else "bottom"


def _draw_section(axes: Axes, section: Section, name: str, limits: Range) -> None:
    surface = section.surface
    x, y = surface.points[:, :2].T
    triangles = Triangulation(x, y, surface.regular_faces)
    axes.tripcolor(triangles, surface[name], shading="gouraud", cmap=colour_map(name), norm=Normalize(*limits))
    axes.add_collection(LineCollection(list(section.outlines), colors=INK, linewidths=0.9, clip_on=False))
    axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    axes.set_aspect("equal")
    axes.set_title(section.place, fontsize="medium")
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_position(("outward", 4))


def _draw_arrows(axes: Axes, section: Section, fastest: float) -> None:
    """Their length goes with the root of the speed, so that slow eddies show too."""
    spacing = max(np.sqrt(section.extent.prod() / _ARROWS), section.extent.max() / 60)
    x, y, u, v = section.velocities(np.maximum(section.extent / spacing, 5).astype(int))
    if np.ma.count(u):
        speed = np.ma.hypot(u, v)
        length = 1.1 * spacing / np.ma.sqrt(speed * fastest)
        contrast: dict[str, Any] = {"cmap": ListedColormap(["white", INK]), "clim": (0, 1.2 * fastest)}
        shape: dict[str, Any] = {
            "angles": "xy",
            "scale_units": "xy",
            "scale": 1,
            "units": "xy",
            "width": 0.07 * spacing,
        }
        axes.quiver(x, y, u * length, v * length, speed, pivot="middle", **shape, **contrast)


def _volume(grid: pyvista.DataSet, name: str, limits: Range, pixels: np.ndarray) -> np.ndarray:
    plotter = pyvista.Plotter(off_screen=True, window_size=(1.2 * pixels).astype(int).tolist())
    draw_volume(plotter, grid, name, limits)
    plotter.enable_anti_aliasing("ssaa")
    image = plotter.screenshot(return_img=True)
    plotter.close()
    return image
