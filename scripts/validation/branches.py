"""Folds, a branch point and a Hopf point, by arclength continuation."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torchfem_bq as bq
from torchfem_bq.runs.branches.chart import draw_branches
from torchfem_bq.runs.describe import describe_case
from validation.page import Row, Section, near, panels
from validation.physics import SEPARATE
from validation.runs import Run, Runs

_SIDES = ("left", "right", "bottom", "top")
_LEWIS = 2


def branches(runs: Runs) -> Section:
    figure, (ignition, salted) = panels(2)
    points, run = _followed(_bratu, 4, 8, steps=5)
    rows = [near("Bratu's fold on the square", _first(points, "fold").value, 6.808124, "published", 1e-4, run)]
    _draw(ignition, points, lambda state: state.temperature([0.5, 0.5]))
    ignition.set(xlabel="Bratu's lambda", ylabel="temperature at the centre")

    points, run = _followed(_opposed, 16000, 18000, steps=3, switch=True)
    onset = _first(points, "branch").value * (_LEWIS - 1)
    rows.append(near("Opposed double diffusion: Ra (Le - 1)", onset, 17164, SEPARATE, 3e-3, run))
    _draw(salted, points, lambda state: state.velocity([0.4, 0.5])[1])
    salted.set(xlabel="Ra of opposed double diffusion", ylabel="v at (0.4, 0.5)")

    points, run = _followed(_liquid_metal, 15000, 30000, steps=4)
    hopf = _first(points, "hopf")
    rows.append(near("Cavity at low Pr: Gr of the Hopf point", hopf.value, 28187, SEPARATE, 5e-3, run))
    rows.append(near("The same: cycles in unit time", hopf.frequency / (2 * math.pi), 17.48, SEPARATE, 5e-3, run))

    began = time.perf_counter()
    folder = runs.folder / "tilted-cavity-branch"
    fold = bq.branch("tilted-cavity", "tilt", 12, {"tilt": 9.5}, steps=5, out=folder, overwrite=True, quiet=True)[
        "points"
    ][0]
    size = describe_case("tilted-cavity", {})
    run = _cost(size["cells"], size["unknowns"], began)
    is_met = fold["kind"] == "fold" and 10.1 < fold["value"] < 10.2
    rows.append(Row("Tilted cavity: fold, in degrees", fold["value"], "", "", "10.1 to 10.2", is_met, [run], digits=6))
    text = f"""
        These are [branches of steady states](branches.md). Bratu's problem is lap T + lambda exp T = 0, with T = 0 on
        the walls. In the opposed double diffusion of Ghorayeb and Mojtabi 1997, T = C = +-1/2 on the sides of a square,
        with Pr 1, Le {_LEWIS} and the buoyancy Ra (T - C). Rest is then a solution, which another branch crosses. The
        cavity at low Pr is 4 x 1, with viscosity 1, Pr 0.015, the buoyancy Gr T, and T = x on all walls. The last is
        the case `tilted-cavity`.
    """
    return Section("Folds, branch points and Hopf points", text, rows, figure)


def _bratu(rate: float) -> bq.Flow:
    walls = dict.fromkeys(_SIDES, bq.Wall(temperature=0))
    return bq.Flow(bq.box(4), bq.Fluid(1, 1, heat_source=f"{rate}*exp(T)"), walls, bq.TaylorHood(degree=4))


def _opposed(ra: float) -> bq.Flow:
    values = {"left": 0.5, "right": -0.5}
    walls = {side: bq.Wall(temperature=value, scalars={"C": value}) for side, value in values.items()}
    scalars = {"C": bq.Scalar(1 / _LEWIS, buoyancy=[0, -ra])}
    return bq.Flow(bq.box(3), bq.Fluid(1, 1, buoyancy=[0, ra]), walls, bq.TaylorHood(degree=5), scalars=scalars)


def _liquid_metal(grashof: float) -> bq.Flow:
    fluid = bq.Fluid(1, 1 / 0.015, buoyancy=[0, grashof])
    walls = dict.fromkeys(_SIDES, bq.Wall(temperature="x"))
    return bq.Flow(bq.box([10, 3], size=[4, 1]), fluid, walls, bq.TaylorHood(degree=6))


def _followed(
    flow_at: Callable[[float], bq.Flow], value: float, to: float, **options: Any
) -> tuple[list[bq.BranchPoint], Run]:
    began = time.perf_counter()
    points = bq.follow_branch(flow_at, value, to, **options)
    flow = points[0].state.flow
    return points, _cost(len(flow.mesh.cells), flow.unknowns, began)


def _cost(cells: int, unknowns: int, began: float) -> Run:
    seconds = {"setup": time.perf_counter() - began, "step": 0}
    return Run(Path(), {"cells": cells, "unknowns": unknowns, "steps": 0, "seconds": seconds})


def _first(points: list[bq.BranchPoint], kind: str) -> bq.BranchPoint:
    return next(point for point in points if point.kind == kind)


def _draw(axes: Any, points: list[bq.BranchPoint], result: Callable[[Any], Any]) -> None:
    draw_branches(axes, [vars(point) | {"result": float(result(point.state))} for point in points], "result")
