"""Backward differences whose sums over the levels take one pass each."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from timestepping import Bdf
from torchfem_bq.codegen.pointwise import pointwise


@pointwise
def weighted_sum(weights: Any, values: Any) -> Any:
    return sum(weight * value for weight, value in zip(weights, values))


@dataclass(frozen=True)
class FusedBdf(Bdf):
    def _combined(self, weights: list[float], name: str) -> Tensor:
        return weighted_sum(tuple(weights), tuple(level.evolving[name] for level in self.levels))
