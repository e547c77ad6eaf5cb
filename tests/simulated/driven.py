"""The command line on a mock of NVIDIA's driver: `python -m simulated.driven GPU ARGUMENTS...`.

The product's own `Runtime` asks it for its limits, and loads and launches kernels through the real cuda.bindings and
NVRTC. The tensors, streams and graphs are the simulated device's, which here goes by the name "cuda". The mock needs a
process of its own, with `build`'s folder in LD_LIBRARY_PATH.
"""

import ctypes
import subprocess
import sys
from pathlib import Path

from simulated.device import simulated
from simulated.runtime import PROGRAMS, SimulatedRuntime, library
from torchfem_bq import cli
from torchfem_bq.codegen import trust
from torchfem_bq.codegen.cuda.nvrtc import compiled
from torchfem_bq.codegen.cuda.runtime import Runtime

# The compute capability, and the KiB of shared memory for a block.
GPUS = {"T4": (7, 5, 64), "A100": (8, 0, 163), "RTX-4090": (8, 9, 99), "H100": (9, 0, 227)}


def build(folder):
    source = Path(__file__).with_name("libcuda.c")
    options = ["-xc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1"]
    subprocess.run(["g++", *options, source, "-o", folder / "libcuda.so.1"], check=True, timeout=300)


class _Mock(ctypes.Structure):
    _fields_ = [("next", ctypes.c_void_p), *((name, ctypes.c_int) for name in ("major", "minor", "most_shared"))]


def _mock():
    return _Mock.in_dll(ctypes.CDLL("libcuda.so.1"), "mock")


class DrivenRuntime(SimulatedRuntime):
    _connect = Runtime._connect

    def launcher(self, program):
        _mock().next = ctypes.cast(library(program).launch, ctypes.c_void_p)
        return Runtime.load(self, program)


if __name__ == "__main__":
    mock = _mock()
    mock.major, mock.minor, kibibytes = GPUS[sys.argv.pop(1)]
    mock.most_shared = 1024 * kibibytes
    trust.RUNTIMES["gpu"] = DrivenRuntime
    sys.argv = ["gpu" if each == "cuda" else each for each in sys.argv]
    try:
        with simulated():
            cli.main()
    finally:
        assert not any(compiled(each, f"sm_{mock.major}{mock.minor}").spills for each in PROGRAMS)
        print(f"The most shared memory: {max((each.shared for each in PROGRAMS), default=0)}", file=sys.stderr)
