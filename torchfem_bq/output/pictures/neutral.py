"""The chart of a sweep over the wavenumber: a neutral curve, or growth rates."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchfem_bq.output.pictures.style import HOT, INK, save, tidy


def draw_curve(curve: Mapping[str, list[float]], facts: Mapping[str, Any], are_whole: bool, path: Path) -> Path:
    """`facts` are those of the least stable wavenumber, which is marked."""
    is_neutral = facts["critical"] is not None
    value = facts["critical"] if is_neutral else facts["eigenvalues"][0][0]
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    values = curve["critical" if is_neutral else "growth_rate"]
    axes.plot(curve["wavenumber"], values, "o" if are_whole else "o-", color=INK, markersize=4, linewidth=1.2)
    axes.plot(facts["wavenumber"], value, "o", color=HOT, markersize=8)
    axes.set_title(f"least stable: {value:.6g} at the wavenumber {facts['wavenumber']:.4g}", fontsize="medium")
    axes.set_xlabel("wavenumber")
    axes.xaxis.set_major_locator(MaxNLocator(integer=are_whole))
    tidy(axes, f"critical {facts['parameter']}" if is_neutral else "growth rate")
    return save(figure, path)
