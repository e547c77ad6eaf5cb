"""Compiling LLVM's assembly for this processor. The machine code is kept on disk for later runs."""

import ctypes
import sys
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import torch

from torchfem_bq.codegen.cache import kept


def lanes(dtype: torch.dtype) -> int:
    """The numbers in one of this processor's vectors, or in two if those are short."""
    return (64 if _features().get("avx512f") else 32) // dtype.itemsize


class Library:
    """The functions that some `assembly` defines. Their addresses are valid for as long as this lives."""

    def __init__(self, assembly: str) -> None:
        _initialise()
        target = llvm.get_process_triple(), llvm.get_host_cpu_name(), _features().flatten()
        machine = llvm.Target.from_triple(target[0]).create_target_machine(*target[1:], opt=2, jit=True)
        code = kept(f"{llvm.llvm_version_info} {target} {assembly}", lambda: object_code(assembly, machine))
        self._engine = llvm.create_mcjit_compiler(_parsed("", machine), machine)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def address(self, function: str) -> int:
        return self._engine.get_function_address(function)


@cache
def _features() -> Any:
    try:
        return llvm.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot ask every processor.
        return llvm.targets.FeatureMap()


@cache
def _initialise() -> None:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if sys.platform == "win32":
        # A function with a large frame calls this first, to touch the stack's pages in their order.
        llvm.add_symbol("__chkstk", ctypes.cast(ctypes.windll.ntdll["__chkstk"], ctypes.c_void_p).value)


def _parsed(assembly: str, machine: Any) -> Any:
    module = llvm.parse_assembly(assembly)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    return module


def object_code(assembly: str, machine: Any) -> bytes:
    """A kernel is unrolled and vectorised as it is written, so a few passes do all that can be done."""
    module = _parsed(assembly, machine)
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return machine.emit_object(module)
