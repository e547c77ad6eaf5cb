"""Solids, salt, melting, free surfaces and rotation, against published, exact and independently computed values."""

import math
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import torchfem_bq as bq
from validation.page import Row, Section, near, panels
from validation.runs import Run, Runs

COMPUTED = "NGSolve"
SEPARATE = "a separate Taylor-Hood code"
COLLOCATION = "Chebyshev collocation"
_CAVITY = {"ra": 1e5, "n": 32, "method__heat_convection": "conservative"}
_HOT = bq.Wall(temperature=1)
_COLD = bq.Wall(temperature=0)


def more_physics(runs: Runs) -> Section:
    figure, (front, rolls) = panels(2)
    rows = [*_block(runs), *_double_diffusion(runs)]

    surface = runs("thermocapillary-cavity", ma=100)
    rows.append(near("Thermocapillary cavity, Ma 100: Nu", surface["nusselt"]["hot"], 1.0961, COMPUTED, 3e-3, surface))
    water = runs("cold-water")
    rows.append(near("Cold water: Nu", water["nusselt"]["hot"], 6.4731, COMPUTED, 5e-3, water))

    stefan = runs("melting-cavity", ra=0, mesh__cells=[64, 1], fluid__melting__width=0.005, time={"end": 1})
    rows.append(near("Stefan's front at t = 1", stefan["liquid_fraction"], 0.4400326, "exact", 0.01, stefan))
    history = stefan.table("history")
    front.plot(history["time"], history["liquid_fraction"], label="liquid fraction")
    front.plot(history["time"], 0.4400326 * np.sqrt(history["time"]), "k:", label="exact")
    front.set(xlabel="time", ylabel="Stefan's front")

    references = {1e4: 2.6486, 4e4: 3.9089, 1e5: 4.9943}
    found = []
    for ra, reference in references.items():
        run = runs("rayleigh-benard-2d", ra=ra, pr=1, n=24, time=None, method=None, output__every=None)
        found.append(run["nusselt"]["hot"])
        rows.append(near(f"Steady rolls, Ra {ra:g}: Nu", found[-1], reference, COMPUTED, 2e-3, run))
    rolls.semilogx(list(references), found, "o-", label="computed")
    rolls.semilogx(list(references), list(references.values()), "k+", markersize=12, label=COMPUTED)
    rolls.set(xlabel="Ra", ylabel="Nu of steady rolls")
    text = """
        The block and the double diffusion are the case `heated-cavity` at Ra 1e5 and Pr 0.71. The block is a centred
        solid of side 0.5 and of 0.2 times the fluid's conductivity. The scalar has the wall values of T and half its
        diffusivity, and adds half its buoyancy. Stefan's problem is `melting-cavity` without buoyancy, and the rolls
        are `rayleigh-benard-2d` at Pr 1, solved for a steady state. The values from NGSolve are with Q3/Q2 elements
        on one mesh, and good to about 0.1 %.
    """
    return Section("Solids, salt, melting and free surfaces", text, rows, figure)


def more_onsets(runs: Runs) -> Section:
    figure, axes = panels(1)
    onsets = [
        ("Salt, oscillatory: Ra", _salted, 1621.09, "Veronis 1965"),
        ("Rotation, Ta 1000: Ra", _rotating, 2151.341, COLLOCATION),
        ("Robin top, Biot number 1: Ra", _robin, 1398.506, COLLOCATION),
        ("Fixed flux on top: Ra", _fixed_flux, 1295.778, COLLOCATION),
        ("Internal heating: Ra", _heated_within, 2772.274, COLLOCATION),
        ("Marangoni: Ma", _marangoni, 79.607, "Pearson 1958"),
    ]
    rows = []
    for quantity, layer, reference, source in onsets:
        found, run, tried = _critical(layer, float(f"{1.2 * reference:.2g}"))
        rows.append(near(quantity, found, reference, source, 5e-4, run))
        values = np.array(sorted(tried))
        axes.plot(values / reference, [tried[value].real for value in values], ".-", label=quantity.split(":")[0])
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.set(xlabel="parameter over its reference value", ylabel="growth rate")
    text = """
        Each layer is one wavelength long, and has no-slip plates unless said otherwise. The salted layer has slip
        plates, k = pi / sqrt 2, Pr 7, a diffusivity ratio of 0.1 and a stabilising salt Rayleigh number of 1000. The
        others have their critical wavenumbers: 3.4847 under rotation (Chandrasekhar 1961), 2.7505 and 2.5519 for the
        Robin and the fixed-flux top (Sparrow, Goldstein and Jonsson 1964), 2.6293 for internal heating over an
        insulated floor (Roberts 1967), and 1.9929 under a flat free surface with a fixed flux.
    """
    return Section("More onsets", text, rows, figure)


def laws(runs: Runs) -> Section:
    figure, axes = panels(1)
    found, onset, _ = _critical(_magnetic, 4500)
    rows = [near("Magnetoconvection, Q 100: Ra", found, 3757.230, "Chandrasekhar 1961", 5e-4, onset)]
    heated = runs("extended-boussinesq")
    rows.append(near("Extended Boussinesq, Di 0.5: Nu", heated["nusselt"]["cold"], 3.3819, SEPARATE, 2e-3, heated))
    rows.append(near("The same: rms velocity", heated["rms_velocity"], 33.900, SEPARATE, 2e-3, heated))

    plastic = runs("viscoplastic-mantle", output__lines=[[[0, 1], [1, 1]]])
    rms = math.sqrt(plastic["means"]["top_speed_squared"]["value"])
    rows.append(near("Viscoplastic: Nu", plastic["nusselt"]["cold"], 8.53, SEPARATE, 0.02, plastic))
    rows.append(near("The same: rms speed on the top", rms, 99.248, "Tosi et al. 2015", 0.02, plastic))
    mean = plastic["means"]["top_speed"]["value"]
    rows.append(near("The same: mean speed on the top", mean, 99.248, "the same value", 0.02, plastic))
    top = plastic.table("line_1")
    axes.plot(top["x"], top["velocity_x"])
    axes.set(xlabel="x", ylabel="velocity of the viscoplastic lid")
    text = """
        The magnetic layer has no-slip plates, k = 4.0120 and the force -Q Pr u along x of a vertical field. The others
        are the cases `extended-boussinesq` (King et al. 2010) and `viscoplastic-mantle` (Tosi et al. 2015, case 2).
        The speed 99.248 is quoted at second hand, as an rms. It is not our rms, but it is close to our mean.
    """
    return Section("Laws in the velocity", text, rows, figure)


def _magnetic(ra: float) -> bq.Flow:
    return _layer(4.0120, bq.Fluid(1, 1, buoyancy=[0, ra], force=["-100*u", 0]), _HOT, _COLD)


def _block(runs: Runs) -> list[Row]:
    block = {"where": "abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25", "solid": True, "diffusivity": 0.2}
    run = runs("heated-cavity", **_CAVITY, mesh={"shape": "box", "cells": 40}, region={"block": block})
    references = {COMPUTED: 4.6222, "House, Beckermann and Smith 1990": 4.6257}
    return [
        near("Conducting block: Nu", run["nusselt"]["hot"], reference, source, 3e-3, run)
        for source, reference in references.items()
    ]


def _double_diffusion(runs: Runs) -> list[Row]:
    salt = {"diffusivity": 0.5, "buoyancy": [0, "pr*ra/2"]}
    walls = {"boundary__left__scalars": {"salt": 0.5}, "boundary__right__scalars": {"salt": -0.5}}
    run = runs("heated-cavity", **_CAVITY, **walls, scalar={"salt": salt})
    sherwood = run["scalar_flow"]["salt"]["left"] / 0.5
    return [
        near("Double diffusion: Nu", run["nusselt"]["hot"], 4.9312, COMPUTED, 3e-3, run),
        near("Double diffusion: Sherwood number", sherwood, 6.7733, COMPUTED, 3e-3, run),
    ]


def _critical(layer: Callable[[float], bq.Flow], guess: float) -> tuple[float, Run, dict[float, complex]]:
    """The critical value, its cost, and the eigenvalues on the way."""
    began = time.perf_counter()
    tried: dict[float, complex] = {}
    result = bq.critical_value(layer, guess, count=1, callback=tried.__setitem__)
    assert result.critical is not None
    flow = result.state.flow
    seconds = {"setup": time.perf_counter() - began, "step": 0}
    summary = {"cells": len(flow.mesh.cells), "unknowns": flow.unknowns, "steps": 0, "seconds": seconds}
    return float(result.critical), Run(Path(), summary), tried


def _layer(
    wavenumber: float, fluid: bq.Fluid, bottom: bq.Wall, top: bq.Wall, scalars: dict[str, bq.Scalar] | None = None
) -> bq.Flow:
    mesh = bq.box(5, size=[2 * math.pi / wavenumber, 1], periodic=["x"])
    return bq.Flow(mesh, fluid, {"bottom": bottom, "top": top}, bq.TaylorHood(degree=4), scalars=scalars)


def _salted(ra: float) -> bq.Flow:
    bottom, top = (bq.Wall(velocity="slip", temperature=value, scalars={"salt": value}) for value in (1, 0))
    salt = bq.Scalar(0.1, buoyancy=[0, -7 * 1000])
    return _layer(math.pi / math.sqrt(2), bq.Fluid(7, 1, buoyancy=[0, 7 * ra]), bottom, top, {"salt": salt})


def _rotating(ra: float) -> bq.Flow:
    mesh = bq.box([4, 1, 4], size=[2 * math.pi / 3.4847, 0.2, 1], periodic=["x", "y"])
    fluid = bq.Fluid(1, 1, buoyancy=[0, 0, ra], rotation=[0, 0, math.sqrt(1000) / 2])
    return bq.Flow(mesh, fluid, {"bottom": _HOT, "top": _COLD}, bq.TaylorHood(degree=4))


def _robin(ra: float) -> bq.Flow:
    return _layer(2.7505, bq.Fluid(1, 1, buoyancy=[0, ra]), _HOT, bq.Wall(heat_transfer=1, ambient_temperature=-1))


def _fixed_flux(ra: float) -> bq.Flow:
    return _layer(2.5519, bq.Fluid(1, 1, buoyancy=[0, ra]), _HOT, bq.Wall(heat_flux=-1))


def _heated_within(ra: float) -> bq.Flow:
    return _layer(2.6293, bq.Fluid(1, 1, buoyancy=[0, ra], heat_source=1), bq.Wall(), _COLD)


def _marangoni(ma: float) -> bq.Flow:
    return _layer(1.9929, bq.Fluid(1, 1), _HOT, bq.Wall(velocity="slip", marangoni=ma, heat_flux=-1))
