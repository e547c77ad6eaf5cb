"""Run by torchrun, with a list of runs as JSON. Starting ranks takes longer than these runs, so they share a start."""

import json
import os
import sys
from pathlib import Path

import torchfem_bq as bq
from torchfem_bq.linalg import links, multigrid, products, sharing, team

if __name__ == "__main__":
    multigrid.LARGEST_REPEATED = 50
    if os.environ["WORLD_SIZE"] == "3" and os.environ["RANK"] == "1":
        # As if this rank were on another machine, which only gloo reaches.
        links._found = lambda *_: False
    if os.environ["WORLD_SIZE"] == "2":
        products._LEAST = 0  # These meshes are too small to reach the compiled inner products otherwise.
    light = team.light
    for job in json.loads(sys.argv[1]):
        # On a GPU, messages stay tensors and go by torch.distributed.
        team.light = sharing.light = (lambda tensor: tensor) if job.pop("as_on_gpu", False) else light
        try:
            bq.run_case(**job, quiet=True)
        except (bq.InputError, bq.SolveError) as error:
            Path(f"{job['out']}.error").write_text(str(error))
