"""Summing values into the places that an index names: the one scatter behind all assembly on tensors."""

from collections.abc import Callable
from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import notice


@cache
def segment_sum(device: torch.device) -> Callable[..., Tensor] | None:
    """torch-scatter's `segment_csr`, if it is installed and works on this device. It uses no atomics."""
    if find_spec("torch_scatter") is None:
        return None
    try:
        from torch_scatter import segment_csr

        if segment_csr(torch.ones(1, 3, device=device), torch.tensor([[0, 1, 3]], device=device)).tolist() != [[1, 2]]:
            raise RuntimeError("its sums are wrong")
    except Exception as error:  # A build for another torch or another device fails in many ways.
        cause = str(error).partition("\n")[0]
        notice(f"torch-scatter does not work on {device}, so torch's own scatter is used ({cause})")
        return None
    return segment_csr


def segments(index: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """`order` and `starts`: the entries of `index` equal to i are `order[starts[i]:starts[i + 1]]`."""
    ordered, order = index.sort(stable=True)
    return order, torch.searchsorted(ordered, torch.arange(size + 1, device=index.device))


class Scatter:
    """Sums values, (..., *index.shape), into (..., size). `complete` then adds what other ranks have."""

    def __init__(self, index: Tensor, size: int, complete: Callable[[Tensor], Tensor] = lambda total: total) -> None:
        self.complete = complete
        self._index = index.flatten()
        self._axes = index.ndim
        self._size = size
        self._segment_sum = segment_sum(index.device)
        if self._segment_sum:
            self._order, self._starts = segments(self._index, size)

    def __call__(self, values: Tensor) -> Tensor:
        return self.complete(self.share(values))

    def share(self, values: Tensor) -> Tensor:
        shape = values.shape[: values.ndim - self._axes]
        rows = values.reshape(shape.numel(), len(self._index))
        if self._segment_sum:
            total = self._segment_sum(rows.index_select(1, self._order), self._starts[None])
        else:
            total = rows.new_zeros(len(rows), self._size).scatter_add_(1, self._index.expand_as(rows), rows)
        return total.view(*shape, self._size)
