"""A recording, laid out for the driver."""

import ctypes
import math
import struct
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.cpu.team import team
from torchfem_bq.replay.driver import driver
from torchfem_bq.replay.instructions import ALWAYS, MISS, Call, Jump, Run, Tree, View
from torchfem_bq.replay.memory import offsets
from torchfem_bq.replay.recording import Recording
from torchfem_bq.replay.trees import Leaves, flatten, unflatten

_END = MISS - 1  # the target that ends a replay. Each below it stands for an interruption.


class Missed(Exception):
    """A condition of a program does not hold. It has changed nothing."""


class Program:
    """It does what the `recording` did, for other arguments of the same layout.

    Attributes:
        room: The bytes that it needs for the tensors on its way.
        interruptions: The calls that it leaves to Python.
    """

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self._made = {view.register: view for view in recording.results.tensors if view.register in recording.sizes}
        self._offsets, self.room = offsets(recording, {*self._made, *recording.literals})
        self._literals = {
            register: torch.frombuffer(bytearray(content or b" "), dtype=torch.uint8).clone()
            for register, content in recording.literals.items()
        }
        self._registers = np.zeros(recording.registers, np.int64)
        self._first_values = self._registers.copy()
        self._integers = memoryview(self._registers)  # type: ignore[arg-type]
        self._reals: Any = memoryview(self._registers.view(np.float64))  # type: ignore[arg-type]
        self._workspace: int | None = None
        self._raw: dict[tuple[int, View], Tensor] = {}
        self._shares = max((each.shares for each in recording.instructions if isinstance(each, Run)), default=1)
        self._allocators = {register: _allocator(view, recording) for register, view in self._made.items()}
        self._results = list(map(self._result, recording.results.tensors))
        self.interruptions = [each for each in recording.instructions if isinstance(each, Call)]
        self._link()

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
        if workspace.data_ptr() != self._workspace:
            self._settle(workspace.data_ptr())
        self._registers[:] = self._first_values
        integers = self._integers
        owners = {register: allocate() for register, allocate in self._allocators.items()}
        owners.update(enumerate(tensors, 1))
        for register, tensor in owners.items():
            integers[register] = tensor.data_ptr()
        for register, number in enumerate(numbers, len(tensors) + 1):
            self._reals[register] = number

        with team().ready(self._shares) if self._shares > 1 else nullcontext() as threads:
            try:
                self._follow(threads, 0)
            except Missed:
                if recording.rescue is None:
                    raise
                self._follow(threads, recording.rescue)
        return [result(owners) for result in self._results], self._numbers(recording.results)

    def _follow(self, threads: int | None, start: int) -> None:
        """Run from one instruction to the end."""
        target = self._run(threads, *self._tables, start)
        while target < _END:
            place = _END - 1 - target
            self._interrupt(self.recording.instructions[place])
            target = self._run(threads, *self._tables, place + 1)
        if target == MISS:
            raise Missed

    def _link(self) -> None:
        """Write the driver's tables."""
        parameters: list[int] = []
        rows = []
        relocations: list[tuple[int, int, int]] = []
        for place, instruction in enumerate([*self.recording.instructions, Jump(ALWAYS, _END)]):
            function = target = 0
            if isinstance(instruction, Run):
                code = instruction.code
                function = driver().arithmetic[code] if isinstance(code, str) else code.address
            else:
                condition, target = instruction if isinstance(instruction, Jump) else (ALWAYS, _END - 1 - place)
                instruction = Run.of("", [condition], shares=0)
            _, words, moved, shares = instruction
            start = 8 * len(parameters)
            rows.append((function, shares, start, len(relocations), len(relocations) + len(moved), target))
            relocations += [(start + 8 * word, register, words[word]) for word, register in moved]
            parameters += words
        self._arrays = [np.array(rows), np.array(relocations).reshape(-1, 3), self._registers, np.array(parameters)]
        self._arrays = [each.astype(np.int64, copy=False) for each in self._arrays]
        self._arrays[0][:, 2] += self._arrays[3].ctypes.data
        self._arrays[1][:, 0] += self._arrays[3].ctypes.data
        self._tables = [each.ctypes.data for each in self._arrays[:3]]
        self._run = partial(driver().run, driver().launch)

    def _settle(self, workspace: int) -> None:
        """Find the registers' values at the start of a replay, but for the arguments and the results."""
        values = {0: self._registers.ctypes.data}
        values |= {register: workspace + offset for register, offset in self._offsets.items()}
        values |= {register: address for register, (_, address) in self.recording.constants.items()}
        values |= {register: tensor.data_ptr() for register, tensor in self._literals.items()}
        self._first_values[list(values)] = list(values.values())
        self._workspace = workspace
        self._raw.clear()

    def _interrupt(self, call: Any) -> None:
        function, arguments, results = call
        given = unflatten(arguments.structure, map(self._tensor, arguments.tensors), iter(self._numbers(arguments)))
        tensors: list[Tensor] = []
        numbers: list[float] = []
        if flatten(function(*given), tensors, numbers) != results.structure:
            raise Missed
        for tensor, view in zip(tensors, results.tensors):
            if (tensor.shape, tensor.dtype) != (view.shape, view.dtype) or tensor.requires_grad:
                raise Missed
            if (target := self._tensor(view)) is not tensor:
                target.copy_(tensor)
        for number, (word, _) in zip(numbers, results.numbers):
            self._reals[word.register] = number

    def _tensor(self, view: View) -> Tensor:
        """One that owns no memory, and so lasts no longer than this replay."""
        key = self._integers[view.register] + view.offset, view
        if key in self._raw:
            return self._raw[key]
        if not math.prod(view.shape):
            return torch.empty(view.shape, dtype=view.dtype, device="cpu")
        entries = 1 + sum((size - 1) * stride for size, stride in zip(view.shape, view.strides))
        memory = (ctypes.c_char * (entries * view.dtype.itemsize)).from_address(key[0])
        tensor = torch.frombuffer(memory, dtype=view.dtype).as_strided(view.shape, view.strides)
        if view.register in self._offsets or view.register in self.recording.constants:
            self._raw[key] = tensor
        return tensor

    def _numbers(self, tree: Tree) -> list[Any]:
        reals = self._reals
        return [kind(_real(bits) if register is None else reals[register]) for (register, bits), kind in tree.numbers]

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
            empty = torch.empty(0, dtype=view.dtype, device="cpu")
            return empty.set_(storage, offset // view.dtype.itemsize, view.shape, view.strides)

        return result


def _allocator(view: View, recording: Recording) -> Callable[[], Tensor]:
    """What makes the tensor that a result is, or is a part of."""
    if view.register in recording.literals:
        content = recording.literals[view.register] or b" "
        return lambda: torch.frombuffer(bytearray(content), dtype=torch.uint8).clone()
    if _is_whole(view, recording):
        return partial(torch.empty_strided, view.shape, view.strides, dtype=view.dtype, device="cpu")
    return partial(torch.empty, recording.sizes[view.register], dtype=torch.uint8, device="cpu")


def _is_whole(view: View, recording: Recording) -> bool:
    entries = 1 + sum((size - 1) * stride for size, stride in zip(view.shape, view.strides))
    is_all = entries * view.dtype.itemsize == recording.sizes[view.register] and math.prod(view.shape) > 0
    return is_all and view.register not in recording.literals


def _real(bits: int) -> float:
    return struct.unpack("d", struct.pack("q", bits))[0]
