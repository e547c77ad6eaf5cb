"""Sparse maps that a pointwise kernel on a GPU applies while it reads its operands."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchfem_bq.codegen.trust import FUSING


@dataclass(frozen=True, eq=False)
class SparseMap:
    """A matrix by rows, with int32 `starts` and `columns`, for each row of a tensor. Without `weights`, all are 1."""

    starts: Tensor
    columns: Tensor
    weights: Tensor | None
    in_torch: Callable[[Tensor], Tensor]

    def __call__(self, source: Tensor) -> "Tensor | Mapped":
        """The product, as an argument for a pointwise function."""
        return Mapped(self, source) if FUSING.get() and not source.is_cpu else self.in_torch(source)


class Mapped(NamedTuple):
    """A product that has not been worked out yet."""

    matrix: SparseMap
    source: Tensor
