"""Loading and launching kernels on torch's stream, through NVIDIA's cuda.bindings."""

import ctypes
import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor

from torchfem_bq.codegen.cuda.nvrtc import checked, compiled
from torchfem_bq.codegen.cuda.source import ENTRY, Program

Result = TypeVar("Result")

MOST_BLOCKS = 1024  # of a pointwise kernel
GridLaunch = Callable[[int, int, bytes], None]  # of so many blocks in so many rows, with the bytes of the parameters


class Runtime:
    """All that the kernels need of one GPU. A simulated device takes its place in the tests.

    Attributes:
        name: The GPU's, as its driver has it.
        architecture: Such as "sm_80".
        most_shared: The bytes of shared memory that a block may have.
        workspaces: All that `workspace` has given.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.workspaces: dict[tuple[int, int], Tensor] = {}
        self._connect()

    def load(self, program: Program) -> GridLaunch:
        driver = self._driver
        code = compiled(program, self.architecture).code
        context = self._context
        checked(driver.cuCtxPushCurrent(context))
        try:
            module = checked(driver.cuModuleLoadData(code))
            function = checked(driver.cuModuleGetFunction(module, ENTRY.encode()))
            limit = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
            checked(driver.cuFuncSetAttribute(function, limit, program.shared))
        finally:
            driver.cuCtxPopCurrent()

        def launch(blocks: int, rows: int, parameters: bytes) -> None:
            arguments = ctypes.c_char_p(parameters)  # The driver takes a list of pointers, and this is a list of one.
            shape = blocks, rows, 1, program.threads, 1, 1, program.shared
            checked(driver.cuCtxPushCurrent(context))
            try:
                checked(driver.cuLaunchKernel(function, *shape, self.stream(), ctypes.addressof(arguments), 0))
            finally:
                driver.cuCtxPopCurrent()

        return launch

    def stream(self) -> int:
        return torch.cuda.current_stream(self.device).cuda_stream

    def workspace(self, terms: int) -> Tensor:
        """For reductions of so many terms. Those on one stream follow each other, and leave its first word at 0."""
        key = self.stream(), terms
        if key not in self.workspaces:
            self.workspaces[key] = torch.zeros(1 + terms * MOST_BLOCKS, dtype=torch.float64, device=self.device)
        return self.workspaces[key]

    def capture(self, work: Callable[[], Result]) -> tuple[Callable[[], None], Result]:
        """A graph of all that `work` launches: what replays it, and the result. The work is also done once."""
        with torch.cuda.device(self.device):
            side = torch.cuda.Stream()
            side.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(side):
                work()  # Libraries set themselves up for a stream on first use, which a capture forbids.
            graph = torch.cuda.CUDAGraph()
            # Other threads, such as NCCL's watchdog, may call CUDA meanwhile.
            with _without_collections(), torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local"):
                result = work()
            torch.cuda.current_stream().wait_stream(side)
        return graph.replay, result

    def _connect(self) -> None:
        from cuda.bindings import driver

        self._driver = driver
        checked(driver.cuInit(0))
        device = checked(driver.cuDeviceGet(self.device.index))

        def attribute(name: str) -> int:
            number = getattr(driver.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
            return checked(driver.cuDeviceGetAttribute(number, device))

        self.name = checked(driver.cuDeviceGetName(256, device)).partition(b"\0")[0].decode()
        self.architecture = f"sm_{attribute('COMPUTE_CAPABILITY_MAJOR')}{attribute('COMPUTE_CAPABILITY_MINOR')}"
        self.most_shared = attribute("MAX_SHARED_MEMORY_PER_BLOCK_OPTIN")
        # That is torch's context too. A thread that has not called CUDA yet has none, so each call must name it.
        self._context = checked(driver.cuDevicePrimaryCtxRetain(device))


@contextmanager
def _without_collections() -> Iterator[None]:
    """A collection of cycles could free an earlier run's graph, which CUDA forbids during a capture."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
