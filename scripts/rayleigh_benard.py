"""Sweep the Rayleigh number in the cylinder, and plot the Nusselt number against it.

    python scripts/rayleigh_benard.py --ra 1e4 1e5 1e6 1e7 --cells 8 --end 400

The defaults use a coarse mesh and take a few minutes. The output is nusselt.csv and nusselt.png in runs/sweep, beside a
folder with the runs. Called again, it goes on where it stopped. `torchfem-bq sweep` does the same for any case.
"""

import argparse
import shutil
from pathlib import Path

import numpy as np

import torchfem_bq as bq


def deviation(run: Path, start: float) -> float:
    """The standard deviation of Nu from the time `start` on."""
    history = np.genfromtxt(run / "history.csv", delimiter=",", names=True, ndmin=1)
    return float(history["nusselt"][history["time"] >= start].std())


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

    runs = args.out / f"pr={args.pr},cells={args.cells},step={args.step},end={args.end}"
    time = {"step": args.step, "end": args.end, "average_from": args.end / 2}
    settings = {"pr": args.pr, "n": args.cells, "method": {}, "time": time, "output": {"nusselt": ["bottom", "top"]}}
    try:
        rows = bq.sweep("rayleigh-benard-cylinder", {"ra": sorted(args.ra)}, settings, out=runs, device=args.device)
    except bq.InputError as error:
        parser.exit(2, f"Error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130)
    table = [
        (row["ra"], row.get("nusselt_mean") or row["nusselt_volume"], deviation(runs / row["folder"], args.end / 2))
        for row in rows
        if row["status"] == "finished"
    ]
    for entries in table:
        print("Ra {:.3g}  Nu {:.4f} +- {:.4f}".format(*entries))
    if table:
        np.savetxt(args.out / "nusselt.csv", table, "%.8g", ",", header="rayleigh,nusselt,deviation", comments="")
        shutil.copyfile(runs / "sweep.png", args.out / "nusselt.png")
        print(f"The table and the plot are in {args.out}")
    if len(table) < len(rows):
        parser.exit(1, f"Error: some points have failed: see {runs / 'sweep.csv'}\n")


if __name__ == "__main__":
    main()
