"""What takes a recorded function's place, on any device."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.replay.instructions import Tree, View
from torchfem_bq.replay.recording import Recording
from torchfem_bq.replay.trees import Leaves, unflatten


class Missed(Exception):
    """A condition of a program does not hold. It has changed nothing."""


class Program(ABC):
    """It does what the `recording` did, for other arguments of the same layout.

    Attributes:
        room: The bytes that it needs for the tensors on its way.
    """

    room: int
    _reals: Any  # the registers after a replay, as numbers

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self._made = {view.register: view for view in recording.results.tensors if view.register in recording.sizes}
        self._literals = {register: _literal(register, recording) for register in recording.literals}
        self._allocators = {register: _allocator(view, recording) for register, view in self._made.items()}
        self._results = list(map(self._result, recording.results.tensors))

    @property
    def is_valid(self) -> bool:
        """Whether all its constants are still there."""
        return all(storage() is not None for storage, _ in self.recording.constants.values())

    def __call__(self, tensors: list[Tensor], numbers: list[float], workspace: Tensor) -> Any:
        """The tree of results, from the arguments' leaves and a tensor with its `room`. It may raise `Missed`."""
        return unflatten(self.recording.results.structure, *map(iter, self.leaves(tensors, numbers, workspace)))

    def leaves(self, tensors: list[Tensor], numbers: list[float], workspace: Tensor) -> Leaves:
        """Those of that tree."""
        recording = self.recording
        constants = [storage() for storage, _ in recording.constants.values()]
        if None in constants:
            raise Missed
        owners = {register: allocate() for register, allocate in self._allocators.items()}
        owners.update(enumerate(tensors, 1))
        self._replay(owners, numbers, workspace)
        return [result(owners) for result in self._results], self._numbers(recording.results)

    @abstractmethod
    def _replay(self, owners: dict[int, Tensor], numbers: list[float], workspace: Tensor) -> None:
        """`owners` has the tensors that hold the arguments and those for the results, by register."""

    def _numbers(self, tree: Tree) -> list[Any]:
        reals = self._reals
        return [kind(word.real if word.register is None else reals[word.register]) for word, kind in tree.numbers]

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
