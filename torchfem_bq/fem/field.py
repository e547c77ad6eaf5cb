"""A finite element function."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchfem_bq.exceptions import InputError
from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.locate import locate, search
from torchfem_bq.fem.space import Space

_POINTS_AT_ONCE = 50_000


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

    def interpolated(self, space: Space) -> Tensor:
        """The coefficients in a space on any mesh. Nodes beyond this field's mesh take its nearest node's value.

        Not public.
        """
        pieces, tree = [], KDTree(self.points.cpu().numpy())
        for x in space.points.T.to(self.coefficients).split(_POINTS_AT_ONCE):
            points, found = search(self.space.mesh, x)
            values = Basis(self.space, points).values(self.coefficients)[:, 0]
            values[:, ~found] = self.coefficients[:, self.space.mesh.indices(tree.query(x[~found].cpu().numpy())[1])]
            pieces.append(values)
        return space.from_nodes(torch.cat(pieces, 1).to(space.points))
