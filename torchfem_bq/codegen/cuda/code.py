"""Launching a kernel on a GPU."""

import struct
from collections.abc import Sequence
from typing import Any

from torchfem_bq.codegen.cuda.runtime import Runtime
from torchfem_bq.codegen.cuda.source import Program
from torchfem_bq.codegen.launch import RECORDER, Launch


class DeviceCode:
    """The `Code` of a program."""

    def __init__(self, runtime: Runtime, program: Program) -> None:
        self.kinds = kinds = program.kinds
        self._launch = runtime.load(program)
        self._tensors = [place for place, kind in enumerate(kinds) if kind == "P"]
        self._nowhere = [0] * kinds.count("d")
        self._pack = struct.Struct(kinds.replace("P", "Q") + "Q" * (len(self._nowhere) + 1)).pack

    def run(self, words: list[Any], blocks: int) -> None:
        if recorder := RECORDER.get():
            recorder.launched(Launch(self, words, blocks))
        plain = words.copy()  # The words may be all that keeps a tensor alive.
        for place in self._tensors:
            plain[place] = words[place].data_ptr()
        self.launch(plain, blocks)

    def launch(self, words: Sequence[Any], blocks: int, held: Sequence[int] = (), skip: int = 0) -> None:
        """With addresses in the place of tensors.

        A graph cannot change its parameters, so two things can be left to doubles in the device's memory. Each real
        number may be `held` at an address. And the kernel does nothing unless the double at `skip` is 0.
        """
        self._launch(blocks, self._pack(*words, *(held or self._nowhere), skip))
