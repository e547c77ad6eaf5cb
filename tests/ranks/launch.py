"""Run by torchrun, with a list of runs as JSON, and then any ranks that are to be far from the others.

Starting ranks takes longer than these runs, so they share a start.
"""

import json
import os
import sys
from pathlib import Path

import torch

import torchfem_bq as bq
from torchfem_bq.linalg import links, multigrid, products, sharing, team


def checked_sum(self, shares, summed=sharing.Sharing.summed):
    """Also checks that all holders get the very same sums. Shares of noise show a wrong order at once."""
    if self.team.size > 1 and not self._adders:
        total = summed(self, torch.randn(50, len(self.ids), generator=torch.Generator().manual_seed(self.team.rank)))
        assert torch.equal(total, self.gathered(total, everywhere=True)[:, self.ids])
    return summed(self, shares)


if __name__ == "__main__":
    sharing.Sharing.summed = checked_sum
    multigrid.LARGEST_REPEATED = 50
    if os.environ["RANK"] in sys.argv[2:]:
        # As if this rank were on another machine, which only gloo reaches.
        links._found = lambda *_: False
    if os.environ["WORLD_SIZE"] == "2":
        products._LEAST = 0  # These meshes are too small to reach the compiled inner products otherwise.
    usual = links.Links.capacity, team._FEW
    for job in json.loads(sys.argv[1]):
        # Between many GPUs, all messages go by torch.distributed, and reductions by its own method.
        links.Links.capacity, team._FEW = (-1, 0) if job.pop("as_on_gpu", False) else usual
        try:
            bq.run_case(**job, quiet=True)
        except (bq.InputError, bq.SolveError) as error:
            Path(f"{job['out']}.error").write_text(str(error))
