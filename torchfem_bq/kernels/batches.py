"""The cells of a mesh in batches, and the batches in one share for each thread."""

from collections.abc import Callable, Hashable, Mapping
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.cpu.cells import CellKernel
from torchfem_bq.codegen.cpu.machine import lanes
from torchfem_bq.codegen.language import Array, Writer
from torchfem_bq.fem.space import Space
from torchfem_bq.kernels.shapes import kernel_order

_LEAST_SHARE = 12_000  # basis functions on all of a thread's cells: less work than this does not pay for waking it
_kernel = cache(CellKernel)


class Batches:
    """The layout for kernels in the precision `dtype`, on cells that each have so many `functions`.

    The last batch is filled up with cells whose data are zero, so that they give nothing.
    """

    def __init__(self, cells: int, functions: int, dtype: torch.dtype) -> None:
        self.cells = cells
        self.dtype = dtype
        self.lanes = lanes(dtype)
        self.count = -(-cells // self.lanes)
        threads = max(min(torch.get_num_threads(), cells * functions // _LEAST_SHARE, self.count), 1)
        self.bounds = torch.from_numpy(np.linspace(0, self.count, threads + 1).round().astype(np.int64))

    def view(self, values: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """(rows, places, cells) as (batches, rows, places, lanes). A single place or cell stands for all."""
        values = values.to(dtype or self.dtype)
        rows, places, cells = values.shape
        if cells == 1:
            values = values.expand(rows, places, self.lanes).contiguous()
        elif cells % self.lanes or values.stride(2) != 1:
            values = torch.nn.functional.pad(values, (0, -cells % self.lanes)).contiguous()
        strides = (self.lanes * (cells > 1), values.stride(0), values.stride(1) * (places > 1), 1)
        return values.as_strided((-(-cells // self.lanes), rows, places, self.lanes), strides)

    def packed(self, values: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The same in the order in which kernels read them, which pays if they do so more than once."""
        view = self.view(values, dtype)
        batches, rows, places, lanes = view.shape
        strides = (places * rows * lanes * (batches > 1), lanes, rows * lanes * (places > 1), 1)
        return view.transpose(1, 2).contiguous().as_strided(view.shape, strides)

    def empty(self, rows: int, places: int) -> Tensor:
        """Room for a result, (rows, places, cells), with the cells that fill up the last batch."""
        return torch.empty(rows, places, self.count * self.lanes, dtype=self.dtype, device="cpu")

    def run(self, write: Callable[..., None], options: tuple[Hashable, ...], arguments: Mapping[str, Tensor]) -> None:
        """Run the kernel `write(writer, *options)` on all cells."""
        _kernel(write, self.dtype, *options)(self.bounds, arguments)


class Nodes:
    """The coefficients of a space on the `batches`. `dofs` has each cell's, in the `order` that kernels want.

    A coefficient belongs to the first share that touches it. Other shares add into ghost places behind the result,
    so that no two threads write to one place.
    """

    def __init__(self, space: Space, components: int, batches: Batches) -> None:
        self.batches = batches
        self.components = components
        self.size = space.size
        self.order = kernel_order(space.element)
        dofs = space.dofs[self.order]
        filled = torch.cat([dofs, dofs[:, -1:].expand(-1, batches.count * batches.lanes - batches.cells)], 1)
        self.dofs = batches.packed(filled[None], torch.int32)

    def summed(self, write: Callable[..., None], options: tuple[Hashable, ...], **arguments: Tensor) -> Tensor:
        """The sum of what a kernel gives to `scatter_result`, (components, dofs)."""
        places, ghosts, targets, layers = self._ghosts
        result = torch.zeros(layers * self.components, self.size, dtype=self.batches.dtype, device="cpu")
        self.batches.run(write, options, {"places": places, "result": result} | arguments)
        if layers == 1:
            return result
        entries = result.view(-1)
        entries.index_add_(0, targets, entries.index_select(0, ghosts))
        return result[: self.components]

    def column(
        self, write: Callable[..., None], options: tuple[Hashable, ...], index: tuple[int, int], **arguments: Tensor
    ) -> Tensor:
        """What an operator's kernel makes of one basis function on each cell, (components, functions, cells)."""
        batches = self.batches
        component, function = index
        result = batches.empty(self.components, len(self.order)).zero_()
        unit = result.new_zeros(self.components, 2)
        unit[component, 1] = 1
        picks = batches.view(torch.from_numpy(self.order == function)[None, :, None], torch.int32)
        own = {"field": unit, "dofs": picks, "places": self._apart, "result": result.flatten(1)}
        batches.run(write, options, arguments | own)
        return result[..., : batches.cells]

    @cached_property
    def _apart(self) -> Tensor:
        """Places that no two cells share."""
        batches = self.batches
        numbers = torch.arange(len(self.order) * batches.count * batches.lanes, device="cpu")
        return batches.packed(numbers.view(len(self.order), -1)[None, self.order], torch.int32)

    @cached_property
    def _ghosts(self) -> tuple[Tensor, Tensor, Tensor, int]:
        """Where each cell adds, the ghosts among those places and their owners, and the result's room in fields."""
        size = self.size
        dofs = self.dofs.numpy()
        counts = self.batches.bounds.diff().numpy()
        if len(counts) == 1:
            return self.dofs, self.dofs[:0], self.dofs[:0], 1
        share = np.broadcast_to(np.repeat(np.arange(len(counts)), counts)[:, None, None, None], dofs.shape)
        owner = np.full(size, len(counts))
        np.minimum.at(owner, dofs, share)
        foreign = share != owner[dofs]
        keys, ghost = np.unique(share[foreign] * size + dofs[foreign], return_inverse=True)
        # Kernels find a component `size` places after the last, so ghosts come in blocks of the result's shape.
        layer, place = np.divmod(np.arange(len(keys)), size)
        ghosts = (1 + layer) * self.components * size + place
        places = dofs.copy()
        places[foreign] = ghosts[ghost]
        offsets = size * np.arange(self.components)[:, None]
        indices = (torch.from_numpy((offsets + each).ravel()) for each in (ghosts, keys % size))
        return torch.from_numpy(places), next(indices), next(indices), int(layer.max(initial=0)) + 2


def gather_field(writer: Writer, components: int, functions: int, field: str = "field", dofs: str = "dofs") -> Array:
    """In a kernel, the local coefficients of the argument `field`."""
    local = writer.scratch(components, functions)
    for (function,) in writer.each(functions):
        nodes = writer.nodes(dofs, function)
        for component in range(components):
            local[component, function] = writer.gather(field, component, nodes)
    return local


def scatter_result(writer: Writer, components: int, functions: int, local: Array) -> None:
    """In a kernel, add local integrals to the result."""
    for (function,) in writer.each(functions):
        nodes = writer.nodes("places", function)
        for component in range(components):
            writer.scatter("result", component, nodes, local[component, function])
