"""Weighted inner products on one CPU thread, where they are faster than a mask and torch's product."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

Pairs = Sequence[tuple[Tensor, Tensor]]

_LEAST = 15_000  # entries. Shorter vectors do not repay compiling.


def suits(pairs: Pairs) -> bool:
    """Whether all are long real vectors (components, dofs) of one kind, which no gradient or thread pool would miss."""
    first = pairs[0][0]
    if not (first.is_cpu and first.is_floating_point() and first.numel() >= _LEAST and torch.get_num_threads() == 1):
        return False
    return all(v.dtype == first.dtype and v.ndim == 2 and not v.requires_grad for pair in pairs for v in pair)


def weighted_products(pairs: Pairs, weights: Tensor) -> Tensor:
    vectors = {id(vector): vector for pair in pairs for vector in pair}
    arrays, w = {key: vector.contiguous().numpy() for key, vector in vectors.items()}, weights.numpy()
    return torch.from_numpy(np.array([_compiled()(arrays[id(a)], arrays[id(b)], w) for a, b in pairs], w.dtype))


@cache
def _compiled() -> Any:
    import numba

    # Not cached on disk: the cached copy might order its sums otherwise, and a resumed run would then differ.
    return numba.njit(fastmath={"reassoc", "contract"})(_product)


def _product(a: ndarray, b: ndarray, weights: ndarray) -> float:
    assert a.shape == b.shape and a.shape[1] == len(weights)
    total = 0.0
    for row in range(a.shape[0]):
        part = weights.dtype.type(0)
        for i in range(a.shape[1]):
            part += a[row, i] * b[row, i] * weights[i]
        total += part
    return total
