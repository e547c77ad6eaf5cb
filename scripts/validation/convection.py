"""Flows that buoyancy drives."""

from typing import Any

import numpy as np

from validation.page import THESIS, Section, bounded, near, panels
from validation.runs import Run, Runs

# Ra: gamma, the thesis' Nu and sigma, Nu by direct simulation, and the tolerance.
CYLINDER = {
    1e5: (0.1, 3.8372, 0.0303, 3.83, 0.003),
    1e6: (0.1, 8.6475, 0.0190, 8.6, 0.03),
    1e7: (0.1, 16.8767, 0.1068, 16.9, 0.03),
    1e8: (0.1, 31.2902, 0.6957, 31.9, 0.04),
    1e9: (0.01, 55.5231, 1.3464, 63.1, 0.06),
}
# Ra: the mean Nusselt number and the stream function's extremum.
CAVITY = {
    1e4: (2.24482, 5.07367),
    1e5: (4.52163, 9.61572),
    1e6: (8.82519, 16.8103),
    1e7: (16.5230, 30.1612),
    1e8: (30.2237, 53.8126),
}
_PLAIN = {"fluid__darcy": None, "fluid__forchheimer": None}
_COLD_SLIP = {
    f"boundary__{side}": {"velocity": "slip", "temperature": 0} for side in ("left", "right", "bottom", "top")
}
# Settings of the porous cavity, and NGSolve's heat flow, rms velocity, and velocity and temperature at the probe.
NGSOLVE: dict[str, tuple[dict[str, Any], float | None, float, list[float], float]] = {
    "air": (_PLAIN | {"ra": 7100, "fluid__viscosity": 0.71}, 2.244816, 11.385987, [16.005, -0.8069], 0.236476),
    "nu(T), kappa(T)": (
        _PLAIN | {"ra": 1e4, "fluid__viscosity": "exp(-T)", "fluid__diffusivity": "exp(T)"},
        *(2.268814, 12.138339, [17.913, -1.0947], 0.317837),
    ),
    "porous": ({}, 3.990043, 22.7348, [22.836, -0.341], 0.271041),
    "slip, source": (
        _PLAIN | _COLD_SLIP | {"ra": 1e3, "fluid__heat_source": "40*x", "output": {"probes": [[0.3, 0.8]]}},
        *(None, 6.176395, [-6.4451, 0.31678], 0.920842),
    ),
}


def power(number: float) -> str:
    return f"1e{np.log10(number):.0f}"


def cylinder(runs: Runs) -> Section:
    begin = 150
    end = 400
    figure, (series, means) = panels(2)
    rows = []
    found = []
    for ra, (gamma, nusselt, sigma, _, within) in CYLINDER.items():
        options = {"time__average_from": begin, "time__end": end, "output__every": 100, "output__checkpoint_every": 10}
        run = runs("rayleigh-benard-cylinder", ra=ra, method__grad_div=gamma, **options)
        mean = run["nusselt"]["mean"]
        error = run["nusselt"]["mean_error"]
        history = run.table("history")
        label = f"Nu at Ra {power(ra)}, gamma {gamma:g} (standard error {error:.2g})"
        rows.append(near(label, mean, nusselt, THESIS, within, run))
        rows.append(bounded(f"sigma at Ra {power(ra)}", run["nusselt"]["sigma"], f"{sigma:g} ({THESIS})", run))
        window = history[history["time"] > begin]
        levels = ("hot", "plane_025", "plane_05", "plane_075", "cold")
        spread = max(abs(window[f"nusselt_{level}"].mean() - mean) for level in levels)
        rows.append(bounded("The same, with the plates' heat flow from the residual", spread, "", run))
        series.semilogy(history["time"], history["nusselt"], linewidth=0.6)
        found.append((mean, error))
    series.axvline(begin, color="grey", linestyle=":")
    series.set(xlabel="time", ylabel="Nu", ylim=(1, None))
    numbers = list(CYLINDER)
    scale = np.array(list(CYLINDER)) ** 0.3
    means.errorbar(numbers, *(np.transpose(found) / scale), fmt="o-", capsize=3, label="torchfem-bq")
    means.plot(numbers, [row[1] for row in CYLINDER.values()] / scale, "k+", label=THESIS)
    means.plot(numbers, [row[3] for row in CYLINDER.values()] / scale, "kx", label="DNS, Wagner et al. 2012")
    means.set(xscale="log", xlabel="Ra", ylabel="Nu / Ra$^{0.3}$")
    text = f"""The case `rayleigh-benard-cylinder`, averaged over t from {begin} to {end}. The thesis averages for
        longer, and does not give the size of the inner block in its mesh of the cross-section, so the meshes differ a
        little.

        [`sigma`](diagnostics.md) measures how much Nu differs between horizontal planes. Where it is well above the
        thesis', [the cause](#what-sigma-measures) is the temperature's gradient on the plates, which overshoots in a
        boundary layer that is only one or two cells thick. The wall heat flow from the discrete residual is more
        accurate."""
    return Section("Rayleigh-Benard convection in a cylinder", text, rows, figure)


def heated_cavity(runs: Runs) -> Section:
    figure, axes = panels(3)
    rows = []
    made = {ra: runs("heated-cavity", ra=ra) for ra in CAVITY}
    for (ra, (nusselt, stream)), run in zip(CAVITY.items(), made.values()):
        rows.append(near(f"Nu at Ra {power(ra)}", run["nusselt"]["volume"], nusselt, THESIS, 2e-4, run))
        extremum = abs(run["stream_function"]["extremum"])
        rows.append(near(f"Stream function at Ra {power(ra)}", extremum, stream, THESIS, 1e-3, run))
    for panel, ra in zip(axes, list(CAVITY)[::2]):
        contours(panel, made[ra], f"Ra {power(ra)}")
    text = "The case `heated-cavity`, solved steady from rest. Nu is the mean over the domain."
    return Section("Heated cavity", text, rows, figure)


def blankenbach(runs: Runs) -> Section:
    figure, axes = panels(2)
    rows = []
    source = "Blankenbach et al. 1989"
    published = {"1a": (4.884409, 42.864947, 1e-4), "2a": (10.066, 480.4334, 2e-3)}
    for panel, (name, (nusselt, rms, within)) in zip(axes, published.items()):
        run = runs(f"blankenbach-{name}", output__stream_function=True)
        rows.append(near(f"Nu in {name}", run["nusselt"]["cold"], nusselt, source, within, run))
        rows.append(near(f"rms velocity in {name}", run["rms_velocity"], rms, source, within, run))
        contours(panel, run, name)
    return Section("Mantle convection", "The cases `blankenbach-1a` and `blankenbach-2a`.", rows, figure)


def schemes(runs: Runs) -> Section:
    figure, axes = panels(1)
    rows = []
    methods = {"taylor-hood": (2, 24), "hdiv": (3, 12), "dg": (3, 12), "mini": (1, 48)}
    for scheme, (degree, n) in methods.items():
        worst = {}
        for problem, (settings, heat, rms, velocity, temperature) in NGSOLVE.items():
            if scheme == "dg" and "T" in str(settings.get("fluid__viscosity")):
                continue
            mesh = {"n": n, "mesh__cell_type": "triangle", "mesh__stretch": 0.8}
            run = runs("porous-cavity", method__scheme=scheme, method__degree=degree, **mesh, **settings)
            (probe,) = run["probes"]
            deviations: list[Any] = [
                run["heat_flow"]["left"] / heat - 1 if heat else 0,
                run["rms_velocity"] / rms - 1,
                np.linalg.norm(np.subtract(probe["velocity"], velocity)) / np.linalg.norm(velocity),
                probe["temperature"] / temperature - 1,
            ]
            worst[problem] = 100 * np.abs(deviations).max()
            label = f"`{scheme}` of degree {degree}: {problem}"
            most = 1 if scheme == "mini" else 0.1
            rows.append(bounded(label, worst[problem], "NGSolve", run, most=most))
        axes.semilogy(list(worst), list(worst.values()), "o", label=scheme)
    axes.set(ylabel="largest deviation, %")
    text = """Four variants of the case `porous-cavity`, against values from NGSolve, on which two of its high degrees
        agree. Each number is the largest deviation, in per cent, of the heat flow, the rms velocity, and a probe."""
    return Section("The steady schemes", text, rows, figure)


def contours(axes: Any, run: Run, title: str) -> None:
    """The temperature in colour, if there is one, and the streamlines."""
    grid = run.grid()
    x, y = grid.points[:, :2].T
    if "temperature" in grid.point_data:
        axes.tricontourf(x, y, grid["temperature"], 20, cmap="RdBu_r")
    axes.tricontour(x, y, grid["stream_function"], 12, colors="k", linewidths=0.5, linestyles="solid")
    axes.set(aspect=1, title=title, xticks=[], yticks=[])
