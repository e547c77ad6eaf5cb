"""The processes that share one run, and all that they say to each other."""

import atexit
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from functools import cache, reduce
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from numpy import ndarray
from torch import Tensor

from torchfem_bq.exceptions import InputError, SolveError
from torchfem_bq.linalg import links

Result = TypeVar("Result")
Array = TypeVar("Array", Tensor, ndarray)

PATIENCE = 600  # seconds that a rank waits for another. It must outlast compiling, and the leader's writing.
_FEW, _FEW_NEAR = 4, 16  # ranks, anywhere or on one machine, that reduce by sending their terms straight to each other
_SHARED_ERRORS = (InputError, SolveError, OSError)


def light(tensor: Tensor) -> Any:
    """On the CPU, the tensor's memory as an array: NumPy's calls take half as long, which tells in small messages."""
    return tensor.numpy() if tensor.is_cpu else tensor


class Team:
    """Every rank must make the same calls in the same order. `Team()` is one process alone, which sends nothing.

    `messages` and `bytes` count what this rank has sent.
    """

    def __init__(self, rank: int = 0, size: int = 1) -> None:
        self.rank, self.size = rank, size
        self.messages = self.bytes = 0
        self._links: dict[int, links.Link] = {}
        if size > 1:
            self._links = links.connect(rank, size, self.collect, PATIENCE)
            self._one_machine = all(self.collect(len(self._links) == size - 1))

    @property
    def leading(self) -> bool:
        """Whether this is the rank that writes and speaks."""
        return self.rank == 0

    def in_memory(self, count: int, device: torch.device) -> int:
        """How many of some evenly dealt things share this rank's memory."""
        return count * (1 + len(self._links) * (device.type == "cpu")) // self.size

    def sum(self, terms: Tensor) -> Tensor:
        return terms if self.size == 1 else self._reduce(terms, np.add, torch.add, dist.ReduceOp.SUM)

    def max(self, values: Tensor) -> Tensor:
        return values if self.size == 1 else self._reduce(values, np.maximum, torch.maximum, dist.ReduceOp.MAX)

    def min(self, values: Tensor) -> Tensor:
        return values if self.size == 1 else -self.max(-values)

    def any(self, *flags: bool) -> list[bool]:
        """For each flag, whether it is set on some rank."""
        if self.size == 1:
            return list(flags)
        return self.max(torch.tensor(flags, dtype=torch.float32, device="cpu")).bool().tolist()

    def swap(self, outgoing: Mapping[int, Array]) -> dict[int, Array]:
        """Send values to each of some ranks, and get as many from each, to use before the next swap.

        Arrays go through shared memory where they can. All else goes by torch.distributed.
        """
        near: dict[int, ndarray] = {}
        incoming: dict[int, Any] = {}
        operations = []
        for rank, values in outgoing.items():
            size = values.nbytes
            self.messages, self.bytes = self.messages + 1, self.bytes + size
            if isinstance(values, ndarray) and rank in self._links and size <= links.LARGEST:
                self._links[rank].send(values)
                near[rank] = values
                continue
            tensor = torch.as_tensor(values).contiguous()
            answer = torch.empty_like(tensor)
            incoming[rank] = answer.numpy() if isinstance(values, ndarray) else answer
            if size:
                operations += [dist.P2POp(dist.irecv, answer, rank), dist.P2POp(dist.isend, tensor, rank)]
        if operations:
            with _talking():
                for work in dist.batch_isend_irecv(operations):
                    work.wait()
        try:
            for rank, sent in near.items():
                incoming[rank] = self._links[rank].receive(sent)
        except OSError as error:
            raise _lost(error) from None
        return incoming

    def collect(self, item: Result, *, everywhere: bool = True) -> list[Result]:
        """Each rank's item, which should be on the CPU. Unless `everywhere`, only the leader gets any."""
        if self.size == 1:
            return [item]
        items: Any = [None] * self.size if everywhere or self.leading else None
        with _talking():
            dist.all_gather_object(items, item) if everywhere else dist.gather_object(item, items)
        return items or []

    @contextmanager
    def together(self) -> Iterator[None]:
        """For work without messages that may fail on some ranks only. The first of their errors is raised on all."""
        if self.size == 1:
            yield
            return
        failure = None
        try:
            yield
        except _SHARED_ERRORS as error:
            failure = error
        if self.any(failure is not None)[0]:
            raise next(error for error in self.collect(failure) if error is not None)

    def lead(self, work: Callable[..., Result], *arguments: Any) -> Result | None:
        """Have the leader do something, while the others wait to hear that it went well."""
        with self.together():
            result = work(*arguments) if self.leading else None
        return result

    def _reduce(self, values: Tensor, on_host: Any, on_device: Any, operation: Any) -> Tensor:
        if self.size <= _FEW or (self._one_machine and values.is_cpu and self.size <= _FEW_NEAR):
            mine = light(values)
            terms = self.swap({rank: mine for rank in range(self.size) if rank != self.rank})
            # In the order of the ranks, so that all get the very same result, and take the same decisions.
            ordered = [terms.get(rank, mine) for rank in range(self.size)]
            if isinstance(mine, Tensor):
                return reduce(on_device, ordered)
            with np.errstate(all="ignore"):
                return torch.from_numpy(np.asarray(reduce(on_host, ordered)))
        self.messages, self.bytes, values = self.messages + 1, self.bytes + values.nbytes, values.contiguous().clone()
        with _talking():
            dist.all_reduce(values, operation)
        return values


ALONE = Team()


def launched() -> tuple[int, int]:
    """This process's rank and the number of ranks, as torchrun has set them."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    if not {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys():
        return 0, 1
    return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])


def refuse_ranks(what: str) -> None:
    if launched()[1] > 1:
        raise InputError(f"only runs in time are distributed, and {what} is not: start it without torchrun")


@cache
def join(device: torch.device) -> Team:
    """The team that torchrun has launched. Tensors on the CPU go by gloo, and those on a GPU by NCCL."""
    rank, size = launched()
    if size == 1:
        return ALONE
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if not dist.is_initialized():
        with _talking():
            backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
            dist.init_process_group(backend, timeout=timedelta(seconds=PATIENCE))
        atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
    # NCCL needs all ranks in its first call, which a swap between neighbours would not have.
    with _talking():
        dist.all_reduce(torch.zeros(1, device=device))
    return Team(rank, size)


@contextmanager
def _talking() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, OSError) as error:
        raise _lost(error) from None


def _lost(error: Exception) -> ConnectionError:
    return ConnectionError(
        f"another rank has stopped or does not answer ({str(error).splitlines()[0]}). "
        "The last checkpoint is whole: go on with --resume"
    )
