"""Compiling LLVM's assembly for this processor. The machine code is kept on disk for later runs."""

import hashlib
import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import platformdirs
import torch

_MOST_FILES = 5000  # which take some 50 MB. A run needs about a hundred.


def lanes(dtype: torch.dtype) -> int:
    """The numbers in one of this processor's vectors, or in two if those are short."""
    return (64 if _features().get("avx512f") else 32) // dtype.itemsize


class Library:
    """The functions that some `assembly` defines. Their addresses are valid for as long as this lives."""

    def __init__(self, assembly: str) -> None:
        target = llvm.get_process_triple(), llvm.get_host_cpu_name(), _flat_features()
        name = hashlib.sha256(f"{llvm.llvm_version_info} {target} {assembly}".encode()).hexdigest()
        machine = llvm.Target.from_triple(target[0]).create_target_machine(*target[1:], opt=2, jit=True)
        code = _stored(name)
        if code is None:
            code = _compiled(assembly, machine)
            _store(name, code)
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
def _flat_features() -> str:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return _features().flatten()


def _parsed(assembly: str, machine: Any) -> Any:
    module = llvm.parse_assembly(assembly)
    module.triple = llvm.get_process_triple()
    module.data_layout = str(machine.target_data)
    return module


def _compiled(assembly: str, machine: Any) -> bytes:
    """A kernel is unrolled and vectorised as it is written, so a few passes do all that can be done."""
    module = _parsed(assembly, machine)
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return machine.emit_object(module)


def _folder() -> Path | None:
    """None if the user has switched the cache off."""
    given = os.environ.get("TORCHFEM_BQ_CACHE")
    if given is None:
        return platformdirs.user_cache_path("torchfem-bq", appauthor=False)
    return Path(given) if given else None


def _stored(name: str) -> bytes | None:
    """A file ends in a digest of its name and its code, so one that is damaged counts as missing."""
    if folder := _folder():
        with suppress(OSError):
            content = (folder / f"{name}.kernel").read_bytes()
            if content[-32:] == _digest(name, content[:-32]):
                return content[:-32]
    return None


def _store(name: str, code: bytes) -> None:
    """A folder that is full or read-only keeps nothing. Other runs see a whole file or none."""
    if folder := _folder():
        with suppress(OSError):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            _prune(folder)
            with tempfile.NamedTemporaryFile(dir=folder, suffix=".kernel", delete=False) as file:
                file.write(code + _digest(name, code))
            Path(file.name).replace(folder / f"{name}.kernel")


@cache
def _prune(folder: Path) -> None:
    """Remove the oldest files, once in each process."""
    files = list(folder.glob("*.kernel"))
    if len(files) > _MOST_FILES:
        for file in sorted(files, key=os.path.getmtime)[: -_MOST_FILES // 2]:
            file.unlink()


def _digest(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()
