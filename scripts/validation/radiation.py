"""Radiation between grey walls, against exact and independently computed values."""

import math
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

import torchfem_bq as bq
from validation.page import Row, Section, near, panels
from validation.physics import SEPARATE
from validation.runs import Run, Runs

_BLACK = 5.670374419e-8 * (400**4 - 300**4)  # W/m^2
_CONDUCTED = 0.25  # W/m, across the cavity at rest
_CAVITIES = {(1e4, 0.021, 0.8): (2.2487, 2.4008), (1e6, 0.097, 0.2): (8.3359, 2.3547)}


def radiation(runs: Runs) -> Section:
    figure, axes = panels(1)
    rows = []
    for (ra, side, emissivity), references in _CAVITIES.items():
        line = [[[0, side], [side, side]]]
        run = runs("radiating-cavity", ra=ra, side=side, emissivity=emissivity, output__lines=line)
        for word, key, reference in zip(("conducted", "radiated"), ("heat_flow", "radiative_flow"), references):
            quantity = f"Cavity, Ra {ra:.0e}, emissivity {emissivity}: Nu, {word}".replace("e+0", "e")
            rows.append(near(quantity, run[key]["left"] / _CONDUCTED, reference, SEPARATE, 5e-3, run))
        top = run.table("line_1")
        axes.plot(top["x"] / side, top["temperature"], label=f"Ra {ra:.0e}, emissivity {emissivity}")
    axes.set(xlabel="x / side", ylabel="temperature of the top (K)")
    text = """The case `radiating-cavity` is the problem of Wang, Xin and Le Quere 2006, and its rows are for the hot
        wall.
        The other rows have walls at 400 and 300 K. The inner cylinder and the inner sphere have half the radius of the
        outer ones, and the emissivities are 0.6 inside and 0.3 outside. The spheres are a sixth of a shell, between
        four mirrors."""
    return Section("Radiation", text, [*rows, *_view_factors(), *_shadows()], figure)


def _view_factors() -> Iterator[Row]:
    for name, cell_type, exact in (("square", "triangle", math.sqrt(2) - 1), ("cube", "tetrahedron", 0.199825)):
        mesh = bq.box(4, cell_type=cell_type)
        walls = {side: bq.Wall(temperature=400 if side == "left" else 300, emissivity=1) for side in mesh.boundaries}
        flow, run = _radiated(mesh, walls, "right")
        yield near(f"View factor of a {name}'s opposite faces", -flow / _BLACK, exact, "exact", 2e-3, run)


def _shadows() -> Iterator[Row]:
    ring = bq.box([32, 2], periodic=["x"]).mapped(["(1 + y)*cos(2*pi*x)", "(1 + y)*sin(2*pi*x)"], order=2)
    radius = "(1 + z)/sqrt(1 + x^2 + y^2)"
    shell = bq.box([12, 12, 1], size=[2, 2, 1], origin=[-1, -1, 0]).mapped([f"x*{radius}", f"y*{radius}", radius], 2)
    for name, mesh, area, ratio in (("cylinders", ring, 2 * np.pi, 1 / 2), ("spheres", shell, 4 * np.pi / 6, 1 / 4)):
        walls = dict.fromkeys(mesh.boundaries, bq.Wall(velocity="slip"))
        walls |= {"bottom": bq.Wall(temperature=400, emissivity=0.6), "top": bq.Wall(temperature=300, emissivity=0.3)}
        flow, run = _radiated(mesh, walls, "bottom")
        exact = area * _BLACK / (1 / 0.6 + ratio * (1 / 0.3 - 1))
        yield near(f"Concentric {name}: radiation", flow, exact, "exact", 5e-3, run)


def _radiated(mesh: bq.Mesh, walls: Mapping[str, bq.Wall], boundary: str) -> tuple[float, Run]:
    """What a boundary gives off, and the cost of finding that."""
    began = time.perf_counter()
    flow = bq.Flow(mesh, bq.Fluid(material="air", reference_temperature=300), walls)
    found = float(bq.radiative_flow(flow.state(), boundary))
    seconds = {"setup": time.perf_counter() - began, "step": 0}
    return found, Run(Path(), {"cells": len(mesh.cells), "unknowns": flow.unknowns, "steps": 0, "seconds": seconds})
