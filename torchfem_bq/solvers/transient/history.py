"""Backward differences whose sums over the levels take one pass each."""

from dataclasses import dataclass

from torch import Tensor

from timestepping.history import Bdf
from torchfem_bq.codegen.pointwise import weighted_sum


@dataclass(frozen=True)
class FusedBdf(Bdf):
    def _combined(self, weights: list[float], name: str) -> Tensor:
        return weighted_sum(tuple(weights), tuple(level.evolving[name] for level in self.levels))
