"""Applying a matrix to all rows of an array in a kernel: by sum factorisation, or as it is."""

import math
from collections.abc import Sequence

import numpy as np

from torchfem_bq.codegen.language import Array, Real, Value, Writer, dot

_ROWS = 4  # of a plain matrix, taken together, so that their sums stay in registers


def sweep(
    writer: Writer, matrix: np.ndarray, shape: Sequence[int], axis: int, source: Array, target: Array, add: bool = False
) -> None:
    """Apply a matrix along one `axis` of a grid of some `shape`, in the first row. A square one can work in place."""
    height, width = matrix.shape
    inner = math.prod(shape[axis + 1 :])
    for i, j in writer.each(math.prod(shape[:axis]), inner):
        first = i * (width * inner) + j
        results = _product(matrix, [source[0, first + k * inner] for k in range(width)])
        first = i * (height * inner) + j
        for k, result in enumerate(results):
            place = first + k * inner
            target[0, place] = target[0, place] + result if add else result


def sweeps(writer: Writer, matrices: Sequence[np.ndarray], source: Array, target: Array, add: bool = False) -> None:
    """Apply a matrix along each axis, in the first row. They all have one shape."""
    height, width = matrices[0].shape
    shape = [width] * len(matrices)
    for axis, matrix in reversed(list(enumerate(matrices))):
        last = axis == 0 or (height == width and not add)
        result = target if last else writer.scratch(1, math.prod(shape) // width * height)
        sweep(writer, matrix, shape, axis, source, result, add and last)
        shape[axis] = height
        source = result


def multiply(writer: Writer, matrix: np.ndarray, rows: int, source: Array, target: Array, add: bool = False) -> None:
    """Apply a plain matrix to so many `rows` of the source."""
    height, width = matrix.shape
    table = writer.table(matrix)
    whole, rest = divmod(height, _ROWS)
    for start, blocks, size in ((0, whole, _ROWS), (whole * _ROWS, int(rest > 0), rest)):
        for (block,) in writer.each(blocks):
            first = start + block * size
            sums = writer.private(rows, size)
            for k in writer.serial(width):
                given = [source[row, k] for row in range(rows)]
                for i in range(size):
                    entry = table[first + i, k]
                    for row in range(rows):
                        sums[row, i] += entry * given[row]
            for row, i in np.ndindex(rows, size):
                target[row, first + i] = target[row, first + i] + sums[row, i] if add else sums[row, i]


def _product(matrix: np.ndarray, line: list[Value]) -> list[Real]:
    """Half a turn leaves a matrix between nodes and points as it is, or negates it if it takes a slope.

    Acting on the even and the odd part of the line then halves the multiplications.
    """
    height, width = matrix.shape
    half = width // 2
    slope = not np.allclose(matrix, matrix[::-1, ::-1])
    if not np.allclose(matrix, (-1) ** slope * matrix[::-1, ::-1]):
        return [dot(row, line) for row in matrix.tolist()]
    evens = [line[k] + line[-1 - k] for k in range(half)] + line[half : width - half]
    odds = [line[k] - line[-1 - k] for k in range(half)]
    results: list[Real] = [0.0] * height
    for i, row in enumerate(matrix[: (height + 1) // 2]):
        even = dot(((row + row[::-1]) / 2)[: len(evens)].tolist(), evens)
        odd = dot(((row - row[::-1]) / 2)[:half].tolist(), odds)
        if 2 * i + 1 == height:
            results[i] = odd if slope else even
        else:
            results[i] = even + odd
            results[-1 - i] = odd - even if slope else even - odd
    return results
