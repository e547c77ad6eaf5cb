"""Solve the twenty problems in steady_problems/ with every default, and print a table of how each one went.

    python scripts/solve_steady_problems.py               all of them
    python scripts/solve_steady_problems.py cavity pins   only these
    python scripts/solve_steady_problems.py --check       only mesh and build them

They are small flows on coarse Gmsh meshes, and each file says why it has a steady state. They try the solver's
robustness, not its accuracy. The exit status is 1 if a problem does not converge.
"""

import argparse
import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import torchfem_bq as bq
from torchfem_bq.mesh.files.script import scripts_allowed
from torchfem_bq.runs.describe import describe_case

PROBLEMS = {path.stem: path for path in sorted(Path(__file__).with_name("steady_problems").glob("*.toml"))}
ROW = "{:16}{:>9}{:>11}{:>12}{:>9}{:>12}{:>9}"


def solve(name: str, folder: Path, verbose: bool) -> bool:
    """Print a problem's row, with its notices and any reason for a failure, and return whether it converged."""
    began = time.process_time()
    try:
        settings = {"output.pictures": False}
        summary = bq.run_case(PROBLEMS[name], settings, out=folder, quiet=not verbose, allow_scripts=True)
    except bq.SolveError:
        summary = json.loads((folder / "summary.json").read_text())
    seconds = f"{time.process_time() - began:.1f}"
    converged = summary["status"] == "finished"
    result = f"{summary['means']['result']['value']:.5g}" if converged else "-"
    notices = summary["notices"]
    verdict = "yes" if converged else "NO"
    print(ROW.format(name, summary["unknowns"], verdict, summary["steps"], seconds, result, len(notices)))
    for notice in notices:
        print(f"    notice: {notice}")
    if not converged:
        print(f"    failure: {summary['error']}")
    sys.stdout.flush()
    return converged


def check(name: str) -> None:
    with scripts_allowed(True):
        facts = describe_case(PROBLEMS[name], {})
    print(f"{name:16}{facts['unknowns']:>9} unknowns", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help=", ".join(PROBLEMS))
    parser.add_argument("--check", action="store_true", help="build the problems, and solve none")
    parser.add_argument("--verbose", action="store_true", help="show each iteration")
    args = parser.parse_args()
    if unknown := set(args.names) - set(PROBLEMS):
        parser.error(f"unknown problems {sorted(unknown)}: choose from {list(PROBLEMS)}")
    names = args.names or list(PROBLEMS)
    if args.check:
        for name in names:
            check(name)
        return
    warnings.simplefilter("ignore", bq.Notice)  # The table has them.
    print(ROW.format("Problem", "Unknowns", "Converged", "Iterations", "Seconds", "Result", "Notices"))
    with tempfile.TemporaryDirectory() as folder:
        converged = sum(solve(name, Path(folder) / name, args.verbose) for name in names)
    print(f"{converged} of {len(names)} converged")
    sys.exit(int(converged < len(names)))


if __name__ == "__main__":
    main()
