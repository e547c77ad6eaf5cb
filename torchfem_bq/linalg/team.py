"""The processes that share one run, and all that they say to each other."""

import atexit
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from functools import cache, reduce
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchfem_bq.exceptions import InputError, SolveError

Result = TypeVar("Result")

PATIENCE = 600  # seconds that a rank waits for another. It must outlast compiling, and the leader's writing.
_FEW, _FEW_NEAR = 4, 16  # ranks, anywhere or on one machine, that reduce by sending their terms straight to each other
_SHARED_ERRORS = (InputError, SolveError, OSError)


class Team:
    """Every rank must make the same calls in the same order. `Team()` is one process alone, which sends nothing.

    `messages` and `bytes` count what this rank has sent.
    """

    def __init__(self, rank: int = 0, size: int = 1) -> None:
        self.rank, self.size = rank, size
        self.messages = self.bytes = 0
        self._near, self._linked = 1, False
        if size > 1:
            from torchfem_bq.linalg.links import Links

            self._links = Links(rank, size, self.collect, PATIENCE)
            self._near += len(self._links.ranks)
            self._linked = all(self.collect(self._near == size))

    @property
    def leading(self) -> bool:
        """Whether this is the rank that writes and speaks."""
        return self.rank == 0

    def in_memory(self, count: int, device: torch.device) -> int:
        """How many of some evenly dealt things share this rank's memory."""
        return count * (self._near if device.type == "cpu" else 1) // self.size

    def sum(self, terms: Tensor) -> Tensor:
        return terms if self.size == 1 else self._reduce(terms, largest=False)

    def max(self, values: Tensor) -> Tensor:
        return values if self.size == 1 else self._reduce(values, largest=True)

    def min(self, values: Tensor) -> Tensor:
        return values if self.size == 1 else -self.max(-values)

    def any(self, *flags: bool) -> list[bool]:
        """For each flag, whether it is set on some rank."""
        if self.size == 1:
            return list(flags)
        return self.max(torch.tensor(flags, dtype=torch.float32, device="cpu")).bool().tolist()

    def swap(self, outgoing: Mapping[int, Tensor]) -> dict[int, Tensor]:
        """Send values to each of some ranks, and get as many from each."""
        incoming, operations = {}, []
        for rank, values in outgoing.items():
            self._count(1, values.nbytes)
            sent = values.contiguous()
            incoming[rank] = torch.empty_like(sent)
            if sent.numel():
                operations += [dist.P2POp(dist.irecv, incoming[rank], rank), dist.P2POp(dist.isend, sent, rank)]
        if operations:
            with _talking():
                for work in dist.batch_isend_irecv(operations):
                    work.wait()
        return incoming

    def adder(self, places: Mapping[int, Tensor], like: Tensor) -> Callable[[Tensor], None]:
        """A function that swaps some entries with each of some ranks, and adds theirs in place.

        It takes contiguous tensors such as `like`. `places` has the ranks in their order, and counts through all axes.
        All holders of an entry add in that order. If they rounded differently, a Krylov method could blow up.
        """
        lower = [common for rank, common in places.items() if rank < self.rank]
        held, holders = torch.cat([like.new_empty(0, dtype=torch.int64), *lower]).unique(return_counts=True)
        # Only behind two lower ranks does it matter when this rank's own share is added.
        late = held[holders > 1]
        order = dict(sorted({**places, self.rank: late}.items())) if len(late) else places
        sizes = [len(common) * like.itemsize for common in places.values()]

        def by_torch(values: Tensor) -> None:
            flat = values.view(-1)
            shares = self.swap({rank: flat[common] for rank, common in places.items()})
            if len(late):
                shares[self.rank], flat[late] = flat[late], 0
            for rank, common in order.items():
                flat[common] += shares[rank]

        if not (self._linked and like.is_cpu) or self.any(max(sizes, default=0) > self._links.capacity)[0]:
            return by_torch
        add = self._links.adder({rank: common.numpy() for rank, common in places.items()}, late.numpy())
        size = sum(sizes)

        def by_links(values: Tensor) -> None:
            self._count(len(places), size)
            try:
                add(values.numpy().reshape(-1, copy=False))
            except OSError as error:
                raise _lost(error) from None

        return by_links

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

    def _reduce(self, values: Tensor, largest: bool) -> Tensor:
        """A few ranks each take the terms in rank order, so that all get the very same result, and decide alike."""
        if self._linked and self.size <= _FEW_NEAR and values.is_cpu and values.nbytes <= self._links.capacity:
            self._count(self.size - 1, (self.size - 1) * values.nbytes)
            try:
                return torch.from_numpy(self._links.reduce(values.numpy(), largest))
            except OSError as error:
                raise _lost(error) from None
        if self.size <= _FEW:
            terms = self.swap({rank: values for rank in range(self.size) if rank != self.rank})
            return reduce(torch.maximum if largest else torch.add, (terms.get(r, values) for r in range(self.size)))
        self._count(1, values.nbytes)
        result = values.contiguous().clone()
        with _talking():
            dist.all_reduce(result, dist.ReduceOp.MAX if largest else dist.ReduceOp.SUM)
        return result

    def _count(self, messages: int, size: int) -> None:
        self.messages += messages
        self.bytes += size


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
