"""A recording as CUDA graphs.

A graph has fixed addresses, so all its tensors lie in the workspace: the arguments are copied in, and the results out.
Its numbers stay on the device, in the registers of `replay.control`. A block of turns has a graph for one turn, which
the host launches again and again without waiting. Each member of an ensemble has a part of the workspace, with its own
registers, and each launch serves all members.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import takewhile
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, UntypedStorage

from torchfem_bq.codegen.cuda.code import DeviceCode, Members
from torchfem_bq.codegen.cuda.copies import Piece, copy_pieces
from torchfem_bq.codegen.cuda.runtime import Runtime
from torchfem_bq.replay.control import Control, Part, Repeated, Segment
from torchfem_bq.replay.instructions import MISS, Call, Jump, Run, View, Word
from torchfem_bq.replay.memory import aligned, last_uses, offsets
from torchfem_bq.replay.program import Program, Replay
from torchfem_bq.replay.recording import Recording
from torchfem_bq.replay.trees import leaves, unflatten

Memory = dict[int, Tensor]  # by register, the bytes from its address on

_MOST_TURNS = 256  # that a loop is unrolled for
_UNSEEN = 2, 32  # turns of a block that are launched before the host looks whether it has ended: at first, and later
_FIRST_REVIEW = 100  # replays or turns, after which loops that are too long are shortened
# Operations of torch that copy their first argument, and those that can write their result where it belongs
_COPYING = ("clone", "_to_copy")
_WITH_OUT = ("add", "sub", "mul", "div", "mm", "bmm", "cat", "stack", "index_select")


class GraphProgram(Program):
    """If a loop needs more turns than its graph has, the graph is captured again with more, and the replay repeated.

    A block that has come some way just ends there.
    """

    def __init__(self, recording: Recording, runtime: Runtime, members: int = 1) -> None:
        super().__init__(recording, members)
        self._runtime = runtime
        self._control = control = Control(recording)
        self._code = DeviceCode(runtime, control.program)
        # After the registers comes the room for reductions, whose first word must be 0 too.
        self._host = torch.zeros(members, control.registers + 1, dtype=torch.float64, device="cpu")
        self._reals = self._host.numpy()
        self._is_block = recording.rescue is not None
        self._is_watched = bool(recording.results.numbers) or any(type(each) is Jump for each in recording.instructions)

        last = last_uses(recording)
        self._inputs = {view.register: view.size for view in recording.arguments.tensors if view.register in last}
        self._outputs = {each: recording.sizes[each] for each in self._made.keys() - recording.literals.keys()}
        # Later turns of an unrolled loop are skipped, so what is needed of its state is copied out as it ends.
        self._exits = [
            {register: size for register, size in loop.state.items() if last[register] > loop.bottom}
            for loop in recording.loops[: len(recording.loops) - self._is_block]
        ]
        self._offsets, self.room = offsets(recording, {*self._made, *recording.literals})
        self._offsets |= self._reserved(self._inputs | self._outputs)
        self._exit_offsets = list(map(self._reserved, self._exits))
        sizes = {each.data_ptr(): each.nbytes for each in runtime.workspaces.values()}
        reducing = {
            register: sizes[address] for register, (_, address) in recording.constants.items() if address in sizes
        }
        self._offsets |= self._reserved({0: 8 * control.registers + max(reducing.values(), default=8)})
        self._offsets |= dict.fromkeys(reducing, self._offsets[0] + 8 * control.registers)
        self._members = Members(members, 0, self.room)  # with the address that the graphs were captured for
        self.room *= members

        self._graphs: list[Callable[[], None]] = []
        self._most_turns = [0] * len(self._exits)
        self._count = 0  # of replays or turns
        self._next_review = _FIRST_REVIEW

    def _replayed(self, replays: list[Replay], workspace: Tensor) -> list[np.ndarray | None]:
        capacities = self.recording.capacities
        while True:
            if not self._graphs or workspace.data_ptr() != self._members.first:
                self._capture(workspace)
            graphs = self._graphs
            count = self._launch(replays)
            self._count += count
            overflowed = (self._control.overflowed(status) for status in self._reals[: len(replays), 0])
            short = {loop for loop in overflowed if loop is not None and capacities[loop] < _MOST_TURNS}
            for loop in short:
                capacities[loop] += 1 + capacities[loop] // 2
                self._graphs = []
            if not short or count > _UNSEEN[0]:
                break
        if self._is_block:
            graphs[-1]()
        rescue = self.recording.rescue
        found = [reals.copy() if (reals[rescue] if rescue else reals[0] >= 0) else None for reals in self._reals]
        pieces = [
            Piece(replay.owners[register].data_ptr(), self._address(register, member), size)
            for member, replay in enumerate(replays)
            for register, size in self._outputs.items()
            if found[member] is not None
        ]
        copy_pieces(self._runtime, pieces)
        self._review()
        return found[: len(replays)]

    def _launch(self, replays: list[Replay]) -> int:
        """All but the end of a block, whose last number is its limit. Return the turns that were launched, or 1."""
        self._host.zero_()
        self._reals[len(replays) :, 0] = MISS
        first = len(self.recording.arguments.tensors) + 1
        pieces = []
        for member, (owners, numbers) in enumerate(replays):
            self._reals[member, first : first + len(numbers)] = numbers
            pieces += [
                Piece(self._address(each, member), owners[each].data_ptr(), n) for each, n in self._inputs.items()
            ]
        self._registers.copy_(self._host, non_blocking=True)
        copy_pieces(self._runtime, pieces)
        self._graphs[0]()
        if not self._is_block:
            if self._is_watched:
                self._host.copy_(self._registers)
            return 1
        limit = int(max(each.numbers[-1] for each in replays))
        count = 0
        while count < limit and not self._reals[:, 0].all():
            unseen = min(_UNSEEN[count > 0], limit - count)
            for _ in range(unseen):
                self._graphs[1]()
            count += unseen
            self._host.copy_(self._registers)
        return count

    def _review(self) -> None:
        """A turn that is skipped still costs its launches. A capture costs many steps, so each makes the next wait."""
        turns = (int(self._reals[:, register].max()) for register in self._control.turns)
        self._most_turns = list(map(max, self._most_turns, turns))
        if self._count < self._next_review:
            return
        capacities = self.recording.capacities
        for loop, most in enumerate(self._most_turns):
            if capacities[loop] > max(most + most // 2, 1):
                capacities[loop] = max(most + most // 4, 1)
                self._graphs = []
        self._most_turns = [0] * len(self._exits)
        self._count = 0
        self._next_review *= 1 if self._graphs else 2

    def _reserved(self, sizes: dict[int, int]) -> dict[int, int]:
        """By register, the offset of new room in the workspace."""
        found = {}
        for register, size in sizes.items():
            found[register] = self.room
            self.room += aligned(size)
        return found

    def _address(self, register: int, member: int = 0) -> int:
        return self._members.first + member * self._members.stride + self._offsets[register]

    def _capture(self, workspace: Tensor) -> None:
        """A capture also runs its work, so all of that is skipped."""
        self._members = self._members._replace(first=workspace.data_ptr())
        self._skip = self._address(0)
        memory = {register: workspace[offset:] for register, offset in self._offsets.items()} | self._literals
        for register, (storage, _) in self.recording.constants.items():
            memory.setdefault(register, workspace.new_empty(0).set_(cast(UntypedStorage, storage())))
        self._registers = _of_all(_tensor(View(0, 0, self._host.shape[1:], (1,), torch.float64), memory), self._members)
        self._registers.fill_(MISS)
        parts = self._control.parts
        pieces: list[tuple[Sequence[Part], Iterable[int]]] = [(parts, ())]
        if self._is_block:
            *_, (place, turn) = ((place, each) for place, each in enumerate(parts) if isinstance(each, Repeated))
            pieces = [(parts[:place], ()), (turn.parts, self.recording.loops[-1].state), (parts[place + 1 :], ())]
        graphs = []
        for some, carried in pieces:
            graph, memory = self._runtime.capture(partial(self._piece, some, carried, memory, workspace))
            graphs.append(graph)
        self._graphs = graphs

    def _piece(self, parts: Sequence[Part], carried: Iterable[int], before: Memory, workspace: Tensor) -> Memory:
        """Launch the work of one graph. What it has `carried` ends where it began, unless it has been skipped."""
        memory = dict(before)
        self._follow(parts, memory, workspace)
        if not carried:
            return memory
        sizes = self.recording.loops[-1].state
        pieces = [Piece(before[each].data_ptr(), memory[each].data_ptr(), sizes[each]) for each in carried]
        copy_pieces(self._runtime, pieces, self._skip, self._members)
        return before

    def _follow(
        self, parts: Iterable[Part], memory: Memory, workspace: Tensor, loop: int | None = None, turn: int = 0
    ) -> None:
        """Launch some parts, which may be those of one `turn` of a `loop`."""
        begun = turn - 1
        for part in parts:
            if isinstance(part, Segment):
                self._compute(part, memory, begun)
                begun = turn if part.exits else begun
                if part.exits and loop is not None:
                    first = self._members.first
                    targets = {each: first + offset for each, offset in self._exit_offsets[loop].items()}
                    pieces = [Piece(targets[each], memory[each].data_ptr(), n) for each, n in self._exits[loop].items()]
                    copy_pieces(self._runtime, pieces, self._skip + 8 * self._control.stays, self._members)
            elif isinstance(part, Repeated):
                self._unroll(part, memory, workspace)
            elif isinstance(part, Run):
                self._run(part, memory)
            else:
                _operate(part, memory, self._members)

    def _unroll(self, loop: Repeated, memory: Memory, workspace: Tensor) -> None:
        capacity = self.recording.capacities[loop.number]
        for turn in range(1, capacity + 1):
            self._follow(loop.parts, memory, workspace, loop.number, turn)
        test = len(list(takewhile(lambda part: not (isinstance(part, Segment) and part.exits), loop.parts)))
        self._follow([*loop.parts[: test + 1], loop.overflow], memory, workspace, loop.number, capacity + 1)
        memory |= {register: workspace[offset:] for register, offset in self._exit_offsets[loop.number].items()}

    def _compute(self, segment: Segment, memory: Memory, begun: int) -> None:
        given = []
        for target, word in segment.addresses:
            if target is None:
                given.append(_address(word, memory))
            else:
                memory[target] = memory[cast(int, word.register)][word.offset :]
        if segment.lines:
            padding = [0] * (self._control.most_given - len(given))
            self._code.launch([self._skip, segment.number, begun, *given, *padding], 1, members=self._members)

    def _run(self, run: Run, memory: Memory) -> None:
        code = cast(DeviceCode, run.code)
        words: list[float] = []
        held = []
        for kind, word in zip(code.kinds, run.words):
            if kind == "d":
                held.append(0 if word.register is None else self._skip + 8 * word.register)
            words.append(_address(word, memory) if kind == "P" else word.real if kind == "d" else word.offset)
        code.launch(words, run.shares, held, self._skip, self._members)


def _operate(call: Call, memory: Memory, members: Members) -> None:
    """An operation of torch cannot be skipped. It then works on stale numbers, and nothing reads its results."""
    function, arguments, results = call
    reals = [kind(word.real) for word, kind in arguments.numbers]

    def given(*tensors: Tensor) -> Any:
        return unflatten(arguments.structure, iter(tensors), iter(reals))

    def results_for(*tensors: Tensor) -> list[Tensor]:
        return leaves(function(*given(*tensors)))[0]

    tensors = [_tensor(view, memory) for view in arguments.tensors]
    targets = [_of_all(_tensor(view, memory), members) for view in results.tensors]
    operation, args, kwargs = given(*tensors)
    name = operation.overloadpacket.__name__
    axes = tuple(0 if 0 <= each.data_ptr() - members.first < members.stride else None for each in tensors)
    stacked = [each if axis is None else _of_all(each, members) for each, axis in zip(tensors, axes)]
    if name in _COPYING:
        found = stacked[:1]
    elif members.number > 1 and 0 in axes:
        found = torch.vmap(results_for, axes)(*stacked)
    elif members.number == 1 and name in _WITH_OUT:
        getattr(torch, name)(*args, **kwargs, out=targets[0][0])
        return
    else:
        found = results_for(*tensors)
    for tensor, target, view in zip(found, targets, results.tensors, strict=True):
        if view not in arguments.tensors:
            target.copy_(tensor)


def _of_all(tensor: Tensor, members: Members) -> Tensor:
    """From one of the first member, that of each along a new first axis."""
    return tensor.as_strided((members.number, *tensor.shape), (members.stride // tensor.itemsize, *tensor.stride()))


def _address(word: Word, memory: Memory) -> int:
    return memory[cast(int, word.register)].data_ptr() + word.offset


def _tensor(view: View, memory: Memory) -> Tensor:
    entries = memory[view.register][view.offset : view.offset + view.size]
    return entries.view(view.dtype).as_strided(view.shape, view.strides)
