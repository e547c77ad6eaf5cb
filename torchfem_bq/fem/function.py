"""A finite element function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.codegen.pointwise import is_tracked
from torchfem_bq.fem.basis import Basis, basis_at
from torchfem_bq.fem.following import following
from torchfem_bq.fem.locate import Located, locate, search
from torchfem_bq.fem.quadrature import points_in
from torchfem_bq.fem.space import Space
from torchfem_bq.mesh.gradients import refusing

Places = Tensor | Sequence[float] | Sequence[Sequence[float]]

POINTS_AT_ONCE = 50_000
_ZOOMS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Function:
    """A scalar or vector function on a mesh. Call it with points to get its values there.

    One with a `support`, (cells,), exists only in those cells, and reads NaN elsewhere.
    """

    space: Space
    coefficients: Tensor
    support: Tensor | None = None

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

    def __call__(self, points: Places) -> Tensor:
        """The values at points (..., dim): (...) for a scalar, (..., dim) for a vector."""
        return self._read(points, self.at).squeeze(-1)

    def gradient(self, points: Places) -> Tensor:
        """The same for the gradient, with one more axis at the end."""
        slopes = self._read(points, partial(self.at, sloping=True))
        return slopes.unflatten(-1, (len(self.coefficients), -1)).squeeze(-2)

    def at(self, located: Located, sloping: bool = False) -> Tensor:
        """The values, (components, given points), as the mean over the cells on all ranks that hold each point.

        If `sloping`, each component has a row for its derivative along each axis instead.
        """
        basis = basis_at(self.space, located.points)
        values = basis.gradients(self.coefficients).flatten(0, 1) if sloping else basis.values(self.coefficients)
        counted = torch.ones_like(values[:1])
        if self.support is not None:
            counted = counted * self.support[located.points.cells]
        sums = self.space.mesh.communicator.sum(located.total(torch.cat([values * counted, counted])))
        return torch.where(sums[-1] > 0, sums[:-1] / sums[-1].clamp(min=1), torch.nan)

    def _read(self, points: Places, at: Callable[[Located], Tensor]) -> Tensor:
        try:
            x = torch.as_tensor(points, dtype=self.coefficients.dtype, device=self.coefficients.device)
            flat = x.reshape(-1, x.shape[-1])
        except (TypeError, ValueError, IndexError, RuntimeError):
            raise InputError(f"each point needs {self.space.mesh.dim} finite coordinates") from None
        mesh = self.space.mesh
        if is_tracked([x]) and not mesh.points.requires_grad:
            raise InputError("a field cannot be differentiated by the points that it is read at: detach them")
        values = torch.cat([at(following(locate, mesh, some)) for some in flat.split(POINTS_AT_ONCE)], 1)
        return values.T.reshape(*x.shape[:-1], len(values))

    def extremum(self) -> tuple[Tensor, Tensor]:
        """The value of a scalar field that is farthest from zero, and its position, which may lie between nodes."""
        if len(self.coefficients) != 1:
            raise InputError("only a scalar field has an extremum")
        space = self.space
        cell = self.space.mesh.reference
        cells = (space.dofs == self.values.abs().argmax()).any(0).nonzero()[:, 0]
        local = self.coefficients[0, space.dofs[:, cells]].detach().cpu().double().numpy()
        lattice = np.stack(np.meshgrid(*[np.linspace(-1, 1, 9)] * cell.dim), -1).reshape(-1, cell.dim)
        (normals, offsets) = cell.half_spaces
        best = np.full((len(cells), cell.dim), 0.5)
        for zoom in range(_ZOOMS):
            points = best[:, None] + lattice / 2 ** (zoom + 1)
            table = space.element.tabulate(points.reshape(-1, cell.dim))[0].reshape(*points.shape[:2], -1)
            inside = (points @ normals.T <= offsets + 1e-12).all(-1)
            sizes = np.where(inside, np.abs(np.einsum("cpn,nc->cp", table, local)), -1)
            best = points[np.arange(len(cells)), sizes.argmax(1)]
        winner = int(sizes.max(1).argmax())
        point = points_in(space.mesh, cells[winner, None], best[winner, None, None])
        position = point.x.detach().flatten() + refusing(space.mesh.points, "the position of an extremum has none")
        return Basis(space, point).values(self.coefficients).sum(), position

    def range_at(self, nodes: Tensor) -> Tensor:
        """A scalar's lowest and highest value at some nodes of all ranks, (2,). A rank may have none."""
        values = self.coefficients[0, nodes.flatten()]
        lowest = values.new_full((1,), -torch.inf)
        own = torch.stack([torch.cat([each, lowest]).max() for each in (-values, values)])
        minus_low, high = self.space.mesh.communicator.max(own)
        return torch.stack([-minus_low, high])

    def gathered(self, *, everywhere: bool = False) -> "Function | None":
        """The field on the global mesh, for the root rank or for all."""
        whole = self.space.index_map.gathered(self.coefficients, everywhere=everywhere)
        support = self.support
        if support is not None and (part := self.space.mesh.part):
            support = part.cells.gathered(support, everywhere=everywhere)
        return Function(self.space.global_space, whole, support) if whole.shape[1] else None

    def interpolated(self, space: Space) -> Tensor:
        """The coefficients in a space on any mesh. Nodes beyond this field take its nearest node's value."""
        if self._has_nodes_of(space):
            return space.from_nodes(self.coefficients[:, : space.nodal].to(space.points))
        pieces = []
        nodes = self.space.dofs[:, slice(None) if self.support is None or not self.support.any() else self.support]
        nodes = nodes[: len(self.space.element.nodes)].unique()
        tree = KDTree(self.points[nodes].detach().cpu().numpy())
        for x in space.sided_points.T.to(self.coefficients).split(POINTS_AT_ONCE):
            values = self.at(following(search, self.space.mesh, x))
            lost = values[0].isnan()
            nearest = self.space.mesh.indices(tree.query(x[lost].detach().cpu().numpy())[1])
            values[:, lost] = self.coefficients[:, nodes[nearest]]
            pieces.append(values)
        return space.from_nodes(torch.cat(pieces, 1).to(space.points))

    def _has_nodes_of(self, space: Space) -> bool:
        own = self.space
        if self.support is not None or own.mesh.part or space.mesh.part or own.points.device != space.points.device:
            return False
        if is_tracked([own.points, space.points]):  # The two may coincide, and yet move apart.
            return False
        return not own.broken and own.dofs.equal(space.dofs) and own.points.equal(space.points.to(own.points))
