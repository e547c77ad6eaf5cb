"""The validation page: rows of values against references, in sections that are replaced one at a time."""

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from validation.runs import Run

THESIS = "Dallmann 2015"
ORDER_SLACK = 0.15

_HEAD = """# Validation

To judge how far you can trust the solver for a problem, find a similar benchmark below. Each compares it with published
values, an exact solution, or another code. Most are shipped cases, so you can repeat them:

```sh
torchfem-bq run heated-cavity --set ra=1e4    # prints the first Nu of the section "Heated cavity"
python scripts/validate.py onset              # in a clone: repeats one section, and rewrites it on this page
```

`python scripts/validate.py --full` writes the whole page, which takes hours. With no arguments, it renews only the
quick sections. It exits with 1 if a row is marked as missed.

In the tables, *Demand* is the condition that a row must meet. *Mesh* is the finest mesh used for the row, and *Time* is
that of all its runs. Times only indicate the cost: [Performance](performance.md) has the benchmarks. "The thesis" is
[Dallmann 2015](methods.md#sources). Values from other sources are quoted from other codes' transcriptions of them.
"""


@dataclass(frozen=True)
class Row:
    quantity: str
    value: float
    reference: str
    deviation: str
    demand: str
    met: bool
    runs: Sequence[Run]
    digits: int = 3  # of a value that has no deviation in per cent

    def __str__(self) -> str:
        finest = max(self.runs, key=lambda run: run["unknowns"])
        seconds = sum(run.seconds for run in self.runs)
        cells = [
            self.quantity,
            f"{self.value:.{7 if '%' in self.deviation else self.digits}g}",
            self.reference,
            self.deviation,
            self.demand if self.met else f"**missed:** {self.demand}",
            f"{finest['cells']:,} cells, {finest['unknowns']:,} unknowns",
            f"{seconds / 60:.0f} min" if seconds > 150 else f"{math.ceil(seconds)} s",
        ]
        return f"| {' | '.join(cells)} |"


def near(quantity: str, value: float, reference: float, source: str, within: float | None, *runs: Run) -> Row:
    """A value that must be `within` a fraction of the reference. None demands nothing."""
    deviation = value / reference - 1
    demand, met = ("", True) if within is None else (f"within {100 * within:g} %", abs(deviation) <= within)
    percent = f"{100 * deviation:+.{2 if abs(deviation) < 0.995 else 3}g} %"
    return Row(quantity, value, f"{reference:.9g} ({source})", percent, demand, met, runs)


def order(quantity: str, sizes: Sequence[float], errors: Sequence[float], expected: float, *runs: Run) -> Row:
    """The exponent between the last two errors. These may fall faster, or grow more slowly, than expected."""
    value = math.log(errors[-1] / errors[-2]) / math.log(sizes[-1] / sizes[-2])
    least = expected - ORDER_SLACK
    reference = f"{expected:g} ({THESIS})"
    return Row(quantity, value, reference, f"{value - expected:+.2f}", f"at least {least:g}", value >= least, runs)


def bounded(
    quantity: str, value: float, source: str, *runs: Run, least: float | None = None, most: float | None = None
) -> Row:
    demand = f"at least {least:g}" if least is not None else f"at most {most:g}" if most is not None else ""
    met = (least is None or value >= least) and (most is None or value <= most)
    return Row(quantity, value, source, "", demand, met, runs)


@dataclass(frozen=True)
class Section:
    title: str
    text: str
    rows: list[Row]
    figure: Figure


def panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.4 * count, 3.4), layout="constrained")
    return figure, figure.subplots(1, count)


def ticks(axes: Any, places: Sequence[float], labels: Sequence[str]) -> None:
    """These alone on a logarithmic x axis, whose own labels would overlap."""
    axes.set_xticks(places, labels)
    axes.set_xticks([], minor=True)


class Page:
    def __init__(self, path: Path, names: list[str]) -> None:
        self._path = path
        self._names = names

    def put(self, name: str, section: Section) -> str:
        """Write a section in its place, and return its text."""
        image = f"images/validation-{name}.png"
        (self._path.parent / "images").mkdir(parents=True, exist_ok=True)
        for axes in section.figure.axes:
            if axes.get_legend_handles_labels()[0]:
                axes.legend(frameon=False, fontsize="small")
        section.figure.savefig(self._path.parent / image, dpi=110)
        paragraphs = (textwrap.fill(" ".join(part.split()), 120) for part in section.text.split("\n\n"))
        header = "| Quantity | Computed | Reference | Deviation | Demand | Mesh | Time |\n" + "|---" * 7 + "|"
        table = "\n".join([header, *map(str, section.rows)])
        text = "\n\n".join([f"## {section.title}", *paragraphs, table, f"![{section.title}]({image})"]) + "\n"

        old = self._path.read_text("utf-8") if self._path.exists() else ""
        texts = {match[1]: match[0] for match in re.finditer(r"(?ms)^## .*?images/validation-(\S+)\.png\)\n", old)}
        texts[name] = text
        self._path.write_text("\n".join([_HEAD, *(texts[key] for key in self._names if key in texts)]), "utf-8")
        return text
