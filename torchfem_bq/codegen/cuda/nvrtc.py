"""Compiling CUDA C++ by NVRTC, which CUDA builds of PyTorch bring with them. It needs no GPU."""

import re
from typing import Any, NamedTuple

from torchfem_bq.codegen.cache import kept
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

    _, *version = nvrtc.nvrtcVersion()
    options = [f"--gpu-architecture={architecture}", "--ptxas-options=--verbose"]
    if version >= [12, 9]:
        options.append("--no-cache")  # NVRTC's own cache keeps no log.
    both = kept(f"NVRTC {version} {options} {program.text}", lambda: _log_and_code(program.text, options))
    log, _, code = both.partition(b"\0")
    registers = sum(map(int, re.findall(rb"Used (\d+) registers", log)))
    spills = sum(map(int, re.findall(rb"(\d+) bytes spill", log)))
    return Compiled(code, registers, spills)


def _log_and_code(text: str, options: list[str]) -> bytes:
    """With a zero byte between them."""
    from cuda.bindings import nvrtc

    handle = checked(nvrtc.nvrtcCreateProgram(text.encode(), b"kernel.cu", 0, [], []))
    try:
        (status,) = nvrtc.nvrtcCompileProgram(handle, len(options), [each.encode() for each in options])
        log = bytearray(checked(nvrtc.nvrtcGetProgramLogSize(handle)))
        checked(nvrtc.nvrtcGetProgramLog(handle, log))
        log = log.replace(b"\0", b"").strip()
        if status:
            cause = log.decode(errors="replace").partition("\n")[0]
            raise CompileError(f"NVRTC cannot compile with {options[0]}: {cause}")
        code = bytearray(checked(nvrtc.nvrtcGetCUBINSize(handle)))
        checked(nvrtc.nvrtcGetCUBIN(handle, code))
    finally:
        nvrtc.nvrtcDestroyProgram(handle)
    return bytes(log + b"\0" + code)


def checked(answer: tuple[Any, ...]) -> Any:
    """The result of a call to cuda.bindings, which gives a status first."""
    status, *results = answer
    if status:
        raise RuntimeError(f"CUDA reports {status.name}")
    return results[0] if results else None
