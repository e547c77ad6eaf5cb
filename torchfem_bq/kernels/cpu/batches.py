"""The cells of a space in batches, one cell to a SIMD lane, and the batches in one share for each thread."""

from collections.abc import Callable
from functools import cache

import numba
import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfem_bq.compiling import compiled
from torchfem_bq.fem.space import Space
from torchfem_bq.fem.tables import grid_order
from torchfem_bq.kernels.cpu.simd import VECTOR_BYTES, Sizes, Vectors, gather, inlined, scatter

_LEAST_SHARE = 2000  # basis functions on all of a thread's cells: less work than this does not pay for waking it


class Batches:
    """Layout for kernels on fields of `components` components. The last batch is filled with copies of one cell.

    `order` lists the basis functions as kernels want them: on quadrilaterals and hexahedra, last axis fastest.
    A coefficient belongs to the first share that touches it. Other shares add into ghost places behind the result,
    so that no two threads write to one place.
    """

    def __init__(self, space: Space, components: int, dtype: torch.dtype) -> None:
        element = space.element
        size = space.size
        self.dtype = dtype
        self.components = components
        self.size = size
        self.lanes = VECTOR_BYTES // dtype.itemsize
        self.order = np.arange(element.size)
        if not element.cell.simplex:
            self.order[: len(element.nodes)] = grid_order(element.lagrange)
        self.cells = space.dofs.shape[1]
        self.dofs = self.pack(space.dofs[self.order], torch.int32)
        threads = max(min(_share_threads(), space.dofs.numel() * components // _LEAST_SHARE), 1)
        self._bounds = np.linspace(0, len(self.dofs), threads + 1).round().astype(np.int64)

        share = np.repeat(np.arange(threads), np.diff(self._bounds))[:, None, None] + np.zeros_like(self.dofs, np.int64)
        owner = np.full(size, threads)
        np.minimum.at(owner, self.dofs, share)
        foreign = share != owner[self.dofs]
        keys, ghost = np.unique((share * size + self.dofs)[foreign], return_inverse=True)
        # Kernels find a component `size` places after the last, so ghosts come in blocks of the result's shape.
        # The last ghost takes what the copies in the last batch give.
        layer, place = np.divmod(np.arange(len(keys) + 1), size)
        ghosts = (1 + layer) * components * size + place
        self._places = self.dofs.copy()
        self._places[foreign] = ghosts[ghost]
        self._places[-1, :, self.cells - (len(self.dofs) - 1) * self.lanes :] = ghosts[-1]
        self._ghosts = np.stack([ghosts[:-1], keys % size])
        self._length = int(layer[-1] + 2) * components * size

    def pack(self, values: Tensor, dtype: torch.dtype | None = None) -> ndarray:
        """(..., cells) as (batches, ..., lanes)."""
        whole, rest = divmod(values.shape[-1], self.lanes)
        packed = values.new_empty(whole + bool(rest), *values.shape[:-1], self.lanes, dtype=dtype or self.dtype)
        packed[:whole] = values[..., : whole * self.lanes].unflatten(-1, (whole, self.lanes)).movedim(-2, 0)
        if rest:
            packed[-1] = values[..., -1:]
            packed[-1, ..., :rest] = values[..., -rest:]
        return packed.numpy()

    def run(self, kernel: Callable[..., None], x: Tensor) -> Tensor:
        """Call `kernel(bounds, dofs, x, places, result)`, which adds the cells' results into `result`."""
        given = np.ascontiguousarray(x.numpy())
        result = np.empty((self._length // self.size, self.size), given.dtype)
        _clear(self._ghosts, self.components, result)
        kernel(self._bounds, self.dofs, given, self._places, result)
        _collect(self._ghosts, self.components, result)
        return torch.from_numpy(result[: self.components])

    def run_on_cells(self, kernel: Callable[..., None], component: int, function: int) -> Tensor:
        """Each cell's result for one of its basis functions, (components, functions, cells)."""
        functions = len(self.order)
        padded = len(self.dofs) * self.lanes
        result = torch.zeros(self.components, functions * padded, dtype=self.dtype, device="cpu")
        unit = np.zeros((self.components, 2), result.numpy().dtype)
        unit[component, 1] = 1
        picks = np.broadcast_to((self.order == function)[:, None], self.dofs.shape).astype(np.int32, order="C")
        places = np.arange(padded, dtype=np.int32).reshape(-1, 1, self.lanes) + (padded * self.order[:, None]).astype(
            np.int32
        )
        kernel(self._bounds, picks, unit, places, result.numpy())
        return result.view(self.components, functions, padded)[..., : self.cells]


def _share_threads() -> int:
    """Make kernels use as many threads as torch does."""
    _start_threads()
    threads = min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)
    numba.set_num_threads(threads)
    return threads


@cache
def _start_threads() -> None:
    # With OpenMP, numba and torch share one pool. In two pools, each one's idle threads spin against the other's.
    if numba.config.THREADING_LAYER == "default":
        numba.config.THREADING_LAYER_PRIORITY = ["omp", "tbb", "workqueue"]
    threads = torch.get_num_threads()
    numba.get_num_threads()
    torch.set_num_threads(threads)


@compiled
def _clear(ghosts: ndarray, components: int, result: ndarray) -> None:
    flat = result.ravel()
    size = result.shape[1]
    flat[: components * size] = 0
    for c in range(components):
        for ghost in ghosts[0]:
            flat[ghost + c * size] = 0


@compiled
def _collect(ghosts: ndarray, components: int, result: ndarray) -> None:
    flat = result.ravel()
    size = result.shape[1]
    for c in range(components):
        for k in range(ghosts.shape[1]):
            flat[ghosts[1, k] + c * size] += flat[ghosts[0, k] + c * size]


@inlined
def gather_batch(sizes: Sizes, dofs: ndarray, batch: int, x: ndarray, local: Vectors, across: int, along: int) -> None:
    """Component c of function n goes to `local[c * across + n * along]`."""
    for n in range(sizes.functions):
        for c in range(sizes.components):
            local[c * across + n * along] = gather(x, c * x.shape[1], dofs, (batch * sizes.functions + n) * sizes.lanes)


@inlined
def scatter_batch(
    sizes: Sizes, places: ndarray, batch: int, y: ndarray, local: Vectors, across: int, along: int
) -> None:
    for n in range(sizes.functions):
        for c in range(sizes.components):
            scatter(
                y, c * y.shape[1], places, (batch * sizes.functions + n) * sizes.lanes, local[c * across + n * along]
            )
