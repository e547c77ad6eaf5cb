"""Run the project's benchmarks, and write docs/validation.md with its figures.

    python scripts/validate.py                 the quick tier, which takes minutes
    python scripts/validate.py --full          everything, which takes hours
    python scripts/validate.py blasius lid     only these

Finished runs are reused and stopped ones go on, so delete runs/validation after a change to the solver. Sections that
are not run stay as they are. The exit status is 1 if a value misses its tolerance.
"""

import argparse
import sys
from pathlib import Path

from validation import (
    branches,
    convection,
    exact,
    isothermal,
    onset,
    physics,
    radiation,
    revolution,
    stabilisation,
    turbulence,
    unresolved,
)
from validation.page import Page
from validation.runs import Runs

ROOT = Path(__file__).resolve().parents[1]
SECTIONS = {
    "cylinder": convection.cylinder,
    "sigma": unresolved.sigma,
    "cylinder-lps": unresolved.cylinder_with_lps,
    "turbulence": turbulence.turbulence,
    "layer": turbulence.layer,
    "heated-cavity": convection.heated_cavity,
    "coarse-cavity": stabilisation.coarse_cavity,
    "blankenbach": convection.blankenbach,
    "schemes": convection.schemes,
    "onset": onset.onset,
    "more-onsets": physics.more_onsets,
    "branches": branches.branches,
    "more-physics": physics.more_physics,
    "laws": physics.laws,
    "radiation": radiation.radiation,
    "axisymmetry": revolution.axisymmetry,
    "no-flow": exact.no_flow,
    "couzy": exact.couzy,
    "travelling-wave": exact.travelling_wave,
    "blasius": isothermal.blasius,
    "taylor-green": isothermal.taylor_green,
    "tau": stabilisation.scaled_vortex,
    "lid": isothermal.lid,
    "channel": isothermal.channel,
}
QUICK = ["blankenbach", "schemes", "onset", "couzy", "lid"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--full", action="store_true", help="run every section")
    parser.add_argument("--runs", type=Path, default=ROOT / "runs/validation", help="where the run folders go")
    parser.add_argument("--page", type=Path, default=ROOT / "docs/validation.md", help="the page to write")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    if unknown := set(args.names) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}: choose from {list(SECTIONS)}")

    page = Page(args.page, list(SECTIONS))
    runs = Runs(args.runs, args.device)
    missed = 0
    try:
        for name in args.names or (SECTIONS if args.full else QUICK):
            section = SECTIONS[name](runs)
            print(page.put(name, section), flush=True)
            missed += sum(not row.met for row in section.rows)
    except KeyboardInterrupt:
        parser.exit(130, "Interrupted. The same command goes on from here.\n")
    sys.exit(int(missed > 0))


if __name__ == "__main__":
    main()
