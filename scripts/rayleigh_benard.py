"""Sweep the Rayleigh number in the cylinder, and plot the Nusselt number against it.

    python scripts/rayleigh_benard.py --ra 1e4 1e5 1e6 1e7 --cells 8 --end 400

The defaults use a coarse mesh and take a few minutes. The output is nusselt.csv and nusselt.png in runs/sweep.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

import torchfem_bq as bq

# Wagner, Shishkina and Wagner 2012, at Pr 0.786, as quoted by Dallmann 2015.
DNS = {1e5: 3.83, 1e6: 8.6, 1e7: 16.9, 1e8: 31.9, 1e9: 63.1}


def mean_nusselt(mesh: bq.Mesh, rayleigh: float, prandtl: float, step: float, end: float) -> tuple[float, float]:
    """The mean and the standard deviation of Nu over the second half of a run."""
    flow = bq.Flow(
        mesh,
        bq.Fluid.free_fall(rayleigh, prandtl),
        boundaries={"bottom": bq.Wall(temperature=0.5), "top": bq.Wall(temperature=-0.5)},
    )
    simulation = bq.Simulation(flow, flow.state(temperature="-z + 0.1*x*cos(pi*z)"), step=step)
    simulation.run(end / 2)
    samples = []
    simulation.every(None, lambda state: samples.append(float(bq.nusselt(state, "bottom", "top"))))
    simulation.run(end)
    return float(np.mean(samples)), float(np.std(samples))


def draw(table: np.ndarray, prandtl: float, path: Path) -> None:
    figure = Figure(figsize=(5, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.errorbar(
        table[:, 0],
        table[:, 1],
        table[:, 2],
        fmt="o-",
        color="#c43c3c",
        capsize=3,
        label="torchfem-bq (bars: fluctuation)",
    )
    near = {ra: nu for ra, nu in DNS.items() if ra <= 10 * table[:, 0].max()}
    if prandtl == 0.786 and near:
        axes.plot(list(near), list(near.values()), "kx", label="DNS, Wagner et al. 2012")
    axes.set(xscale="log", yscale="log", xlabel="Rayleigh number", ylabel="Nusselt number")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    axes.legend(frameon=False)
    figure.savefig(path, dpi=200)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--ra", type=float, nargs="+", default=[1e4, 3e4, 1e5, 3e5, 1e6], help="Rayleigh numbers")
    parser.add_argument("--pr", type=float, default=0.786, help="Prandtl number")
    parser.add_argument("--cells", type=int, default=4, help="n, for 10 n^3 cells")
    parser.add_argument("--step", type=float, default=0.1, help="time step, in free-fall units")
    parser.add_argument("--end", type=float, default=120, help="end time; the second half is averaged")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, default=Path("runs/sweep"), help="folder for the table and the plot")
    args = parser.parse_args()

    args.out.mkdir(parents=True, exist_ok=True)
    rows = []
    try:
        mesh = bq.cylinder(args.cells, stretch=2).to(args.device)
        for rayleigh in sorted(args.ra):
            rows.append((rayleigh, *mean_nusselt(mesh, rayleigh, args.pr, args.step, args.end)))
            print("Ra {:.3g}  Nu {:.4f} +- {:.4f}".format(*rows[-1]), flush=True)
            np.savetxt(args.out / "nusselt.csv", rows, "%.8g", ",", header="rayleigh,nusselt,deviation", comments="")
            draw(np.array(rows), args.pr, args.out / "nusselt.png")
    except (bq.InputError, bq.SolveError) as error:
        parser.exit(2 if isinstance(error, bq.InputError) else 1, f"Error: {error}\n")
    print(f"The table and the plot are in {args.out}")


if __name__ == "__main__":
    main()
