"""Additive Schwarz on cells: each cell solves the assembled system restricted to its own coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfem_bq.linalg.scatter import Scatter

_ENTRIES_AT_ONCE = 2**21  # A GPU wants few launches. On the CPU these set a rank's peak memory.
_ENTRIES_ON_CPU = 2**19
_SHIFT = 1e-5  # of the unit diagonal, so that Cholesky's method cannot break down in float32
# A node's share in each of its m cells is weighted by m^-0.35 on both sides. A partition of unity would have 0.5,
# which took about a tenth more iterations on the cylinder.
_OVERLAP_POWER = -0.35


@dataclass(frozen=True, eq=False)
class CellSystems:
    """A symmetric positive definite matrix with small blocks, seen from its cells.

    `values` is (entries, components, components); `positions`, (nodes, nodes, cells), finds each cell's entries in
    it. `dofs` is (nodes, cells). `projectors`, (dofs, components, components), keep each node's unknown directions.
    `overlaps`, (dofs,), counts the cells at each node.
    """

    values: Tensor
    positions: Tensor
    dofs: Tensor
    projectors: Tensor
    diagonal: Tensor
    overlaps: Tensor

    @property
    def size(self) -> int:
        return len(self.dofs) * self.values.shape[1]

    def weights(self) -> Tensor:
        """What to multiply with before and after the cells' solves, (components, dofs)."""
        return (
            self.diagonal.rsqrt()
            * self.overlaps**_OVERLAP_POWER
            * (self.projectors.diagonal(dim1=1, dim2=2).T != 0).contiguous()
        )

    def inverse_factors(self, multiple: int = 1) -> Iterator[Tensor]:
        """Lower triangles F, (some cells, size, size), with F^T F the inverse of a cell's matrix at unit diagonal.

        Rows run over nodes, then components. All but the last yield hold a `multiple` of cells.
        """
        entries = _ENTRIES_ON_CPU if self.values.is_cpu else _ENTRIES_AT_ONCE
        count = max(entries // self.size**2 // multiple, 1) * multiple
        unit = torch.eye(self.size, dtype=self.values.dtype, device=self.values.device)
        oblique = bool(self.projectors.triu(1).any())
        for dofs, positions in zip(self.dofs.T.split(count), self.positions.permute(2, 0, 1).split(count)):
            blocks = self.values.index_select(0, positions.flatten()).unflatten(0, positions.shape)
            projectors = self.projectors[dofs]
            scale = self.diagonal.T[dofs]
            if oblique:
                blocks = projectors[:, :, None] @ blocks @ projectors[:, None]
                held = torch.eye(scale.shape[2], dtype=scale.dtype, device=scale.device) - projectors
                blocks.diagonal(dim1=1, dim2=2).add_((held * scale.mean(2)[..., None, None]).movedim(1, -1))
            # A cell that spans a whole period has a node twice; it keeps the first.
            first = ~(dofs[:, :, None] == dofs[:, None]).tril(-1).any(2)
            kept = ((projectors.diagonal(dim1=2, dim2=3) != 0) & first[..., None]).flatten(1).to(scale.dtype)
            scale = scale.flatten(1).rsqrt() * kept
            matrices = blocks.transpose(2, 3).reshape(-1, self.size, self.size) * scale[:, :, None]
            matrices.mul_(scale[:, None]).diagonal(dim1=1, dim2=2).add_(1 - kept + _SHIFT)
            factors = torch.linalg.cholesky_ex(matrices).L
            yield torch.linalg.solve_triangular(factors, unit, upper=False).mul_(kept[:, :, None])


class Schwarz:
    """The preconditioner as one batched matrix product, for any device."""

    def __init__(self, systems: CellSystems) -> None:
        self._weights = systems.weights()
        components, size = self._weights.shape
        offsets = size * torch.arange(components, device=systems.dofs.device)
        self._index = (systems.dofs.T[:, :, None] + offsets).flatten(1)
        self._scatter = Scatter(self._index, components * size)
        self._inverses = systems.values.new_empty(len(self._index), systems.size, systems.size)
        done = 0
        for factors in systems.inverse_factors():
            torch.bmm(factors.mT, factors, out=self._inverses[done : done + len(factors)])
            done += len(factors)

    def __call__(self, residual: Tensor) -> Tensor:
        local = (residual * self._weights).flatten().to(self._inverses.dtype)[self._index]
        total = self._scatter(torch.bmm(local[:, None], self._inverses)[:, 0]).view_as(residual)
        return (total * self._weights).to(residual.dtype)
