"""A field's coefficients as a function of the unknowns of an assembled system."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchfem_bq.fem.constraints import Constraints
from torchfem_bq.fem.quadrature import invert
from torchfem_bq.fem.space import Space
from torchfem_bq.mesh.gradients import variation


@dataclass(frozen=True, eq=False)
class Unknowns:
    """coefficients = fixed + frames @ y[index], at each node.

    `index`, (components, dofs), numbers the unknowns from 0 to `count`, and is -1 where there is none. Several
    entries may share an unknown. The columns of `frames`, (components, components, dofs), are their directions, and
    None stands for the axes.
    """

    space: Space
    index: Tensor
    fixed: Tensor
    frames: Tensor | None = None

    @classmethod
    def free(cls, space: Space, components: int = 1) -> "Unknowns":
        fixed = space.points.new_zeros(components, space.size)
        return cls.constrained(space, Constraints(torch.ones_like(fixed)), fixed)

    @classmethod
    def constrained(cls, space: Space, constraints: Constraints, fixed: Tensor) -> "Unknowns":
        free = constraints.free != 0
        frames = None
        if constraints.oblique is not None and constraints.projectors is not None:
            projectors = constraints.projectors.permute(2, 0, 1)
            kept, directions = torch.linalg.eigh(projectors.detach())
            if projectors.requires_grad:  # Equal eigenvalues leave eigh without a derivative.
                directions = directions + variation(projectors) @ directions
            frames = torch.diag_embed(torch.ones_like(fixed.T)).permute(1, 2, 0).contiguous()
            frames[:, :, constraints.oblique] = directions.permute(1, 2, 0)
            free[:, constraints.oblique] = kept.T > 0.5
        return cls(space, torch.where(free, free.flatten().cumsum(0).view_as(free) - 1, -1), fixed, frames)

    @cached_property
    def count(self) -> int:
        return int(self.index.max()) + 1

    def expand(self, y: Tensor) -> Tensor:
        """The coefficients, without the fixed part."""
        parts = torch.cat([y, y.new_zeros(1)])[self.index]
        return parts if self.frames is None else (self.frames * parts).sum(1)

    def restrict(self, integrals: Tensor) -> Tensor:
        """The transpose of `expand`."""
        parts = integrals if self.frames is None else (self.frames * integrals[:, None]).sum(0)
        return parts.new_zeros(self.count + 1).index_add(0, self.index.flatten() + 1, parts.flatten())[1:]

    def fit(self, coefficients: Tensor) -> Tensor:
        """Unknowns that give these coefficients, if any do."""
        parts = coefficients if self.frames is None else (invert(self.frames)[0] * coefficients).sum(1)
        y = parts.new_zeros(self.count + 1)
        return y.scatter_reduce(0, self.index.flatten() + 1, parts.flatten(), "mean", include_self=False)[1:]
