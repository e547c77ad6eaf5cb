"""Jacobi's preconditioner, with a small block for the components at each node."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchfem_bq.codegen.pointwise import pointwise
from torchfem_bq.linalg.krylov import Map


class _BlockJacobi(NamedTuple):
    inverses: Tensor

    def __call__(self, residual: Tensor) -> Tensor:
        return _product(self.inverses, residual[:, None])[:, 0]


def block_jacobi(blocks: Tensor, projectors: Tensor, dtype: torch.dtype) -> Map:
    """Invert each block on the range of its projector, which holds the node's unknown directions.

    Both are (components, components, dofs).
    """
    a = blocks.permute(2, 0, 1)
    p = projectors.permute(2, 0, 1)
    rest = torch.eye(len(blocks), dtype=a.dtype, device=a.device) - p
    size = a.abs().amax((1, 2), keepdim=True)
    regular = p @ a @ p + rest * torch.where(size > 0, size, 1)
    inverses = p @ torch.linalg.inv_ex(regular).inverse @ p
    return cast(Map, _BlockJacobi(inverses.permute(1, 2, 0).contiguous().to(dtype)[:, :, None]))


@pointwise
def _product(inverses: Any, residual: Any) -> Any:
    return (inverses * residual[None]).sum(1)
