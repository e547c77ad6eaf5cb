"""What takes a recorded function's place, on any device."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.replay.instructions import Tree, View
from torchfem_bq.replay.recording import Recording
from torchfem_bq.replay.trees import Leaves, unflatten


class Given(NamedTuple):
    """The leaves of the arguments."""

    tensors: list[Tensor]
    numbers: list[float]


class Found(NamedTuple):
    """The `leaves` of the results, and the numbers in the recording's `log`."""

    leaves: Leaves
    log: np.ndarray


class Replay(NamedTuple):
    """`owners` has the tensors that hold the arguments and those for the results, by register."""

    owners: dict[int, Tensor]
    numbers: list[float]


class Program(ABC):
    """It does what the `recording` did, for other arguments of the same layout. It takes so many `members` at once.

    Attributes:
        room: The bytes that it needs for the tensors on its way.
    """

    room: int

    def __init__(self, recording: Recording, members: int = 1) -> None:
        self.recording = recording
        self.members = members
        self._made = {view.register: view for view in recording.results.tensors if view.register in recording.sizes}
        self._literals = {register: _literal(register, recording) for register in recording.literals}
        self._allocators = {register: _allocator(view, recording) for register, view in self._made.items()}
        self._results = list(map(self._result, recording.results.tensors))

    @property
    def is_valid(self) -> bool:
        """Whether all its constants are still there."""
        return all(storage() is not None for storage, _ in self.recording.constants.values())

    def __call__(self, calls: Sequence[Given], workspace: Tensor) -> list[Found | None]:
        """What each of the calls gives, or None if a condition does not hold. The workspace must have its `room`."""
        recording = self.recording
        constants = [storage() for storage, _ in recording.constants.values()]
        if None in constants:
            return [None] * len(calls)
        replays = []
        for tensors, numbers in calls:
            owners = {register: allocate() for register, allocate in self._allocators.items()}
            owners.update(enumerate(tensors, 1))
            replays.append(Replay(owners, numbers))
        registers = self._replayed(replays, workspace)
        return [None if reals is None else self._found(each, reals) for each, reals in zip(replays, registers)]

    def tree(self, found: Found) -> Any:
        """The results in their form."""
        return unflatten(self.recording.results.structure, *map(iter, found.leaves))

    @abstractmethod
    def _replayed(self, replays: list[Replay], workspace: Tensor) -> list[np.ndarray | None]:
        """The registers after each replay, as numbers, or None after a miss."""

    def _found(self, replay: Replay, reals: np.ndarray) -> Found:
        recording = self.recording
        tensors = [result(replay.owners) for result in self._results]
        return Found((tensors, numbers_of(recording.results, reals)), reals[recording.log.start : recording.log.stop])

    def _result(self, view: View) -> Callable[[dict[int, Tensor]], Tensor]:
        """What gives one of the results, from the tensors that hold the arguments and all that is made for them."""
        recording = self.recording
        register = view.register
        if view in recording.arguments.tensors or (self._made.get(register) == view and _is_whole(view, recording)):
            return lambda owners: owners[register]

        def result(owners: dict[int, Tensor]) -> Tensor:
            storage: Any
            if register in owners:
                storage = owners[register].untyped_storage()
                offset = owners[register].data_ptr() - storage.data_ptr() + view.offset
            else:
                storage, offset = recording.constants[register][0](), view.offset
            empty = torch.empty(0, dtype=view.dtype, device=recording.device)
            return empty.set_(storage, offset // view.dtype.itemsize, view.shape, view.strides)

        return result


def numbers_of(tree: Tree, reals: np.ndarray) -> list[Any]:
    """Those of a tree, from the registers."""
    return [kind(word.real if word.register is None else reals[word.register]) for word, kind in tree.numbers]


def _allocator(view: View, recording: Recording) -> Callable[[], Tensor]:
    """What makes the tensor that a result is, or is a part of."""
    if view.register in recording.literals:
        return _literal(view.register, recording).clone
    if _is_whole(view, recording):
        return partial(torch.empty_strided, view.shape, view.strides, dtype=view.dtype, device=recording.device)
    return partial(torch.empty, recording.sizes[view.register], dtype=torch.uint8, device=recording.device)


def _literal(register: int, recording: Recording) -> Tensor:
    content = bytearray(recording.literals[register] or b" ")
    return torch.frombuffer(content, dtype=torch.uint8).to(recording.device, copy=True)


def _is_whole(view: View, recording: Recording) -> bool:
    return 0 < view.size == recording.sizes[view.register] and view.register not in recording.literals
