"""The onset of convection, from eigenvalues and from a run in time."""

import math
import time
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

import torchfem_bq as bq
from validation.page import Section, near, panels
from validation.runs import Runs

# The plates' kind: the wavenumber and the Rayleigh number.
ONSET: dict[Literal["no-slip", "slip"], tuple[float, float]] = {
    "no-slip": (3.117, 1707.762),
    "slip": (math.pi / math.sqrt(2), 657.511),
}


def layer(kind: Literal["no-slip", "slip"], ra: float) -> bq.Flow:
    """As the case `onset` has it."""
    mesh = bq.box(6, size=[2 * math.pi / ONSET[kind][0], 1], periodic=["x"])
    walls = {side: bq.Wall(velocity=kind, temperature=value) for side, value in (("bottom", 0.5), ("top", -0.5))}
    return bq.Flow(mesh, bq.Fluid(1, 1, buoyancy=[0, ra]), walls, bq.TaylorHood(degree=4))


def onset(runs: Runs) -> Section:
    figure, (rates, growth) = panels(2)
    ra = 2000
    disturbed = "0.5 - y + 1e-5*cos(k*x)*sin(pi*y)"
    run = runs("onset", ra=ra, time__step=2e-3, time__end=1.5, initial__temperature=disturbed, solver__tolerance=1e-10)
    rows = []
    for kind, (_, published) in ONSET.items():
        began = time.perf_counter()
        tried: dict[float, complex] = {}
        found = bq.critical_value(partial(layer, kind), ra, callback=tried.__setitem__).critical
        assert found is not None
        cost = replace(run, summary=run.summary | {"seconds": {"setup": time.perf_counter() - began, "step": 0}})
        rows.append(near(f"Critical Ra, {kind} plates", float(found), published, "Chandrasekhar 1961", 1e-4, cost))
        rates.plot(sorted(tried), [tried[value].real for value in sorted(tried)], "o-", label=kind)
    rates.axhline(0, color="grey", linewidth=0.5)
    rates.set(xlabel="Ra", ylabel="growth rate")

    rate = float(bq.stability(layer("no-slip", ra), count=1).eigenvalues[0].real)
    t, speed = (run.table("history")[column] for column in ("time", "rms_velocity"))
    late = t > t[-1] / 2
    measured = np.polyfit(t[late], np.log(speed[late]), 1)[0]
    rows.append(near(f"Growth rate in time at Ra {ra}", measured, float(f"{rate:.7g}"), "the eigenvalue", 0.01, run))
    growth.semilogy(t, speed, label="run in time")
    growth.semilogy(t, speed[-1] * np.exp(rate * (t - t[-1])), "k:", label="eigenvalue")
    growth.set(xlabel="time", ylabel="rms velocity")
    return Section("Onset of convection", "The case `onset`, by [linear stability](stability.md).", rows, figure)
