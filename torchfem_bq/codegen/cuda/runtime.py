"""Loading and launching kernels on torch's stream, through NVIDIA's cuda.bindings."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.cuda.nvrtc import checked, compiled
from torchfem_bq.codegen.cuda.source import ENTRY, Program

MOST_BLOCKS = 1024  # of a pointwise kernel
Launch = Callable[[int, bytes], None]  # of so many blocks, with the bytes of the parameters


class Runtime:
    """All that the kernels need of one GPU. A simulated device takes its place in the tests."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._workspaces: dict[tuple[int, int], Tensor] = {}
        self._connect()

    def load(self, program: Program) -> Launch:
        driver = self._driver
        code = np.frombuffer(compiled(program, self.architecture).code, np.uint8)
        with self._current():
            module = checked(driver.cuModuleLoadData(code.ctypes.data))
            function = checked(driver.cuModuleGetFunction(module, ENTRY.encode()))
            limit = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
            checked(driver.cuFuncSetAttribute(function, limit, program.shared))

        def launch(blocks: int, parameters: bytes) -> None:
            argument = np.frombuffer(parameters, np.uint8)
            arguments = np.array([argument.ctypes.data], np.uint64)
            shape = blocks, 1, 1, program.threads, 1, 1, program.shared
            with self._current():
                checked(driver.cuLaunchKernel(function, *shape, self.stream(), arguments.ctypes.data, 0))

        return launch

    def address(self, tensor: Tensor) -> int:
        return tensor.data_ptr()

    def stream(self) -> int:
        return torch.cuda.current_stream(self.device).cuda_stream

    def workspace(self, terms: int) -> Tensor:
        """For reductions of so many terms. Those on one stream follow each other, and leave its first word at 0."""
        key = self.stream(), terms
        if key not in self._workspaces:
            self._workspaces[key] = torch.zeros(1 + terms * MOST_BLOCKS, dtype=torch.float64, device=self.device)
        return self._workspaces[key]

    def capture(self, work: Callable[[], Tensor]) -> tuple[Callable[[], None], Tensor]:
        """A graph of all that `work` launches: what replays it, and the tensor that then holds the result."""
        with torch.cuda.device(self.device):
            side = torch.cuda.Stream()
            side.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(side):
                work()  # Libraries set themselves up for a stream on first use, which a capture forbids.
            graph = torch.cuda.CUDAGraph()
            with torch.cuda.graph(graph, stream=side):
                result = work()
        return graph.replay, result

    def _connect(self) -> None:
        from cuda.bindings import driver

        self._driver = driver
        self.architecture = "sm_{}{}".format(*torch.cuda.get_device_capability(self.device))
        checked(driver.cuInit(0))
        self._context = checked(driver.cuDevicePrimaryCtxRetain(checked(driver.cuDeviceGet(self.device.index))))

    @contextmanager
    def _current(self) -> Iterator[None]:
        """The context that torch uses. A thread that has not called CUDA yet has none."""
        checked(self._driver.cuCtxPushCurrent(self._context))
        try:
            yield
        finally:
            self._driver.cuCtxPopCurrent()
