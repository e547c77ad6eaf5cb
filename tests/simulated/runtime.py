"""The simulated device's runtime: it compiles each kernel's own CUDA source with g++, and runs it on the CPU."""

import ctypes
import hashlib
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

from simulated.device import LEDGER
from torchfem_bq.codegen.cuda.runtime import Runtime
from torchfem_bq.codegen.cuda.source import ENTRY, MEMBERS

PROGRAMS = set()  # all that have been loaded
_HEADER = Path(__file__).with_name("threads.h").read_text()
_LAUNCH = f"""
extern "C" int launch(const Parameters* parameters, int blocks, int rows, int threads, int shared) {{
    for (blockIdx.y = 0; blockIdx.y < rows; blockIdx.y++)
        if (launch_row({ENTRY}, parameters, blocks, threads, shared)) return 1;
    return 0;
}}
"""
# Linking with the standard libraries takes a third of the time. On Linux, the process has all that a kernel calls.
_BARE = ["-fno-exceptions", "-nostdlib"] if sys.platform == "linux" else []
_BUILT = Path(__file__).parents[2] / "build/simulated"


def library(program, *flags):
    body = program.text.removesuffix("}") + "co_return;\n}"
    source = f"#define {MEMBERS}\n" * body.startswith(f"#define {MEMBERS}") + _HEADER + body + _LAUNCH
    _BUILT.mkdir(parents=True, exist_ok=True)
    path = _BUILT / f"{hashlib.sha256(f'{flags}{source}'.encode()).hexdigest()}.so"
    if not path.exists():
        own = path.with_suffix(f".{os.getpid()}")
        command = ["g++", "-std=c++20", "-O1", "-w", "-shared", "-fPIC", *_BARE, *flags, "-xc++", "-", "-o", own]
        subprocess.run(command, input=source, text=True, check=True, timeout=900)
        own.replace(path)
    return ctypes.CDLL(path)


class SimulatedRuntime(Runtime):
    def _connect(self):
        self.name = "a simulated GPU"
        self.architecture = "sm_80"
        self.most_shared = 99 * 1024

    def load(self, program):
        PROGRAMS.add(program)
        launcher = self.launcher(program)

        sizes = {}  # A graph names no tensors, so its launches count as the last one outside with as many blocks did.

        def launch(blocks, rows, parameters):
            *words, skip = memoryview(parameters).cast("q")
            named = LEDGER.named_bytes()
            if "long long size0;" in program.text:
                sizes[blocks] = 2 * sum(words[2::3])
            elif not skip and "p.segment" not in program.text:
                sizes[blocks] = named

            def is_skipped():
                return skip and ctypes.c_double.from_address(skip).value

            LEDGER.launch("kernel", sizes.get(blocks, 0), partial(launcher, blocks, rows, parameters), is_skipped)
            launcher(blocks, rows, parameters)

        return launch

    def launcher(self, program):
        function = library(program).launch

        def launch(blocks, rows, parameters):
            if function(parameters, blocks, rows, program.threads, program.shared):
                raise RuntimeError("a block's threads disagree on a barrier, or have overrun its shared memory")

        return launch

    def stream(self):
        return 0

    def capture(self, work):
        work()
        LEDGER.recording = recorded = []
        try:
            result = work()
        finally:
            LEDGER.recording = None

        def replay():
            LEDGER.graphs += 1
            LEDGER.nodes += len(recorded)
            for launch in recorded:
                launch()

        return replay, result
