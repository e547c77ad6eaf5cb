"""The Schwarz preconditioner of `linalg.schwarz`, fused and with its factors in 8 or 16 bits.

Applying it takes as long as reading the factors from memory. Rounding a factor F, where the inverse is F^T F,
keeps the preconditioner positive definite, and costs only the square root of the accuracy that rounding the inverse
would.
"""

from functools import partial

import numba
import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchfem_bq.kernels.cpu.batches import Batches, gather_batch, scatter_batch
from torchfem_bq.kernels.cpu.simd import (
    Sizes,
    Vectors,
    entry,
    inlined,
    kernel,
    offset,
    prefetch,
    scratch,
    vectors,
    zero,
)
from torchfem_bq.linalg.schwarz import CellSystems

# At unit diagonal, a factor's largest entry is about the root of the cell's condition number.
_LARGEST_FOR_8_BITS = 30
_AHEAD = 400  # vectors of the factors that are on their way from memory


class FusedSchwarz:
    """`systems` must list each cell's nodes in the order of `batches`."""

    def __init__(self, systems: CellSystems, batches: Batches) -> None:
        self._batches = batches
        self._weights = systems.weights()
        components = batches.components
        functions = len(batches.order)
        self._sizes = Sizes(components=components, functions=functions, lanes=batches.lanes, local=systems.size)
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
            factors.append(batches.pack(rounded.T, torch.int16))
            scales.append(batches.pack((scale.T / 32512) ** 2))
            largest = max(largest, float(scale.max()))
        self._scales = np.concatenate(scales)
        if largest < _LARGEST_FOR_8_BITS:
            factors = [((part + 128) >> 8).astype(np.int8) for part in factors]
            self._scales *= 256**2
        self._factors = np.concatenate(factors)

    def __call__(self, residual: Tensor) -> Tensor:
        solve = partial(_solve, self._sizes, self._factors, self._scales)
        result = self._batches.run(solve, (residual * self._weights).to(self._batches.dtype))
        return result.mul_(self._weights).to(residual.dtype)


@inlined
def _node(sizes: Sizes, node: int, rows: Vectors, scales: Vectors, x: Vectors, y: Vectors, like: ndarray) -> None:
    """Add the part of F^T F x that comes from one node's rows of F."""
    count = sizes.components
    products = scratch(sizes.components, like)
    for row in range(count):
        products[row] = zero(x)
    for column in range((node + 1) * count):
        for row in range(count):
            products[row] += rows[column * count + row] * x[column]
    for row in range(count):
        products[row] *= scales[node * count + row]
    for column in range((node + 1) * count):
        prefetch(rows, column * count + _AHEAD)
        total = y[column]
        for row in range(count):
            total += rows[column * count + row] * products[row]
        y[column] = total


@kernel
def _solve(
    sizes: Sizes,
    factors: ndarray,
    scales: ndarray,
    bounds: ndarray,
    dofs: ndarray,
    x: ndarray,
    places: ndarray,
    y: ndarray,
) -> None:
    for share in numba.prange(len(bounds) - 1):
        residual = scratch(sizes.local, x)
        solution = scratch(sizes.local, x)
        count = sizes.components
        for batch in range(entry(bounds, share), entry(bounds, share + 1)):
            gather_batch(sizes, dofs, batch, x, residual, 1, count)
            for k in range(sizes.local):
                solution[k] = zero(solution)
            for node in range(sizes.functions):
                rows = offset(vectors(factors, batch, x), node * (node + 1) // 2 * count * count)
                _node(sizes, node, rows, vectors(scales, batch, x), residual, solution, x)
            scatter_batch(sizes, places, batch, y, solution, 1, count)
