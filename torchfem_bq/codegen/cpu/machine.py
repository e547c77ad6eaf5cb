"""Launching a kernel's machine code."""

import ctypes
import struct
from typing import Any

from torchfem_bq.codegen.cpu.compiler import Library
from torchfem_bq.codegen.cpu.team import team
from torchfem_bq.codegen.launch import Code

_Share = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_int64)


class MachineCode(Code):
    """The `Code` from the assembly of `share(parameters, number)`, which does one thread's part of the work."""

    def __init__(self, assembly: str, kinds: str) -> None:
        super().__init__(kinds)
        self._library = Library(assembly)
        self.address = self._library.address("share")
        self._share = _Share(self.address)
        self._pack = struct.Struct(kinds.replace("P", "Q")).pack

    def run(self, words: list[Any], shares: int) -> None:
        """Do all shares."""
        parameters = self._pack(*self.announced(words, shares))
        if shares == 1:
            self._share(parameters, 0)
            return
        with team().ready(shares) as address:
            team().launch(address, self.address, parameters, shares)
