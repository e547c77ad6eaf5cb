"""Jacobi's preconditioner, with a small block for the components at each node."""

from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.pointwise import pointwise


class BlockJacobi:
    """`inverses` is (components, components, dofs)."""

    def __init__(self, inverses: Tensor) -> None:
        self.inverses = inverses

    @classmethod
    def of(cls, blocks: Tensor, projectors: Tensor, dtype: torch.dtype) -> "BlockJacobi":
        """Invert each block on the range of its projector, which holds the node's unknown directions."""
        a = blocks.permute(2, 0, 1)
        p = projectors.permute(2, 0, 1)
        rest = torch.eye(len(blocks), dtype=a.dtype, device=a.device) - p
        size = a.abs().amax((1, 2), keepdim=True)
        inverses = p @ torch.linalg.inv_ex(p @ a @ p + rest * torch.where(size > 0, size, 1)).inverse @ p
        return cls(inverses.permute(1, 2, 0).contiguous().to(dtype))

    def __call__(self, residual: Tensor) -> Tensor:
        return _product(self.inverses[:, :, None], residual[:, None])[:, 0]


@pointwise
def _product(inverses: Any, residual: Any) -> Any:
    return (inverses * residual[None]).sum(1)
