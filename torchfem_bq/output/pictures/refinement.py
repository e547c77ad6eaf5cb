"""The chart of results on finer and finer meshes."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from torchfem_bq.output.pictures.style import COLD, plain, save, tidy

_MOST_PANELS = 6


def draw_refinement(results: Mapping[str, tuple[Sequence[float], float]], path: Path) -> None:
    """A panel for each of the first results, with its values by level and the last one's error bar."""
    shown = list(results.items())[:_MOST_PANELS]
    if not shown:
        path.unlink(missing_ok=True)
        return
    columns = min(len(shown), 3)
    rows = math.ceil(len(shown) / columns)
    figure = Figure(figsize=(3.2 * columns, 2.6 * rows), layout="constrained")
    for place, (name, (values, error)) in enumerate(shown, 1):
        axes = figure.add_subplot(rows, columns, place)
        levels = range(1, len(values) + 1)
        axes.plot(levels, values, "o-", color=COLD, markersize=4)
        if math.isfinite(error):
            axes.axhspan(values[-1] - error, values[-1] + error, color=COLD, alpha=0.2, linewidth=0)
        axes.set(xticks=levels, xlabel="level")
        axes.set_title(plain(name), fontsize="medium")
        axes.ticklabel_format(axis="y", useOffset=False)
        tidy(axes)
    save(figure, path)
