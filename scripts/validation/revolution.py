"""Axisymmetric flows, and modes with a wavenumber, against values from a separate code."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torchfem_bq as bq
from validation.page import Row, Section, near, panels
from validation.physics import SEPARATE
from validation.runs import Run, Runs

_ONSETS = {0.5: (10872.6, 3768.5, 9135.9), 1.0: (2260.1, 2662.8, 2493.7)}  # by the radius, for m = 0, 1 and 2
_SHELLS = {1e3: 1.1006, 1e4: 1.960}


def cylinder(radius: float, ra: float) -> bq.Flow:
    """As the case `cylinder-onset` has it, with more cells in a wide one."""
    mesh = bq.box([max(3, round(3 * radius)), 3], size=[radius, 1], origin=[0, -0.5], stretch=0.6).axisymmetric()
    plates = {"bottom": bq.Wall(temperature=0.5), "top": bq.Wall(temperature=-0.5)}
    return bq.Flow(mesh, bq.Fluid.free_fall(ra, 1), plates, bq.TaylorHood(degree=5))


def shell(ra: float) -> bq.Flow:
    polar = bq.box([3, 10], origin=[1, 0], size=[1, math.pi]).mapped(["x*sin(y)", "-x*cos(y)"], order=5)
    spheres = {"left": bq.Wall(temperature=1), "right": bq.Wall(temperature=0)}
    return bq.Flow(polar.axisymmetric(), bq.Fluid(0.7, 1, buoyancy=[0, 0.7 * ra]), spheres, bq.TaylorHood(degree=5))


def sphere(re: float) -> bq.Flow:
    """Its diameter is 1, and the far boundary is 60 from its centre. The cells crowd toward its wake."""
    radius = "0.5*120^((x + 0.5*x^3)/1.5)"
    even = "(0.02 + 0.6*(1 - x)^3)"
    angle = f"pi*({even}*y + (1 - {even})*y^3)"
    mesh = bq.box([18, 8]).mapped([f"{radius}*sin({angle})", f"{radius}*cos({angle})"], order=5).axisymmetric()
    mesh = mesh.with_boundary("wake", "y > 0 and x^2 + y^2 > 59^2")
    far: dict[str, bq.Wall | bq.Outflow] = {"right": bq.Wall(velocity=[0, 1]), "wake": bq.Outflow()}
    return bq.Flow(mesh, bq.Fluid(1 / re), far, bq.TaylorHood(degree=5, grad_div=1))


def turning_lid(re: float) -> bq.Flow:
    """As the case `vortex-breakdown` has it."""
    mesh = bq.box([6, 12], size=[1, 2.5], stretch=[1.2, 1.4]).axisymmetric()
    return bq.Flow(mesh, bq.Fluid(1 / re), {"bottom": bq.Wall(velocity=[0, 0, "x"])}, bq.TaylorHood(degree=6))


def cavity(re: float) -> bq.Flow:
    return bq.Flow(bq.box(8, stretch=1.8), bq.Fluid(1 / re), {"top": bq.Wall(velocity=[1, 0])}, bq.TaylorHood(degree=5))


def disc(strength: float) -> bq.Flow:
    mesh = bq.box([4, 1], size=[1, 0.25], periodic=["y"]).axisymmetric()
    fluid = bq.Fluid(1, 1, heat_source=f"{strength}*exp(T)")
    return bq.Flow(mesh, fluid, {"right": bq.Wall(temperature=0)}, bq.TaylorHood(degree=4))


def axisymmetry(runs: Runs) -> Section:
    figure, axes = panels(1)
    rows = []
    for radius, references in _ONSETS.items():
        for m, reference in enumerate(references):
            result, cost = _onset(partial(cylinder, radius), 4000, wavenumber=m)
            quantity = f"Cylinder of radius {radius:g}: critical Ra, m = {m}"
            rows.append(near(quantity, _critical(result), reference, SEPARATE, 1e-3, cost))
    for ra, reference in _SHELLS.items():
        state, cost = _steady(shell(ra))
        found = float(bq.heat_flow(state, "left")) / (8 * math.pi)
        quantity = f"Concentric spheres, Ra {ra:,.0f}: heat flow over 8 pi"
        rows.append(near(quantity, found, reference, SEPARATE, 3e-3, cost))
    state, cost = _steady(sphere(100))
    drag = float(bq.force(state, "left")[1]) / (math.pi / 8)
    rows.append(near("Sphere, Re 100: drag coefficient", drag, 1.089, SEPARATE, 0.01, cost))
    result, cost = _onset(sphere, 220, wavenumber=1)
    rows.append(near("Sphere: critical Re of the real mode m = 1", _critical(result), 212.1, SEPARATE, 0.01, cost))
    result, cost = _onset(turning_lid, 2750)
    frequency = float(result.eigenvalues[0].imag)
    rows.append(near("Vortex breakdown: Re of the Hopf point", _critical(result), 2706.2, SEPARATE, 0.01, cost))
    rows.append(near("Vortex breakdown: its angular frequency", frequency, 0.1728, SEPARATE, 0.01, cost))
    result, cost = _onset(disc, 1.5)
    rows.append(near("Bratu's fold on the unit disc", _critical(result), 2, "exact", 1e-4, cost))
    rows += _spanwise(axes)
    text = """The cylinder is the case `cylinder-onset`, with its height as the unit. The spheres have the radii 1
        and 2, and Pr is 0.7. The sphere in a stream has its far boundary at 60 diameters, and a grad-div parameter of
        1, which keeps its long cells free of wiggles. The case `vortex-breakdown` is 2.5 radii
        high. The lid-driven cavity is the problem of Albensoeder, Kuhlmann and Rath 2001, who have Re 786. The
        picture is its neutral curve. `scripts/validation/revolution.py` has each flow."""
    return Section("Axisymmetry and wavenumbers", text, rows, figure)


def _spanwise(axes: Any) -> list[Row]:
    result, cost = _onset(cavity, 800, wavenumber=[14, 15.5, 17])
    assert result.curve and result.wavenumber
    axes.plot(result.curve["wavenumber"], result.curve["critical"], "o-")
    axes.set(xlabel="spanwise wavenumber", ylabel="critical Re")
    return [
        near("Lid-driven cavity: least critical Re of spanwise modes", _critical(result), 784.2, SEPARATE, 0.01, cost),
        near("Lid-driven cavity: its wavenumber", result.wavenumber, 15.45, SEPARATE, 0.01, cost),
    ]


def _critical(result: bq.Stability) -> float:
    assert result.critical is not None
    return float(result.critical)


def _onset(flow_at: Callable[[float], bq.Flow], guess: float, **options: Any) -> tuple[bq.Stability, Run]:
    began = time.perf_counter()
    result = bq.critical_value(flow_at, guess, count=1, **options)
    return result, Run.of(result.state.flow, began)


def _steady(flow: bq.Flow) -> tuple[bq.State, Run]:
    began = time.perf_counter()
    return bq.solve_steady(flow), Run.of(flow, began)
