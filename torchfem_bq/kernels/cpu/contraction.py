"""Applying small tables to a batch of cells: by sum factorisation, or densely."""

import numpy as np
from numpy import ndarray

from torchfem_bq.kernels.cpu.simd import Sizes, Vectors, entry, inlined, offset, scratch, zero

LONGEST_LINE = 11  # Gauss points on an axis of Q10
ROWS = 4  # of a dense table, taken together, so that their sums stay in registers


@inlined
def sweep(
    table: ndarray, m: int, n: int, outer: int, inner: int, source: Vectors, target: Vectors, slope: bool, add: bool
) -> None:
    """Apply `table`, (m, n), along the middle axis of `source`, (outer, n, inner).

    Nodes and points lie symmetrically, so turning a table by half a turn leaves it as it is, or negates it if it
    takes a `slope`. Acting on the even and the odd part of each line then halves the multiplications (Kopriva 2009).
    `table` must come from `folded`.
    """
    halves = scratch(LONGEST_LINE, table)
    for i in range(outer):
        for j in range(inner):
            for k in range(n // 2):
                low = source[(i * n + k) * inner + j]
                high = source[(i * n + n - 1 - k) * inner + j]
                halves[k] = low + high
                halves[n - 1 - k] = low - high
            if n % 2:
                halves[n // 2] = source[(i * n + n // 2) * inner + j]
            for row in range((m + 1) // 2):
                even = zero(source)
                odd = zero(source)
                for k in range((n + 1) // 2):
                    even += entry(table, row * n + k) * halves[k]
                for k in range((n + 1) // 2, n):
                    odd += entry(table, row * n + k) * halves[k]
                first = (i * m + row) * inner + j
                last = (i * m + m - 1 - row) * inner + j
                if 2 * row + 1 == m:
                    one = odd if slope else even
                    target[first] = target[first] + one if add else one
                else:
                    one = even + odd
                    other = odd - even if slope else even - odd
                    target[first] = target[first] + one if add else one
                    target[last] = target[last] + other if add else other


def folded(table: ndarray) -> ndarray:
    """A table for `sweep`: each row has its even part first, and then its odd part backwards."""
    half = table.shape[1] // 2
    even = (table + table[:, ::-1]) / 2
    odd = (table - table[:, ::-1]) / 2
    return np.hstack([even[:, : table.shape[1] - half], odd[:, :half][:, ::-1]])


@inlined
def sweeps(sizes: Sizes, table: ndarray, m: int, n: int, source: Vectors, target: Vectors) -> None:
    """Apply `table`, (m, n), along every axis: from n^dim values to m^dim."""
    first = scratch(sizes.points, table)
    second = scratch(sizes.points, table)
    if sizes.dim == 2:
        sweep(table, m, n, n, 1, source, first, False, False)
        sweep(table, m, n, 1, m, first, target, False, False)
    else:
        sweep(table, m, n, n * n, 1, source, first, False, False)
        sweep(table, m, n, n, m, first, second, False, False)
        sweep(table, m, n, 1, m * m, second, target, False, False)


@inlined
def dense(sizes: Sizes, table: ndarray, m: int, n: int, source: Vectors, target: Vectors) -> None:
    """Apply `table`, (m, n) with rows of zeros up to a multiple of `ROWS`, to each row of `source`, (components, n)."""
    sums = scratch(sizes.dense_sums, table)
    for block in range((m + ROWS - 1) // ROWS):
        for i in range(ROWS * sizes.components):
            sums[i] = zero(sums)
        for k in range(n):
            for row in range(ROWS):
                for c in range(sizes.components):
                    sums[c * ROWS + row] += entry(table, (block * ROWS + row) * n + k) * source[c * n + k]
        for row in range(ROWS):
            if block * ROWS + row < m:
                for c in range(sizes.components):
                    target[c * m + block * ROWS + row] = sums[c * ROWS + row]


@inlined
def evaluate_tensor(sizes: Sizes, basis: ndarray, slopes: ndarray, bubbles: ndarray, u: Vectors, jet: Vectors) -> None:
    """From coefficients (components, functions) to values and slopes, (components, 1 + dim, points).

    The function is a polynomial of lower degree than there are Gauss points on an axis, bubbles included. So
    it can be differentiated from its values at those points.
    """
    q = sizes.line_points
    points = sizes.points
    nodes = sizes.functions - sizes.bubbles
    for c in range(sizes.components):
        local = offset(u, c * sizes.functions)
        values = offset(jet, c * (1 + sizes.dim) * points)
        sweeps(sizes, basis, q, sizes.line_nodes, local, values)
        for point in range(points):
            for b in range(sizes.bubbles):
                values[point] += entry(bubbles, point * sizes.bubbles + b) * local[nodes + b]
        sweep(slopes, q, q, 1, points // q, values, offset(values, points), True, False)
        sweep(slopes, q, q, q, points // (q * q), values, offset(values, 2 * points), True, False)
        if sizes.dim == 3:
            sweep(slopes, q, q, q * q, 1, values, offset(values, 3 * points), True, False)


@inlined
def integrate_tensor(sizes: Sizes, basis: ndarray, slopes: ndarray, bubbles: ndarray, jet: Vectors, v: Vectors) -> None:
    """The transpose of `evaluate_tensor`, given the transposes of `basis` and `slopes`. It overwrites `jet`."""
    q = sizes.line_points
    points = sizes.points
    nodes = sizes.functions - sizes.bubbles
    for c in range(sizes.components):
        local = offset(v, c * sizes.functions)
        values = offset(jet, c * (1 + sizes.dim) * points)
        sweep(slopes, q, q, 1, points // q, offset(values, points), values, True, True)
        sweep(slopes, q, q, q, points // (q * q), offset(values, 2 * points), values, True, True)
        if sizes.dim == 3:
            sweep(slopes, q, q, q * q, 1, offset(values, 3 * points), values, True, True)
        for b in range(sizes.bubbles):
            total = zero(values)
            for point in range(points):
                total += entry(bubbles, point * sizes.bubbles + b) * values[point]
            local[nodes + b] = total
        sweeps(sizes, basis, sizes.line_nodes, q, values, local)
