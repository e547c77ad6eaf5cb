"""Launching a kernel's machine code."""

import ctypes
import struct
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

from torchfem_bq.codegen.cpu.compiler import Library
from torchfem_bq.codegen.cpu.team import team

_Share = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_int64)


class MachineCode:
    """From the assembly of `share(parameters, number)`, which does one thread's part of the work.

    `kinds` has a letter for each word of the parameters: "P" for a tensor, "q" for a whole number, "d" for a real one.
    """

    def __init__(self, assembly: str, kinds: str) -> None:
        self.kinds = kinds
        self._library = Library(assembly)
        self.address = self._library.address("share")
        self._share = _Share(self.address)
        self._pack = struct.Struct(kinds.replace("P", "Q")).pack
        self._tensors = [place for place, kind in enumerate(kinds) if kind == "P"]

    def run(self, words: list[Any], shares: int) -> None:
        """Do all shares."""
        if note := RECORDER.get():
            note(Launch(self, words, shares))
        plain = words.copy()  # The words may be all that keeps a tensor alive.
        for place in self._tensors:
            plain[place] = words[place].data_ptr()
        parameters = self._pack(*plain)
        if shares == 1:
            self._share(parameters, 0)
            return
        with team().ready(shares) as address:
            team().launch(address, self.address, parameters, shares)


class Launch(NamedTuple):
    """A kernel with its arguments."""

    code: MachineCode
    words: list[Any]
    shares: int


# It is told of each launch beforehand, and leaves plain numbers in its words.
RECORDER: ContextVar[Callable[[Launch], None] | None] = ContextVar("recorder", default=None)
