"""The Schwarz preconditioner of `linalg.schwarz`, fused and with its factors in 8 or 16 bits.

Applying it takes as long as reading the factors from memory. Rounding a factor F, where the inverse is F^T F,
keeps the preconditioner positive definite, and costs only the square root of the accuracy that rounding the inverse
would.
"""

import torch
from torch import Tensor

from torchfem_bq.codegen.language import Writer, dot
from torchfem_bq.kernels.batches import Nodes, gather_field, scatter_result
from torchfem_bq.linalg.schwarz import CellSystems

# At unit diagonal, a factor's largest entry is about the root of the cell's condition number.
_LARGEST_FOR_8_BITS = 30


class FusedSchwarz:
    """`systems` must list each cell's functions in the order of `nodes`."""

    def __init__(self, systems: CellSystems, nodes: Nodes) -> None:
        self._nodes = nodes
        self._weights = systems.weights()
        batches = nodes.batches
        components = nodes.components
        functions = len(nodes.order)
        # A node's rows are stored together, column by column, up to the node's last column.
        places = [
            (node * components + row) * systems.size + column
            for node in range(functions)
            for column in range((node + 1) * components)
            for row in range(components)
        ]
        factors = []
        scales = []
        largest = 0.0
        for exact in systems.inverse_factors(batches.lanes):
            scale = exact.abs().amax(2).clamp(min=1e-30)
            rounded = exact.div_(scale[:, :, None] / 32512).round_().short().flatten(1)[:, places]
            filling = (0, -len(exact) % batches.lanes)
            factors.append(batches.packed(torch.nn.functional.pad(rounded.T[None], filling), torch.int16))
            scales.append(batches.packed(torch.nn.functional.pad((scale.T[None] / 32512) ** 2, filling)))
            largest = max(largest, float(scale.max()))
        self._scales = torch.cat(scales)
        if largest < _LARGEST_FOR_8_BITS:
            factors = [((part + 128) >> 8).to(torch.int8) for part in factors]
            self._scales *= 256**2
        self._factors = torch.cat(factors)
        self._options = components, functions, self._factors.dtype

    def __call__(self, residual: Tensor) -> Tensor:
        nodes = self._nodes
        field = (residual * self._weights).to(nodes.batches.dtype).contiguous()
        result = nodes.summed(
            schwarz, self._options, field=field, dofs=nodes.dofs, factors=self._factors, scales=self._scales
        )
        return result.mul_(self._weights).to(residual.dtype)


def schwarz(writer: Writer, components: int, functions: int, stored: torch.dtype) -> None:
    """The kernel of F^T F x. It takes one node's rows of F there and back, while they are in the fastest cache."""
    pairs = [(column, row) for column in range(components) for row in range(components)]
    residual = gather_field(writer, components, functions)
    solution = writer.scratch(components, functions)
    factors = writer.cell_data("factors", stored)
    for component, function in writer.each(components, functions):
        solution[component, function] = 0.0
    for node in writer.serial(functions):
        first = node * (node + 1) // 2
        products = writer.private(components, components)  # So many separate sums do not wait for each other.
        for other in writer.serial(node + 1):
            block = factors.after((first + other) * len(pairs))
            for place, (column, row) in enumerate(pairs):
                products[row, column] += block[0, place] * residual[column, other]
        scales = writer.cell_data("scales").after(node * components)
        scaled = [
            scales[0, row] * sum(products[row, column] for column in range(components)) for row in range(components)
        ]
        for other in writer.serial(node + 1):
            block = factors.after((first + other) * len(pairs))
            for column in range(components):
                factors.prefetch(0, (first + other) * len(pairs) + column * components)
                solution[column, other] += dot(
                    [block[0, column * components + row] for row in range(components)], scaled
                )
    scatter_result(writer, components, functions, solution)
