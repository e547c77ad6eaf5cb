"""A recording, laid out for the CPU's driver."""

import ctypes
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.cpu.machine import MachineCode
from torchfem_bq.codegen.cpu.team import team
from torchfem_bq.replay.driver import driver
from torchfem_bq.replay.instructions import ALWAYS, MISS, Call, Jump, Run, View
from torchfem_bq.replay.memory import offsets
from torchfem_bq.replay.program import Missed, Program
from torchfem_bq.replay.recording import Recording
from torchfem_bq.replay.trees import flatten, unflatten

_END = MISS - 1  # the target that ends a replay. Each below it stands for an interruption.


class NativeProgram(Program):
    """`interruptions` are the calls that it leaves to Python."""

    def __init__(self, recording: Recording) -> None:
        super().__init__(recording)
        self._offsets, self.room = offsets(recording, {*self._made, *recording.literals})
        self._registers = np.zeros(recording.registers, np.int64)
        self._first_values = self._registers.copy()
        self._integers = memoryview(self._registers)  # type: ignore[arg-type]
        self._reals = memoryview(self._registers.view(np.float64))  # type: ignore[arg-type]
        self._workspace: int | None = None
        self._raw: dict[tuple[int, View], Tensor] = {}
        self._shares = max((each.shares for each in recording.instructions if isinstance(each, Run)), default=1)
        self.interruptions = [each for each in recording.instructions if isinstance(each, Call)]
        self._link()

    def _replay(self, owners: dict[int, Tensor], numbers: list[float], workspace: Tensor) -> None:
        recording = self.recording
        if workspace.data_ptr() != self._workspace:
            self._settle(workspace.data_ptr())
        self._registers[:] = self._first_values
        integers = self._integers
        for register, tensor in owners.items():
            integers[register] = tensor.data_ptr()
        for register, number in enumerate(numbers, len(recording.arguments.tensors) + 1):
            self._reals[register] = number

        with team().ready(self._shares) if self._shares > 1 else nullcontext() as threads:
            try:
                self._follow(threads, 0)
            except Missed:
                if recording.rescue is None:
                    raise
                self._follow(threads, recording.rescue)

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
                function = code.address if isinstance(code, MachineCode) else driver().arithmetic[str(code)]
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
        if not view.size:
            return torch.empty(view.shape, dtype=view.dtype, device="cpu")
        memory = (ctypes.c_char * view.size).from_address(key[0])
        tensor = torch.frombuffer(memory, dtype=view.dtype).as_strided(view.shape, view.strides)
        if view.register in self._offsets or view.register in self.recording.constants:
            self._raw[key] = tensor
        return tensor
