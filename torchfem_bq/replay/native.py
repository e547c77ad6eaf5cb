"""A recording, laid out for the CPU's driver."""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.cpu.machine import MachineCode
from torchfem_bq.codegen.cpu.team import team
from torchfem_bq.replay.driver import driver
from torchfem_bq.replay.instructions import ALWAYS, MISS, Call, Jump, Run, View
from torchfem_bq.replay.memory import offsets
from torchfem_bq.replay.program import Program, Replay, numbers_of
from torchfem_bq.replay.recording import Recording
from torchfem_bq.replay.trees import flatten, unflatten

_END = MISS - 1  # the target that ends a replay. Each below it stands for an interruption.


class NativeProgram(Program):
    """Several members are dealt out to the threads, unless they are so few that it pays more to share each kernel.

    `interruptions` are the calls that it leaves to Python.
    """

    def __init__(self, recording: Recording, members: int = 1) -> None:
        super().__init__(recording, members)
        places, self._room_of_one = offsets(recording, {*self._made, *recording.literals})
        tables = _linked(recording)
        threads = min(members, torch.get_num_threads())
        self._machines = [_Machine(recording, tables, places, self._literals) for _ in range(threads)]
        self.room = threads * self._room_of_one
        self._shares = max((each.shares for each in recording.instructions if isinstance(each, Run)), default=1)
        self.interruptions = [each for each in recording.instructions if isinstance(each, Call)]

    def _replayed(self, replays: list[Replay], workspace: Tensor) -> list[np.ndarray | None]:
        address = workspace.data_ptr()
        if len(self._machines) > 1 and len(replays) >= max(self._shares, 2):
            return self._side_by_side(replays, address)
        with team().ready(self._shares) if self._shares > 1 else nullcontext() as threads:
            return [self._machines[0].run(replay, address, threads) for replay in replays]

    def _side_by_side(self, replays: list[Replay], workspace: int) -> list[np.ndarray | None]:
        idle: SimpleQueue[int] = SimpleQueue()
        for number in range(len(self._machines)):
            idle.put(number)

        def run(replay: Replay) -> np.ndarray | None:
            number = idle.get()
            try:
                return self._machines[number].run(replay, workspace + number * self._room_of_one, None)
            finally:
                idle.put(number)

        with ThreadPoolExecutor(len(self._machines)) as pool:
            return list(pool.map(run, replays))


class _Tables(NamedTuple):
    """Those of the driver, with the places of the `parameters` counted from their first."""

    rows: np.ndarray
    relocations: np.ndarray
    parameters: np.ndarray


def _linked(recording: Recording) -> _Tables:
    parameters: list[int] = []
    rows = []
    relocations: list[tuple[int, int, int]] = []
    for place, instruction in enumerate([*recording.instructions, Jump(ALWAYS, _END)]):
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
    return _Tables(
        np.array(rows, np.int64), np.array(relocations, np.int64).reshape(-1, 3), np.array(parameters, np.int64)
    )


class _Machine:
    """The registers and the tables that one thread follows a recording with. `places` are those in its workspace."""

    def __init__(
        self, recording: Recording, tables: _Tables, places: dict[int, int], literals: dict[int, Tensor]
    ) -> None:
        self.recording = recording
        self._places = places
        self._literals = literals
        self._registers = np.zeros(recording.registers, np.int64)
        self._first_values = self._registers.copy()
        self._integers = memoryview(self._registers)  # type: ignore[arg-type]
        self._reals = self._registers.view(np.float64)
        self._workspace: int | None = None
        self._raw: dict[tuple[int, View], Tensor] = {}
        self._tables = rows, relocations, parameters = _Tables(*map(np.copy, tables))
        rows[:, 2] += parameters.ctypes.data
        relocations[:, 0] += parameters.ctypes.data
        self._addresses = [each.ctypes.data for each in (rows, relocations, self._registers)]
        self._run = partial(driver().run, driver().launch)

    def run(self, replay: Replay, workspace: int, threads: int | None) -> np.ndarray | None:
        """The registers after a replay, or None after a miss."""
        recording = self.recording
        if workspace != self._workspace:
            self._settle(workspace)
        self._registers[:] = self._first_values
        integers = self._integers
        for register, tensor in replay.owners.items():
            integers[register] = tensor.data_ptr()
        first = len(recording.arguments.tensors) + 1
        self._reals[first : first + len(replay.numbers)] = replay.numbers

        holds = self._follow(threads, 0)
        if not holds and recording.rescue and self._reals[recording.rescue]:
            holds = self._follow(threads, recording.loops[-1].bottom + 1)
        return self._reals.copy() if holds else None

    def _follow(self, threads: int | None, start: int) -> bool:
        """Run from one instruction on. Return whether it has come to the end."""
        target = self._run(threads, *self._addresses, start)
        while target < _END:
            place = _END - 1 - target
            if not self._interrupt(self.recording.instructions[place]):
                return False
            target = self._run(threads, *self._addresses, place + 1)
        return target == _END

    def _settle(self, workspace: int) -> None:
        """Find the registers' values at the start of a replay, but for the arguments and the results."""
        values = {0: self._registers.ctypes.data}
        values |= {register: workspace + offset for register, offset in self._places.items()}
        values |= {register: address for register, (_, address) in self.recording.constants.items()}
        values |= {register: tensor.data_ptr() for register, tensor in self._literals.items()}
        self._first_values[list(values)] = list(values.values())
        self._workspace = workspace
        self._raw.clear()

    def _interrupt(self, call: Any) -> bool:
        """Return whether its results have the recorded form."""
        function, arguments, results = call
        reals = numbers_of(arguments, self._reals)
        given = unflatten(arguments.structure, map(self._tensor, arguments.tensors), iter(reals))
        tensors: list[Tensor] = []
        numbers: list[float] = []
        if flatten(function(*given), tensors, numbers) != results.structure:
            return False
        for tensor, view in zip(tensors, results.tensors):
            if (tensor.shape, tensor.dtype) != (view.shape, view.dtype) or tensor.requires_grad:
                return False
            if (target := self._tensor(view)) is not tensor:
                target.copy_(tensor)
        for number, (word, _) in zip(numbers, results.numbers):
            self._reals[word.register] = number
        return True

    def _tensor(self, view: View) -> Tensor:
        """One that owns no memory, and so lasts no longer than this replay."""
        key = self._integers[view.register] + view.offset, view
        if key in self._raw:
            return self._raw[key]
        if not view.size:
            return torch.empty(view.shape, dtype=view.dtype, device="cpu")
        memory = (ctypes.c_char * view.size).from_address(key[0])
        tensor = torch.frombuffer(memory, dtype=view.dtype).as_strided(view.shape, view.strides)
        if view.register in self._places or view.register in self.recording.constants:
            self._raw[key] = tensor
        return tensor
