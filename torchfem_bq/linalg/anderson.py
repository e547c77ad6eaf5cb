"""Anderson's acceleration of a fixed-point iteration (Walker and Ni 2011)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchfem_bq.replay.functions import interrupting
from torchfem_bq.replay.trees import record

Defect = TypeVar("Defect")


@record
@dataclass(eq=False)
class Anderson(Generic[Defect]):
    """Combines the last `depth` images of a map so that their combined defect is least. Autograd can follow it.

    A defect stands for the gap between an image and its argument.
    """

    depth: int
    _images: list[Mapping[str, Tensor]] = field(default_factory=list)
    _defects: list[Defect] = field(default_factory=list)
    _gram: Tensor | None = None

    def __len__(self) -> int:
        return len(self._images)

    def mixed(
        self, image: Mapping[str, Tensor], defect: Defect, products: Callable[[Sequence[Defect], Defect], Tensor]
    ) -> dict[str, Tensor]:
        """Record an `image`, by its parts, with its `defect`, and return the map's next argument.

        `products` gives the inner products of several defects with one. It must be the same in every call.
        """
        self._images = [*self._images, image][-self.depth :]
        self._defects = [*self._defects, defect][-self.depth :]
        row = products(self._defects, defect)
        if self._gram is None or len(row) == 1:
            self._gram = row[None]
        else:
            older = self._gram[1 - len(row) :, 1 - len(row) :]
            self._gram = torch.cat([torch.cat([older, row[:-1, None]], 1), row[None]])
        weights = _least(self._gram) if len(row) > 1 else torch.ones_like(row)
        return {name: _combination(weights, [each[name] for each in self._images]) for name in image}


def _combination(weights: Tensor, values: Sequence[Tensor]) -> Tensor:
    first, *others = (weight * each for weight, each in zip(weights, values))
    return sum(others, first)


@interrupting
def _least(gram: Tensor) -> Tensor:
    """The weights of sum 1 that make the quadratic form least."""
    numbers = torch.finfo(gram.dtype)
    scale = (gram.diagonal().detach().abs() + numbers.tiny**0.5).rsqrt()
    scale = scale / scale.max()
    scaled = scale[:, None] * gram * scale
    size = scaled.diagonal().detach().max() + numbers.tiny**0.5
    damping = 1e3 * numbers.eps * torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    weights = scale * torch.linalg.solve_ex(scaled / size + damping, scale).result
    return weights / weights.sum()
