"""The processes that share one run, and their messages, which all go through torch.distributed."""

import socket
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, SolveError

Result = TypeVar("Result")

_FEW = 4  # ranks that reduce by sending their terms straight to each other
_SHARED_ERRORS = (InputError, SolveError, OSError)


class _Pending(NamedTuple):
    """A part of a round: some `operations` between two ranks or a `collective` one, and what is to `finish` it."""

    operations: list[Any]
    finish: Callable[[], object]
    collective: Callable[[], object] = lambda: None


class Communicator:
    """Every rank must make the same calls in the same order. `Communicator()` is one process, which sends nothing.

    `messages` and `bytes` count what this rank has sent, and `rounds` the times that it has waited for others'.
    """

    def __init__(self, rank: int = 0, size: int = 1) -> None:
        self.rank = rank
        self.size = size
        self.rounds = 0
        self.messages = 0
        self.bytes = 0
        self._pending: list[_Pending] = []
        self.is_postponing = False
        machine = socket.gethostname()
        self._ranks_on_machine = self.gather_objects(machine).count(machine)

    @property
    def is_root(self) -> bool:
        """Whether this is the rank that writes and prints."""
        return self.rank == 0

    def in_memory(self, count: int, device: torch.device) -> int:
        """How many of some evenly dealt things share this rank's memory."""
        sharers = self._ranks_on_machine if device.type == "cpu" else 1
        return count * sharers // self.size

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
        assert not self.is_postponing
        return self.max(torch.tensor(flags, dtype=torch.float32, device="cpu")).bool().tolist()

    def exchange(
        self,
        outgoing: Mapping[int, Tensor],
        shapes: Mapping[int, Sequence[int]] | None = None,
        then: Callable[[dict[int, Tensor]], object] = lambda incoming: None,
    ) -> dict[int, Tensor]:
        """Send values to each of some ranks, and get as many from each, or else values of some `shapes`.

        `then` is given those when they have arrived.
        """
        incoming = {}
        operations = []
        for rank, values in outgoing.items():
            self._count(values)
            incoming[rank] = values.new_empty(shapes[rank] if shapes else values.shape)
            for kind, message in ((dist.irecv, incoming[rank]), (dist.isend, values.contiguous())):
                operations += [dist.P2POp(kind, message, rank)] if message.numel() else []
        self._post(_Pending(operations, partial(then, incoming)))
        return incoming

    def postponed(self) -> AbstractContextManager[None]:
        """Reductions and halo sums in this wait for the next round, or for `complete`. Till then they are NaN."""
        return nullcontext() if self.size == 1 else self._postponing()

    def complete(self) -> None:
        """Send all that is pending in one round, and wait for it."""
        if not self._pending:
            return
        pending, self._pending = self._pending, []
        self.rounds += 1
        operations = [operation for each in pending for operation in each.operations]
        with lost_ranks_reported():
            requests = dist.batch_isend_irecv(operations) if operations else []
            for each in pending:
                each.collective()
            for request in requests:
                request.wait()
        for each in pending:
            each.finish()

    def all_to_all(self, pieces: Sequence[Tensor], shapes: Sequence[Sequence[int]]) -> list[Tensor]:
        """Send each rank its piece, and get one of a known shape from each."""
        others = {rank: piece for rank, piece in enumerate(pieces) if rank != self.rank}
        incoming = self.exchange(others, dict(enumerate(shapes))) if others else {}
        return [incoming.get(rank, piece) for rank, piece in enumerate(pieces)]

    def from_root(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """Have the root work something out for all. It should be on the CPU."""
        results: Any = [self.on_root(work, *arguments)]
        if self.size > 1:
            with lost_ranks_reported():
                dist.broadcast_object_list(results)
        return results[0]

    def gather_objects(self, item: Result, *, everywhere: bool = True) -> list[Result]:
        """Each rank's item, which should be on the CPU. Unless `everywhere`, only the root gets any."""
        if self.size == 1:
            return [item]
        self.rounds += 1
        items: Any = [None] * self.size if everywhere or self.is_root else None
        with lost_ranks_reported():
            if everywhere:
                dist.all_gather_object(items, item)
            else:
                dist.gather_object(item, items)
        return items or []

    @contextmanager
    def shared_errors(self) -> Iterator[None]:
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
            raise next(error for error in self.gather_objects(failure) if error is not None)

    def on_root(self, work: Callable[..., Result], *arguments: Any) -> Result | None:
        """Have the root do something, while the others wait to hear that it went well."""
        with self.shared_errors():
            result = work(*arguments) if self.is_root else None
        return result

    def _reduce(self, values: Tensor, largest: bool) -> Tensor:
        """A few ranks each take the terms in rank order, so that all get the very same result, and decide alike."""
        result = values.new_full(values.shape, torch.nan if self.is_postponing else 0)
        if self.size > _FEW:
            self._count(values)
            total = values.contiguous().clone()
            collective = partial(dist.all_reduce, total, dist.ReduceOp.MAX if largest else dist.ReduceOp.SUM)
            self._post(_Pending([], partial(result.copy_, total), collective))
            return result

        def join(terms: dict[int, Tensor]) -> None:
            ordered = (terms.get(rank, values) for rank in range(self.size))
            result.copy_(reduce(torch.maximum if largest else torch.add, ordered))

        self.exchange({rank: values for rank in range(self.size) if rank != self.rank}, then=join)
        return result

    @contextmanager
    def _postponing(self) -> Iterator[None]:
        self.is_postponing = True
        try:
            yield
        finally:
            self.is_postponing = False

    def _post(self, work: _Pending) -> None:
        self._pending.append(work)
        if not self.is_postponing:
            self.complete()

    def _count(self, message: Tensor) -> None:
        self.messages += 1
        self.bytes += message.nbytes


SERIAL = Communicator()


@contextmanager
def lost_ranks_reported() -> Iterator[None]:
    """Turn a failure of torch.distributed into an error that says how to go on."""
    try:
        yield
    except (RuntimeError, OSError) as error:
        raise ConnectionError(
            f"another rank has stopped or does not answer ({str(error).splitlines()[0]}). "
            "The last checkpoint is whole: go on with --resume"
        ) from None
