"""The Schwarz preconditioner of `linalg.schwarz`, fused and with its factors in 8 or 16 bits.

Applying it takes as long as reading the factors from memory. Rounding a factor F, where the inverse is F^T F,
keeps the preconditioner positive definite, and costs only the square root of the accuracy that rounding the inverse
would.
"""

from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.language import Index, Writer
from torchfem_bq.codegen.pointwise import times
from torchfem_bq.codegen.trust import noise_like
from torchfem_bq.kernels.nodes import Nodes, gather_field, scatter_result
from torchfem_bq.linalg.krylov import Map
from torchfem_bq.linalg.schwarz import CellSystems, Schwarz

# At unit diagonal, a factor's largest entry is about the root of the cell's condition number.
_LARGEST_FOR_8_BITS = 30


class _Size(NamedTuple):
    functions: int
    components: int

    def __str__(self) -> str:
        return f"{self.functions} x {self.components} unknowns"


class FusedSchwarz(NamedTuple):
    """The rounded `factors` of the cells, the `scales` of their rows, and the `weights` of the nodes."""

    nodes: Nodes
    weights: Tensor
    factors: Tensor
    scales: Tensor

    @classmethod
    def of(cls, systems: CellSystems, nodes: Nodes) -> "FusedSchwarz":
        """`systems` must list each cell's functions in the order of `nodes`."""
        batches = nodes.batches
        components = nodes.components
        functions = len(nodes.order)
        # A node's rows are stored together, column by column, up to the node's last column.
        stored = [
            (node * components + row) * systems.size + column
            for node in range(functions)
            for column in range((node + 1) * components)
            for row in range(components)
        ]
        places = systems.dofs.new_tensor(stored)
        factors = []
        scales = []
        largest = []
        for exact in systems.inverse_factors(batches.lanes):
            scale = exact.abs().amax(2).clamp(min=1e-30)
            rounded = exact.div_(scale[:, :, None] / 32512).round_().short().flatten(1)[:, places]
            filling = (0, -len(exact) % batches.lanes)
            factors.append(batches.packed(torch.nn.functional.pad(rounded.T[None], filling), torch.int16))
            scales.append(batches.packed(torch.nn.functional.pad((scale.T[None] / 32512) ** 2, filling)))
            largest.append(scale.max())
        if torch.stack(largest).max() < _LARGEST_FOR_8_BITS:
            factors = [((part + 128) >> 8).to(torch.int8) for part in factors]
            scales = [part * 256**2 for part in scales]
        return cls(nodes, systems.weights(), *(batches.interleaved(torch.cat(each)) for each in (factors, scales)))

    @property
    def options(self) -> tuple[_Size, torch.dtype]:
        return _Size(len(self.nodes.order), self.nodes.components), self.factors.dtype

    def __call__(self, residual: Tensor) -> Tensor:
        nodes = self.nodes
        field = (residual * self.weights).to(nodes.batches.dtype).contiguous()
        data = {"dofs": nodes.dofs, "factors": self.factors, "scales": self.scales}
        return times(nodes.summed(schwarz, self.options, field=field, **data), self.weights).to(residual.dtype)


def fused_schwarz(systems: CellSystems, nodes: Nodes) -> Map:
    """Its twin, if the kernel fails its trial. The two differ by the rounding of the factors."""
    fused = FusedSchwarz.of(systems, nodes)

    def trial() -> tuple[list[Tensor], list[Tensor]]:
        residual = (noise_like(systems.diagonal, 0) - 1) * systems.diagonal.sqrt()
        return [fused(residual) * systems.diagonal.sqrt()], [Schwarz(systems)(residual) * systems.diagonal.sqrt()]

    return cast(Map, fused) if nodes.batches.trusts(schwarz, fused.options, trial, tolerance=0.1) else Schwarz(systems)


def schwarz(writer: Writer, size: _Size, stored: torch.dtype) -> None:
    """The kernel of F^T F x. Each entry of a node's block has its own sum, so that none waits for another."""
    functions, components = size
    pairs = list(enumerate(np.ndindex(components, components)))
    residual = gather_field(writer, components, functions)
    halfway = writer.scratch(components, functions)
    factors = writer.cell_data("factors", stored, interleaved=True)

    def block(node: Index, other: Index) -> Index:
        return (node * (node + 1) // 2 + other) * len(pairs)

    for (node,) in writer.each(functions):
        sums = writer.private(components, components)
        for other in writer.serial(node + 1):
            first = block(node, other)
            for place, (column, row) in pairs:
                sums[row, column] += factors[0, first + place] * residual[column, other]
        for row in range(components):
            scale = writer.cell_data("scales", interleaved=True)[0, node * components + row]
            halfway[row, node] = scale * sum(sums[row, column] for column in range(components))
    for (other,) in writer.each(functions):
        sums = writer.private(components, components)
        for later in writer.serial(functions, start=other):
            first = block(later, other)
            factors.prefetch(0, first)
            factors.prefetch(0, first + len(pairs) // 2)
            for place, (column, row) in pairs:
                sums[row, column] += factors[0, first + place] * halfway[row, later]
        for column in range(components):
            residual[column, other] = sum(sums[row, column] for row in range(components))
    scatter_result(writer, components, functions, residual)
