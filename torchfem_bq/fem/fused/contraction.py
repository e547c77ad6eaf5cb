"""Applying small tables to a batch of cells: by sum factorisation, or densely."""

from numpy import ndarray

from torchfem_bq.fem.fused.simd import Sizes, Vectors, entry, inlined, offset, scratch, zero

ROWS = 4  # of a dense table, taken together, so that their sums stay in registers


@inlined
def sweep(table: ndarray, m: int, n: int, outer: int, inner: int, source: Vectors, target: Vectors, add: bool) -> None:
    """Apply `table`, (m, n), along the middle axis of `source`, (outer, n, inner)."""
    for i in range(outer):
        for j in range(inner):
            for row in range(m):
                total = entry(table, row * n) * source[i * n * inner + j]
                for k in range(1, n):
                    total += entry(table, row * n + k) * source[(i * n + k) * inner + j]
                place = (i * m + row) * inner + j
                target[place] = target[place] + total if add else total


@inlined
def sweeps(sizes: Sizes, table: ndarray, m: int, n: int, source: Vectors, target: Vectors) -> None:
    """Apply `table`, (m, n), along every axis: from n^dim values to m^dim."""
    first, second = scratch(sizes.points, table), scratch(sizes.points, table)
    if sizes.dim == 2:
        sweep(table, m, n, n, 1, source, first, False)
        sweep(table, m, n, 1, m, first, target, False)
    else:
        sweep(table, m, n, n * n, 1, source, first, False)
        sweep(table, m, n, n, m, first, second, False)
        sweep(table, m, n, 1, m * m, second, target, False)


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
    q, points, nodes = sizes.line_points, sizes.points, sizes.functions - sizes.bubbles
    for c in range(sizes.components):
        local, values = offset(u, c * sizes.functions), offset(jet, c * (1 + sizes.dim) * points)
        sweeps(sizes, basis, q, sizes.line_nodes, local, values)
        for point in range(points):
            for b in range(sizes.bubbles):
                values[point] += entry(bubbles, point * sizes.bubbles + b) * local[nodes + b]
        sweep(slopes, q, q, 1, points // q, values, offset(values, points), False)
        sweep(slopes, q, q, q, points // (q * q), values, offset(values, 2 * points), False)
        if sizes.dim == 3:
            sweep(slopes, q, q, q * q, 1, values, offset(values, 3 * points), False)


@inlined
def integrate_tensor(sizes: Sizes, basis: ndarray, slopes: ndarray, bubbles: ndarray, jet: Vectors, v: Vectors) -> None:
    """The transpose of `evaluate_tensor`, given the transposes of `basis` and `slopes`. It overwrites `jet`."""
    q, points, nodes = sizes.line_points, sizes.points, sizes.functions - sizes.bubbles
    for c in range(sizes.components):
        local, values = offset(v, c * sizes.functions), offset(jet, c * (1 + sizes.dim) * points)
        sweep(slopes, q, q, 1, points // q, offset(values, points), values, True)
        sweep(slopes, q, q, q, points // (q * q), offset(values, 2 * points), values, True)
        if sizes.dim == 3:
            sweep(slopes, q, q, q * q, 1, offset(values, 3 * points), values, True)
        for b in range(sizes.bubbles):
            total = zero(values)
            for point in range(points):
                total += entry(bubbles, point * sizes.bubbles + b) * values[point]
            local[nodes + b] = total
        sweeps(sizes, basis, sizes.line_nodes, q, values, local)
