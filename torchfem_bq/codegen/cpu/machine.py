"""Launching a kernel's machine code."""

import ctypes
import struct
from typing import Any

from torchfem_bq.codegen.cpu.compiler import Library
from torchfem_bq.codegen.cpu.team import team
from torchfem_bq.codegen.launch import RECORDER, Launch

_Share = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_int64)


class MachineCode:
    """The `Code` from the assembly of `share(parameters, number)`, which does one thread's part of the work."""

    def __init__(self, assembly: str, kinds: str) -> None:
        self.kinds = kinds
        self._library = Library(assembly)
        self.address = self._library.address("share")
        self._share = _Share(self.address)
        self._pack = struct.Struct(kinds.replace("P", "Q")).pack
        self._tensors = [place for place, kind in enumerate(kinds) if kind == "P"]

    def run(self, words: list[Any], shares: int) -> None:
        """Do all shares."""
        if recorder := RECORDER.get():
            recorder.launched(Launch(self, words, shares))
        plain = words.copy()  # The words may be all that keeps a tensor alive.
        for place in self._tensors:
            plain[place] = words[place].data_ptr()
        parameters = self._pack(*plain)
        if shares == 1:
            self._share(parameters, 0)
            return
        with team().ready(shares) as address:
            team().launch(address, self.address, parameters, shares)
