"""Run the two channel benchmarks of Schaefer and Turek 1996, and print their numbers beside the published ones."""

import argparse
from pathlib import Path

import numpy as np

import torchfem_bq as bq

DIAMETER = 0.1


def compare(name: str, value: float, published: float) -> None:
    print(f"{name:10}{value:12.6f}{published:12.6f}{value / published - 1:+10.3%}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/schaefer-turek"))
    out = parser.parse_args().out

    steady = bq.run_case("schaefer-turek-2d1", out=out / "2d1", resume=True, quiet=True)
    drag, lift = 2 * np.array(steady["force"]["disc"]) / (0.2**2 * DIAMETER)
    compare("cD", drag, 5.579535)
    compare("cL", lift, 0.010619)
    compare("dp", steady["probes"][0]["pressure"] - steady["probes"][1]["pressure"], 0.117520)

    bq.run_case("schaefer-turek-2d2", out=out / "2d2", resume=True, quiet=True)
    history = np.genfromtxt(out / "2d2/history.csv", delimiter=",", names=True)
    last = history[history["time"] > history["time"][-1] - 1]
    t, drags, lifts = last["time"], 2 * last["force_disc_x"] / DIAMETER, 2 * last["force_disc_y"] / DIAMETER
    rising = np.flatnonzero((lifts[:-1] < 0) & (lifts[1:] >= 0))
    crossings = t[rising] - lifts[rising] * np.diff(t)[rising] / np.diff(lifts)[rising]
    compare("max cD", drags.max(), 3.2274)
    compare("max cL", lifts.max(), 0.9866)
    compare("St", DIAMETER / np.diff(crossings).mean(), 0.3018)


if __name__ == "__main__":
    main()
