"""The cells of a space in batches, one cell to a SIMD lane, and the sum of their results."""

from functools import cache

import numba
import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfem_bq.fem.fused.simd import VECTOR_BYTES, Sizes, Vectors, entry, gather, inlined, kernel
from torchfem_bq.fem.space import Space
from torchfem_bq.linalg.scatter import segments

_CHUNK = 256  # coefficients that a thread sums at a time


class Batches:
    """Layout for kernels on fields of `components` components. The last batch is filled with copies of one cell.

    `order` lists the basis functions as kernels want them: on quadrilaterals and hexahedra, last axis fastest.
    """

    def __init__(self, space: Space, components: int, dtype: torch.dtype) -> None:
        element = space.element
        self.dtype, self.size = dtype, space.size
        self.lanes = VECTOR_BYTES // dtype.itemsize
        self.cells = space.dofs.shape[1]
        self.count = -(-self.cells // self.lanes)
        self.order = np.arange(element.size)
        if not element.cell.simplex:
            self.order[: len(element.nodes)] = np.lexsort(element.nodes.round(9).T[::-1])
        self.sizes = Sizes(components=components, functions=element.size, lanes=self.lanes)

        dofs = space.dofs[self.order]
        self.dofs = self.pack(dofs, torch.int32)
        self.results = dofs.new_empty(self.count, components, element.size, self.lanes, dtype=dtype).numpy()
        cell = torch.arange(self.cells, device="cpu")[:, None]
        function = torch.arange(element.size, device="cpu")
        slots = (cell // self.lanes * components * element.size + function) * self.lanes + cell % self.lanes
        order, starts = segments(dofs.T.flatten(), space.size)
        self._slots, self._starts = slots.flatten()[order].int().numpy(), starts.int().numpy()

    def pack(self, values: Tensor, dtype: torch.dtype | None = None) -> ndarray:
        """(..., cells) as (batches, ..., lanes)."""
        packed = values.new_empty(self.count, *values.shape[:-1], self.lanes, dtype=dtype or self.dtype)
        whole = values.shape[-1] // self.lanes
        packed[:whole] = values[..., : whole * self.lanes].unflatten(-1, (whole, self.lanes)).movedim(-2, 0)
        if whole < self.count:
            packed[-1] = values[..., -1:]
            packed[-1, ..., : values.shape[-1] % self.lanes] = values[..., whole * self.lanes :]
        return packed.numpy()

    def unpacked_results(self) -> Tensor:
        """The last kernel's results in the layout of the torch forms, (components, functions, cells)."""
        results = torch.from_numpy(self.results).permute(1, 2, 0, 3)[:, np.argsort(self.order)]
        return results.flatten(2)[..., : self.cells]

    def summed_results(self) -> Tensor:
        """The last kernel's results summed into (components, dofs)."""
        total = torch.empty(self.sizes.components, self.size, dtype=self.dtype, device="cpu")
        _sum(self.sizes, self._starts, self._slots, self.results, total.numpy())
        return total


def share_threads() -> None:
    """Make kernels use as many threads as torch does."""
    _start_threads()
    numba.set_num_threads(min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS))


@cache
def _start_threads() -> None:
    # With OpenMP, numba and torch share one pool. In two pools, each one's idle threads spin against the other's.
    if numba.config.THREADING_LAYER == "default":
        numba.config.THREADING_LAYER_PRIORITY = ["omp", "tbb", "workqueue"]
    threads = torch.get_num_threads()
    numba.get_num_threads()
    torch.set_num_threads(threads)


@inlined
def gather_batch(sizes: Sizes, dofs: ndarray, batch: int, x: ndarray, local: Vectors) -> None:
    for n in range(sizes.functions):
        for c in range(sizes.components):
            local[c * sizes.functions + n] = gather(
                x, c * x.shape[1], dofs, (batch * sizes.functions + n) * sizes.lanes
            )


@inlined
def _sum_chunk(sizes: Sizes, chunk: int, starts: ndarray, slots: ndarray, results: ndarray, total: ndarray) -> None:
    stride = sizes.functions * sizes.lanes
    for dof in range(chunk * _CHUNK, min((chunk + 1) * _CHUNK, total.shape[1])):
        first = second = third = total.dtype.type(0)
        for k in range(entry(starts, dof), entry(starts, dof + 1)):
            slot = entry(slots, k)
            first += entry(results, slot)
            if sizes.components > 1:
                second += entry(results, slot + stride)
            if sizes.components > 2:
                third += entry(results, slot + 2 * stride)
        total[0, dof] = first
        if sizes.components > 1:
            total[1, dof] = second
        if sizes.components > 2:
            total[2, dof] = third


@kernel
def _sum(sizes: Sizes, starts: ndarray, slots: ndarray, results: ndarray, total: ndarray) -> None:
    for chunk in numba.prange((total.shape[1] + _CHUNK - 1) // _CHUNK):
        _sum_chunk(sizes, np.int64(chunk), starts, slots, results, total)
