"""A finite element function."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError
from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.locate import locate
from torchfem_bq.fem.space import Space


@dataclass(frozen=True, eq=False, repr=False)
class Field:
    """A scalar or vector function on a mesh. Call it with points to get its values there."""

    space: Space
    coefficients: Tensor

    def __repr__(self) -> str:
        return f"Field({len(self.coefficients)} x {self.space.size} coefficients, degree {self.space.element.degree})"

    @property
    def points(self) -> Tensor:
        """The nodes, (nodes, dim)."""
        return self.space.points.T

    @property
    def values(self) -> Tensor:
        """The values at the nodes: (nodes,) for a scalar, (nodes, dim) for a vector."""
        return self.coefficients[:, : self.space.nodal].T.squeeze(1)

    def __call__(self, points: Tensor | Sequence[float] | Sequence[Sequence[float]]) -> Tensor:
        """The values at points (..., dim): (...) for a scalar, (..., dim) for a vector."""
        try:
            x = torch.as_tensor(points, dtype=self.coefficients.dtype, device=self.coefficients.device)
            flat = x.reshape(-1, x.shape[-1])
        except (TypeError, ValueError, IndexError, RuntimeError):
            raise InputError(f"each point needs {self.space.mesh.dim} finite coordinates") from None
        values = Basis(self.space, locate(self.space.mesh, flat)).values(self.coefficients)
        return values[:, 0].T.reshape(*x.shape[:-1], -1).squeeze(-1)
