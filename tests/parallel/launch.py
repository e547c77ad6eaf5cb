"""Run by torchrun, with a list of runs as JSON, and then any ranks that are to be on another machine.

Starting ranks takes longer than these runs, so they share a start.
"""

import json
import os
import socket
import sys
from contextlib import nullcontext
from pathlib import Path

import torch

import torchfem_bq as bq
from torchfem_bq.base.devices import usable_device
from torchfem_bq.case import build
from torchfem_bq.codegen import trust
from torchfem_bq.linalg import multigrid
from torchfem_bq.parallel import communicator
from torchfem_bq.parallel.index_map import IndexMap
from torchfem_bq.runs import job as jobs
from torchfem_bq.runs.history import History

rounds = []  # of messages, by the end of each step


def checked_sum(self, shares, halo_sum=IndexMap.halo_sum):
    """Also checks that all holders get the very same sums. Shares of noise show a wrong order at once."""
    if self.communicator.size > 1 and not hasattr(self, "checked"):
        self.checked = True
        random = torch.Generator().manual_seed(self.communicator.rank)
        total = halo_sum(self, torch.randn(50, len(self.ids), generator=random).to(self.ids.device))
        assert torch.equal(total.cpu(), self.gathered(total, everywhere=True)[:, self.ids.cpu()])
    return halo_sum(self, shares)


def counted_delivery(history, rows, deliver=History.deliver):
    deliver(history, rows)
    rounds.append(history.report.communicator.rounds)


def simulated_gpu():
    """Each rank has one to itself."""
    sys.path.append(str(Path(__file__).parents[1]))
    from simulated.device import simulated
    from simulated.runtime import SimulatedRuntime

    trust.RUNTIMES["gpu"] = SimulatedRuntime
    jobs.own_device = build.own_device = usable_device
    return simulated()


if __name__ == "__main__":
    IndexMap.halo_sum = checked_sum
    History.deliver = counted_delivery
    multigrid.LARGEST_REPEATED = 50
    if os.environ["RANK"] in sys.argv[2:]:
        socket.gethostname = lambda: "another machine"
    few = communicator._FEW
    for job in json.loads(sys.argv[1]):
        # Many ranks reduce by torch.distributed's own method.
        communicator._FEW = 0 if job.pop("as_on_gpu", False) else few
        try:
            with simulated_gpu() if job.get("device") == "gpu" else nullcontext():
                rounds.clear()
                bq.run_case(**job, quiet=True)
            if os.environ["RANK"] == "0":
                Path(f"{job['out']}.rounds").write_text(json.dumps(rounds))
        except (bq.InputError, bq.SolveError) as error:
            Path(f"{job['out']}.error").write_text(str(error))
