"""Compiling CUDA C++ by NVRTC, which CUDA builds of PyTorch bring with them. It needs no GPU."""

import re
from typing import Any, NamedTuple

from torchfem_bq.codegen.cuda.source import Program


class CompileError(RuntimeError):
    """NVRTC is there, and refuses."""


class Compiled(NamedTuple):
    """The machine `code`, the `registers` of a thread, and the bytes of `spills` that found no room in those."""

    code: bytes
    registers: int
    spills: int


def compiled(program: Program, architecture: str) -> Compiled:
    """For an architecture such as "sm_80"."""
    from cuda.bindings import nvrtc

    handle = checked(nvrtc.nvrtcCreateProgram(program.text.encode(), b"kernel.cu", 0, [], []))
    try:
        options = [f"--gpu-architecture={architecture}".encode(), b"--ptxas-options=--verbose"]
        (status,) = nvrtc.nvrtcCompileProgram(handle, len(options), options)
        buffer = bytearray(checked(nvrtc.nvrtcGetProgramLogSize(handle)))
        checked(nvrtc.nvrtcGetProgramLog(handle, buffer))
        log = buffer.decode(errors="replace").strip("\0\n ")
        if status:
            raise CompileError(f"NVRTC cannot compile for {architecture}: {log.partition(chr(10))[0]}")
        code = bytearray(checked(nvrtc.nvrtcGetCUBINSize(handle)))
        checked(nvrtc.nvrtcGetCUBIN(handle, code))
    finally:
        nvrtc.nvrtcDestroyProgram(handle)
    registers, spills = (
        sum(map(int, re.findall(each, log))) for each in (r"Used (\d+) registers", r"(\d+) bytes spill")
    )
    return Compiled(bytes(code), registers, spills)


def checked(answer: tuple[Any, ...]) -> Any:
    """The result of a call to cuda.bindings, which gives a status first."""
    status, *results = answer
    if status:
        raise RuntimeError(f"CUDA reports {status.name}")
    return results[0] if results else None
