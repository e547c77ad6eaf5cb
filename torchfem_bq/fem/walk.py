"""Moving points through a mesh from cell to cell, on its device.

All tensors have the points on their last axis.
"""

from typing import NamedTuple

import numpy as np
import torch
from basix.finite_element import FiniteElement
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchfem_bq.fem.quadrature import invert, matching
from torchfem_bq.fem.tables import line_nodes
from torchfem_bq.mesh.reference import ReferenceCell
from torchfem_bq.mesh.triangulation import Triangulation

_MOST_TURNS = 100  # of one walk. Only a point that is pushed into an acute corner takes them all.


class ShapeFunctions:
    """The basis of a Lagrange element, in closed form. On simplices its nodes must be equally spaced.

    Each function is a product of polynomials in the distances from the facets (Silvester 1969).
    """

    def __init__(self, cell: ReferenceCell, element: FiniteElement, like: Tensor) -> None:
        normals, offsets = cell.half_spaces
        levels = np.linspace(0, 1, element.degree + 1) if cell.simplex else line_nodes(element)
        distances = offsets - np.asarray(element.points) @ normals.T
        ranks = np.abs(distances[..., None] - levels).argmin(-1)
        scales = np.array([np.prod(level - levels[:rank]) for rank, level in enumerate(levels)])
        self._normals = like.new_tensor(normals)
        self._roots = like.new_tensor(offsets[:, None, None] - levels[:-1, None])
        self._factors = torch.as_tensor(ranks + len(levels) * np.arange(len(offsets)), device=like.device).T.flatten()
        self._scales = like.new_tensor(scales[ranks].prod(1, keepdims=True))

    def __call__(self, reference: Tensor) -> Tensor:
        """From (dim, points) to (functions, points)."""
        products = (self._roots - (self._normals @ reference)[:, None]).cumprod(1)
        factors = pad(products, (0, 0, 1, 0), value=1).flatten(0, 1).index_select(0, self._factors)
        return factors.unflatten(0, (len(self._normals), -1)).prod(0) / self._scales


class Positions(NamedTuple):
    """Points in their `cells`. `x` is measured from the cell's first vertex, and has the shape of `reference`."""

    cells: Tensor
    reference: Tensor
    x: Tensor
    inverse_jacobian: Tensor

    def select(self, index: Tensor) -> "Positions":
        return Positions(*(each.index_select(-1, index) for each in self))

    def assign(self, index: Tensor, other: "Positions") -> None:
        for own, new in zip(self, other):
            own.index_copy_(-1, index, new)


class Moved(NamedTuple):
    """Where a walk has ended, the part of the displacement that is `unused`, and which points `have_left` the mesh.

    The `distance` that they have gone is in cells.
    """

    positions: Positions
    unused: Tensor
    have_left: Tensor
    distance: Tensor


def twin_vertices(mesh: Triangulation) -> tuple[Tensor, Tensor, Tensor]:
    """Each side of each inner facet, its other side, and the numbers that its vertices have in the cell beyond."""
    here = torch.cat(mesh.inner)
    there = torch.cat(mesh.inner[::-1])
    matched = matching(*(mesh.points[mesh.facet_vertices(side)] for side in (here, there)))
    return here, there, mesh.indices(mesh.reference.facets)[mesh.split(there)[1]].gather(1, matched)


class Walk:
    """Moves points along straight lines, across periodic sides too. It computes in float64 where the device can."""

    def __init__(self, mesh: Triangulation) -> None:
        cell = mesh.reference
        points = mesh.points.detach()
        points = points if points.device.type == "mps" else points.double()
        self._is_simplex = cell.simplex
        self._normals, self._offsets = map(points.new_tensor, cell.half_spaces)
        self._vertices = points.new_tensor(cell.vertices)
        self._rounding = max(1e-12, 32 * torch.finfo(points.dtype).eps)
        self._tolerances = self._rounding * mesh.diameters.detach().to(points)

        # The Jacobian lies in the geometry's own element, so its values at the nodes describe it.
        element = cell.lagrange(mesh.order)
        self._shapes = ShapeFunctions(cell, element, points)
        self._origins = points[mesh.cells[:, 0]].T
        nodes = points[mesh.cells].permute(2, 1, 0) - self._origins[:, None]
        slopes = points.new_tensor(np.asarray(element.tabulate(1, cell.nodes(mesh.order)))[1:, :, :, 0])
        self._geometry = torch.cat([nodes, (slopes @ nodes[:, None]).flatten(0, 1)]).permute(2, 0, 1).contiguous()

        # A point on a facet is a mean of `dim` of its vertices, and the same mean of their twins in the next cell.
        spanning = cell.vertices[cell.facets][:, : mesh.dim]
        self._weights = points.new_tensor(np.linalg.pinv(np.insert(spanning, 0, 1, axis=2)))
        here, there, twins = twin_vertices(mesh)
        cells, local = mesh.split(here)
        beyond = mesh.split(there)[0]
        facets = mesh.indices(cell.facets)
        count = len(mesh.cells) * len(facets)
        self._neighbours = here.new_full((count,), -1).index_copy_(0, here, beyond)
        self._twins = here.new_zeros(count, mesh.dim).index_copy_(0, here, twins[:, : mesh.dim])
        shifts = nodes[:, twins[:, 0], beyond] - nodes[:, facets[local, 0], cells]
        self._shifts = points.new_zeros(mesh.dim, count).index_copy_(1, here, shifts)

    @property
    def dtype(self) -> torch.dtype:
        return self._geometry.dtype

    def positions(self, cells: Tensor, reference: Tensor) -> Positions:
        """Reference coordinates that lie outside of the cell are moved onto it."""
        reference = reference.clamp(0, 1)
        if self._is_simplex:
            reference = reference / reference.sum(0).clamp(min=1)
        dim = len(reference)
        geometry = (self._geometry.index_select(0, cells) @ self._shapes(reference).T[:, :, None])[:, :, 0]
        x, jacobian = geometry.T.contiguous().split([dim, dim * dim])
        return Positions(cells, reference, x, invert(jacobian.unflatten(0, (dim, dim)))[0])

    def coordinates(self, positions: Positions) -> Tensor:
        """(dim, points)."""
        return positions.x + self._origins[:, positions.cells]

    def __call__(self, start: Positions, displacement: Tensor, walls: Tensor) -> Moved:
        """`walls` has a flag for every facet. Points slide along those, and stop on the other outer facets."""
        moved = self._straight(start, displacement, walls)
        # A line may graze a curved wall, although its end lies in the open.
        grazing = (moved.unused.any(0) & ~moved.have_left).nonzero()[:, 0]
        if len(grazing):
            further = self._straight(moved.positions.select(grazing), moved.unused[:, grazing], walls)
            moved.positions.assign(grazing, further.positions)
            moved.unused[:, grazing] = further.unused
            moved.have_left[grazing] = further.have_left
        return moved

    def _straight(self, start: Positions, displacement: Tensor, walls: Tensor) -> Moved:
        """Newton's method for the reference coordinates. A step that would leave the cell ends on its facet."""
        found = Positions(*map(torch.empty_like, start))
        unused = torch.zeros_like(displacement)
        have_left = torch.zeros_like(start.cells, dtype=torch.bool)
        distance = torch.zeros_like(displacement[0])
        active = torch.arange(len(have_left), device=have_left.device)
        now = start
        target = start.x + displacement
        for _ in range(_MOST_TURNS):
            step = (now.inverse_jacobian * (target - now.x)).sum(1)
            # With this margin, a point that moves along a facet is not passed to and fro by rounding errors.
            gaps = (self._offsets + self._rounding)[:, None] - self._normals @ now.reference
            share, local = (gaps / (self._normals @ step).clamp(min=self._rounding / 2)).min(0)
            step *= share.clamp(max=1)
            distance.index_add_(0, active, step.abs().amax(0))
            reference = now.reference + step
            cells = now.cells
            blocked = hits = (share < 1).nonzero()[:, 0]
            if len(hits):
                facets = cells * len(self._normals) + local
                is_blocked = walls[facets[hits]] | (self._neighbours[facets[hits]] < 0)
                blocked = hits[is_blocked]
                crossing = hits[~is_blocked]
                crossed = facets[crossing]
                cells = cells.index_copy(0, crossing, self._neighbours[crossed])
                reference.index_copy_(1, crossing, self._beyond(crossed, reference[:, crossing]))
                target.index_add_(1, crossing, self._shifts[:, crossed])
            now = self.positions(cells, reference)
            if len(blocked):
                rest = (target - now.x)[:, blocked]
                normal = (now.inverse_jacobian[..., blocked] * self._normals[local[blocked]].T[:, None]).sum(0)
                normal = normalize(normal, dim=0, eps=0)
                outward = (rest * normal).sum(0).clamp(min=0)
                leaves = (outward > 0) & ~walls[facets[blocked]]
                removed = torch.where(leaves, rest, outward * normal)
                target[:, blocked] -= removed
                unused[:, active[blocked]] += removed
                have_left[active[blocked]] = leaves
            found.assign(active, now)
            going = ((target - now.x).abs().amax(0) > self._tolerances[cells]).nonzero()[:, 0]
            if not len(going):
                break
            if len(going) < len(active):
                active = active[going]
                now = now.select(going)
                target = target[:, going]
        return Moved(found, unused, have_left, distance)

    def _beyond(self, facets: Tensor, reference: Tensor) -> Tensor:
        """The reference coordinates that points on some facets have in the cells beyond them."""
        weights = pad(reference.T, (1, 0), value=1)[:, None] @ self._weights[facets % len(self._normals)]
        return (weights @ self._vertices[self._twins[facets]])[:, 0].T
