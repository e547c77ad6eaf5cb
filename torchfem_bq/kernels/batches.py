"""The cells of a mesh in batches, as kernels take them."""

from collections.abc import Callable, Hashable, Mapping
from functools import cache, partial

import torch
from torch import Tensor

from torchfem_bq.codegen.cpu import cells as cpu
from torchfem_bq.codegen.cpu.compiler import lanes
from torchfem_bq.codegen.cpu.team import shares_of
from torchfem_bq.codegen.cuda import cells as cuda
from torchfem_bq.codegen.trust import EXAMINATION, Trial, runtime_of, trusted

Write = Callable[..., None]
Options = tuple[Hashable, ...]

_LEAST_SHARE = 3000  # points in all of a thread's cells: less work than this does not pay for one more thread


class Batches:
    """The layout for kernels in the precision `dtype`, on cells that each have so many `points`.

    The last batch is filled up with cells whose data are zero, so that they give nothing. On the CPU, the batches are
    dealt out in `shares`, one for each thread. On a GPU a batch is one cell, whose places lie side by side.
    """

    def __init__(self, cells: int, points: int, dtype: torch.dtype, device: torch.device) -> None:
        self.cells = cells
        self.dtype = dtype
        self.device = device
        self.on_cpu = device.type == "cpu"
        self.lanes = lanes(dtype) if self.on_cpu else 1
        self.count = -(-cells // self.lanes)
        self.shares = max(min(shares_of(cells * points, _LEAST_SHARE), self.count), 1)

    def view(self, values: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """(rows, places, cells) as (batches, rows, places, lanes). A single place or cell stands for all."""
        values = values.to(dtype or self.dtype)
        rows, places, cells = values.shape
        if cells == 1:
            values = values.expand(rows, places, self.lanes).contiguous()
        elif cells % self.lanes or (values.stride(2) != 1 and self.on_cpu):
            values = torch.nn.functional.pad(values, (0, -cells % self.lanes)).contiguous()
        strides = (self.lanes * values.stride(2) * (cells > 1), values.stride(0), values.stride(1) * (places > 1), 1)
        return values.as_strided((-(-cells // self.lanes), rows, places, self.lanes), strides)

    def packed(self, values: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The same in the order in which kernels read them, which pays if they do so more than once."""
        view = self.view(values, values.dtype)
        batches, rows, places, lanes = view.shape
        by_batch, by_row, by_place = (
            (places * rows * lanes, lanes, rows * lanes) if self.on_cpu else (places, batches * places, 1)
        )
        strides = (by_batch * (batches > 1), by_row, by_place * (places > 1), 1)
        packed = torch.empty_strided(view.shape, strides, dtype=dtype or self.dtype, device=self.device)
        return packed.copy_(view.detach())

    def interleaved(self, packed: Tensor) -> Tensor:
        """Those with the cells side by side on a GPU too, for a kernel in which one thread reads many places."""
        return packed if self.on_cpu else packed.movedim(0, -1).contiguous().movedim(-1, 0)

    def empty(self, rows: int, places: int) -> Tensor:
        """Room for a result, (rows, places, cells), with the cells that fill up the last batch."""
        if self.on_cpu:
            return torch.empty(rows, places, self.count * self.lanes, dtype=self.dtype, device=self.device)
        return torch.empty(rows, self.cells, places, dtype=self.dtype, device=self.device).mT

    def run(self, write: Write, options: Options, arguments: Mapping[str, Tensor]) -> None:
        """Run the kernel `write(writer, *options)` on all cells."""
        _kernel(self.device, write, self.dtype, options)(self.count, self.shares, arguments)

    def trusts(self, write: Write, options: Options, trial: Trial, tolerance: float | None = None) -> bool:
        """Whether that kernel may be used here, or its twin must be."""
        if self.on_cpu and EXAMINATION.get() is None:
            return True
        program = partial(cuda.cell_program, write, self.dtype, *options)

        def name() -> str:
            return f"the kernel {write.__name__} for {options[0]} in {self.dtype}"

        return trusted(self.device, (write, self.dtype, options), name, trial, program, tolerance)


@cache
def _kernel(
    device: torch.device, write: Write, dtype: torch.dtype, options: Options
) -> cpu.CellKernel | cuda.CellKernel:
    if runtime := runtime_of(device):
        return cuda.CellKernel(runtime, write, dtype, *options)
    return cpu.CellKernel(write, dtype, *options)
