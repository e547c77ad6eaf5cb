"""What all pictures share."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchfem_bq.base.text import printable
from torchfem_bq.output.writing import replacing

INK = "#1d2330"
HOT = "#c43c3c"
COLD = "#327cb7"
# The colour and the relative width of a streamline's casing and of its core. One of them shows on any colour.
STREAMLINE = (("white", 2.2), (INK, 1.0))


def plain(text: str) -> str:
    """A user's text, so that matplotlib neither reads it as mathematics nor hides it from a legend."""
    return printable(text).replace("$", r"\$").lstrip("_")


def labelled(text: str, unit: str | None) -> str:
    return f"{text} ({unit})" if unit else text


def tidy(axes: Axes, ylabel: str = "") -> None:
    """Give a chart light lines, and a legend if it has several series."""
    axes.set_ylabel(plain(ylabel))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.5)
    if len(axes.get_legend_handles_labels()[0]) > 1:
        axes.legend(frameon=False, fontsize="small")


def save(figure: Figure, path: Path) -> Path:
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=200)
    return path
