"""Joining the ranks that torchrun has launched."""

import atexit
import os
from datetime import timedelta
from functools import cache

import torch
import torch.distributed as dist

from torchfem_bq.base.devices import usable_device
from torchfem_bq.base.exceptions import InputError
from torchfem_bq.parallel.communicator import SERIAL, Communicator, lost_ranks_reported

_TIMEOUT = 600  # seconds. It must outlast the set-up, and the root's writing.


def launched() -> tuple[int, int]:
    """This process's rank and the number of ranks, as torchrun has set them."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    if not {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys():
        return 0, 1
    return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])


def refuse_ranks(what: str) -> None:
    if launched()[1] > 1:
        raise InputError(f"only the run of one case is distributed, and {what} is not: start it without torchrun")


def own_device(name: str, dtype: torch.dtype) -> torch.device:
    """The usable device of this rank. Under torchrun, "cuda" is one GPU for each rank of a machine."""
    device = usable_device(name, dtype)
    if launched()[1] == 1 or device.type == "cpu":
        return device
    if device.type != "cuda" or torch.device(name).index is not None:
        raise InputError(f"each rank needs a device of its own, so under torchrun use cpu or cuda, not {name}")
    return usable_device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}", dtype)


@cache
def join(device: torch.device) -> Communicator:
    """The communicator of all launched ranks. Tensors on the CPU go by gloo, and those on a GPU by NCCL."""
    rank, size = launched()
    if size == 1:
        return SERIAL
    if device.type == "cuda":
        torch.cuda.set_device(device)
    with lost_ranks_reported():
        if not dist.is_initialized():
            backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
            dist.init_process_group(backend, timeout=_timeout())
            atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
        # NCCL needs all ranks in its first call, which an exchange between neighbours would not have.
        dist.all_reduce(torch.zeros(1, device=device))
    return Communicator(rank, size)


def _timeout() -> timedelta:
    """How long a rank waits for a message before it gives up."""
    text = os.environ.get("TORCHFEM_BQ_TIMEOUT", str(_TIMEOUT))
    if not (text.isdecimal() and 0 < int(text) < 1e8):
        raise InputError(f"TORCHFEM_BQ_TIMEOUT must be a whole number of seconds, not {text!r}")
    return timedelta(seconds=int(text))
