"""From a space's coefficients to the cells of a kernel, and back."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.language import Array, Writer
from torchfem_bq.codegen.sparse import Mapped, SparseMap
from torchfem_bq.kernels.batches import Batches, Options, Write
from torchfem_bq.linalg.scatter import Scatter, segments


class Nodes:
    """A space's `size` coefficients on the `batches`. `dofs` has each cell's, in the `order` that kernels want.

    No two threads may write to one place. On the CPU, a coefficient belongs to the first share that touches it, and
    other shares add into ghost places behind the result. On a GPU each cell keeps its results to itself, and the
    kernel that reads them adds them up.
    """

    def __init__(self, dofs: Tensor, order: Tensor, size: int, components: int, batches: Batches) -> None:
        self.batches = batches
        self.components = components
        self.size = size
        self.order = order
        filled = torch.cat([dofs, dofs[:, -1:].expand(-1, batches.count * batches.lanes - batches.cells)], 1)
        self.dofs = batches.packed(filled[None], torch.int32)

    def summed(self, write: Write, options: Options, **arguments: Tensor) -> Tensor | Mapped:
        """The sum of what a kernel gives to `scatter_result`, (components, dofs), for a pointwise function to read."""
        batches = self.batches
        if not batches.on_cpu:
            places, assembly = self._assembly
            local = torch.empty(self.components, places.numel(), dtype=batches.dtype, device=batches.device)
            batches.run(write, options, {"places": places, "result": local} | arguments)
            return assembly(local)
        places, ghosts, targets, layers = self._ghosts
        result = torch.zeros(layers * self.components, self.size, dtype=batches.dtype, device="cpu")
        batches.run(write, options, {"places": places, "result": result} | arguments)
        if layers == 1:
            return result
        entries = result.view(-1)
        entries.index_add_(0, targets, entries.index_select(0, ghosts))
        return result[: self.components]

    def column(self, write: Write, options: Options, index: tuple[int, int], **arguments: Tensor) -> Tensor:
        """What an operator's kernel makes of one basis function on each cell, (components, functions, cells)."""
        batches = self.batches
        component, function = index
        shape = self.components, len(self.order), batches.count * batches.lanes
        result = torch.zeros(shape, dtype=batches.dtype, device=batches.device)
        unit = result.new_zeros(self.components, 2)
        unit[component, 1] = 1
        picks = batches.view((self.order == function)[None, :, None], torch.int32)
        own = {"field": unit, "dofs": picks, "places": self._apart, "result": result.flatten(1)}
        batches.run(write, options, arguments | own)
        return result[..., : batches.cells]

    @cached_property
    def _apart(self) -> Tensor:
        """Places that no two cells share."""
        batches = self.batches
        numbers = torch.arange(len(self.order) * batches.count * batches.lanes, device=batches.device)
        return batches.packed(numbers.view(len(self.order), -1)[None, self.order], torch.int32)

    @cached_property
    def _assembly(self) -> tuple[Tensor, SparseMap]:
        """A place for each of the `dofs`, and the map from those places to the coefficients."""
        dofs = self.dofs.flatten().long()
        order, starts = segments(dofs, self.size)
        places = torch.arange(len(dofs), dtype=torch.int32, device=dofs.device).view(self.dofs.shape)
        return places, SparseMap(starts.int(), order.int(), None, Scatter(dofs, self.size).share)

    @cached_property
    def _ghosts(self) -> tuple[Tensor, Tensor, Tensor, int]:
        """Where each cell adds, the ghosts among those places and their owners, and the result's room in fields."""
        size = self.size
        dofs = self.dofs.numpy()
        shares = self.batches.shares
        counts = np.diff(np.arange(shares + 1) * len(dofs) // shares)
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
