"""What a run asks of the simulated GPU in a step: `python -m simulated.counts CASE KEY=VALUE...`, from `tests`."""

import sys
import tempfile
import tomllib

import numpy as np
import pytest

import torchfem_bq as bq
from simulated.device import LEDGER, simulated
from simulated.runtime import SimulatedRuntime
from torchfem_bq.codegen import trust
from torchfem_bq.runs.history import History
from torchfem_bq.solvers.transient import run as runner

QUIET = {"output.pictures": False, "output.every": None}
COUNTS = "graphs", "other calls", "waits", "launches in graphs", "bytes"


def counted_run(case, settings, folder):
    """The summary, and the `COUNTS` for a step: in the "whole" run after its first step, and in its "longest" block."""
    totals = []
    deliver = History.deliver

    def counted(history, rows):
        deliver(history, rows)
        totals.append(
            (rows[-1]["step"], LEDGER.graphs, LEDGER.launches.total(), LEDGER.waits, LEDGER.nodes, LEDGER.bytes)
        )

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(History, "deliver", counted)
        patch.setattr(runner, "_BLOCK", 1e6)  # A real GPU takes hundreds of steps in a block's time.
        summary = bq.run_case(case, settings | QUIET, out=folder, device="gpu", quiet=True)
    parts = np.diff(totals, axis=0)
    spans = {"whole": parts.sum(0), "longest": parts[parts[:, 0].argmax()]}
    return summary, {
        name: {"steps": steps} | dict(zip(COUNTS, np.divide(sums, steps))) for name, (steps, *sums) in spans.items()
    }


if __name__ == "__main__":
    trust.RUNTIMES["gpu"] = SimulatedRuntime
    settings = {key: tomllib.loads(f"v = {value}")["v"] for key, value in (each.split("=") for each in sys.argv[2:])}
    with simulated(), tempfile.TemporaryDirectory() as folder:
        summary, counts = counted_run(sys.argv[1], settings, folder)
    print(*summary["notices"], summary["nusselt"], sep="\n")
    for name, each in counts.items():
        print(f"{name}:", ", ".join(f"{key} {value:.4g}" for key, value in each.items()))
