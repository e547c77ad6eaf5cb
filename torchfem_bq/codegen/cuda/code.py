"""Launching a kernel on a GPU."""

import struct
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from torchfem_bq.codegen.cuda.runtime import GridLaunch, Runtime
from torchfem_bq.codegen.cuda.source import MEMBERS, Program
from torchfem_bq.codegen.launch import Code


class Members(NamedTuple):
    """One launch does the same for a `number` of members, each on a row of the grid of blocks.

    The first has `stride` bytes of its own from the address `first` on, and each of the others as many after those.
    A launch is given the addresses of the first. Those that lie elsewhere are the same for all.
    """

    number: int = 1
    first: int = 0
    stride: int = 0


ALONE = Members()


class DeviceCode(Code):
    """The `Code` of a program."""

    def __init__(self, runtime: Runtime, program: Program) -> None:
        super().__init__(program.kinds)
        self._runtime = runtime
        self._program = program
        self._launch = runtime.load(program)
        self._nowhere = [0] * self.kinds.count("d")
        self._pack = struct.Struct(self.kinds.replace("P", "Q") + "Q" * len(self._nowhere)).pack

    def run(self, words: list[Any], blocks: int) -> None:
        self.launch(self.announced(words, blocks), blocks)

    def launch(
        self, words: Sequence[Any], blocks: int, held: Sequence[int] = (), skip: int = 0, members: Members = ALONE
    ) -> None:
        """With addresses in the place of tensors.

        A graph cannot change its parameters, so two things can be left to doubles in the device's memory. Each real
        number may be `held` at an address. And the kernel does nothing unless the double at `skip` is 0.
        """
        parameters = self._pack(*words, *(held or self._nowhere))
        if members.number == 1:
            self._launch(blocks, 1, parameters + struct.pack("Q", skip))
        else:
            self._launch_for_members(blocks, members.number, parameters + struct.pack("QQQ", *members[1:], skip))

    @cached_property
    def _launch_for_members(self) -> GridLaunch:
        """It is a kernel of its own, since addresses that must be worked out take registers."""
        return self._runtime.load(self._program._replace(text=f"#define {MEMBERS}\n{self._program.text}"))
