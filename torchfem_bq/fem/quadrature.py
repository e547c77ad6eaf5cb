"""Points in the cells of a mesh, with the geometry there: rules on cells, rules on facets, scattered points."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import basix
import numpy as np
import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.codegen.formula import Largest
from torchfem_bq.codegen.pointwise import pointwise, where_above
from torchfem_bq.fem.element import Element
from torchfem_bq.fem.tables import dense, economical
from torchfem_bq.mesh import gradients
from torchfem_bq.mesh.reference import Array
from torchfem_bq.mesh.triangulation import Triangulation


@dataclass(frozen=True, eq=False)
class Points:
    """The same number of points in each of some cells.

    `cells` is None for all cells, which then share their `reference` points, (points, dim). Otherwise a cell may
    occur many times, and `reference` is (cells, points, dim). `x` is (dim, points, cells). `inverse_jacobian` is
    (reference axis, dim, points, cells) and `determinant` is (points, cells), with one point if all cells are affine.

    A `group` above 1 makes that many cells in a row count as one macro cell, with their points one after the other.
    A `shift`, (dim, points, cells), is zero, and has the gradient of the `reference` points. See `fem.following`.
    """

    mesh: Triangulation
    cells: Tensor | None
    reference: Array
    x: Tensor
    inverse_jacobian: Tensor
    determinant: Tensor
    group: int = field(default=1, kw_only=True)
    shift: Tensor | None = field(default=None, kw_only=True)
    cache: dict[Any, Any] = field(default_factory=dict, kw_only=True, repr=False)  # what others derive from the points

    @property
    def data_cache(self) -> dict[Any, Any]:
        """For the values of data here. Those found without gradients must not stand in for those that need them."""
        if self.x.requires_grad and not torch.is_grad_enabled():
            return self.cache.setdefault("without gradients", {})
        return self.cache


@dataclass(frozen=True, eq=False)
class Quadrature(Points):
    """Points with `weights`, (points, cells), that sum to the measure of each cell or facet, of some `degree`.

    A rule with a `support`, (cells,), is one on those cells alone: in the others, its weights are zero.
    """

    degree: int
    reference_weights: Array
    weights: Tensor
    support: Tensor | None = field(default=None, kw_only=True)

    def restricted(self, support: Tensor) -> "Quadrature":
        return replace(self, weights=self.weights * support, support=support, cache={})

    def largest(self, values: Tensor) -> Tensor:
        """The largest of values at the points, on any rank."""
        return self.mesh.communicator.max(_largest(values, self._counted))[0]

    @cached_property
    def _counted(self) -> Tensor | float:
        return 1.0 if self.support is None else self.support.to(self.weights.dtype)

    def integrate(self, values: Tensor) -> Tensor:
        return self.mesh.communicator.sum((values * self.weights).sum((-2, -1)))

    def mean(self, values: Tensor) -> Tensor:
        return self.integrate(values) / self.measure

    @cached_property
    def measure(self) -> Tensor:
        """Never quite zero, so that a mean over nothing is 0."""
        with gradients.tracking(self.weights):
            return self.mesh.communicator.sum(self.weights.sum()).clamp(min=torch.finfo(self.weights.dtype).tiny)

    @cached_property
    def extents(self) -> list[float]:
        """The sides of the box with the same second moments, the least first. They stay as the mesh is turned."""
        return self._sides().tolist()

    def width(self) -> Tensor | float:
        """The least of the `extents`, with its gradient by the mesh's points."""
        return -gradients.largest(-self._sides(), 0).to(self.x) if self.x.requires_grad else self.extents[0]

    def _sides(self) -> Tensor:
        offsets = self.x - self.mean(self.x)[:, None, None]
        shares = self.weights / self.measure
        moments = self.mesh.communicator.sum((offsets * shares).flatten(1) @ offsets.flatten(1).T)
        return (12 * torch.linalg.eigvalsh(moments.cpu().double()).clamp(min=0)).sqrt()


@dataclass(frozen=True, eq=False)
class FacetQuadrature(Quadrature):
    """A rule on facets, whose `normal`, (dim, points, facets), has length 1 and points out of the cell."""

    facets: Tensor
    normal: Tensor


def arrange(table: Array, mesh: Triangulation, reference: Array) -> Tensor:
    """A table (kinds, all points, n) as a matrix, or one for each cell, whose rows run over kinds and points."""
    if reference.ndim == 2:
        return mesh.tensor(table.reshape(len(table) * table.shape[1], table.shape[2]))
    cells, points = reference.shape[:2]
    table = table.reshape(len(table), cells, points, table.shape[-1]).transpose(0, 2, 3, 1)
    return mesh.tensor(table).flatten(0, 1)


def shifted_table(at_nodes: Array, host: Element, mesh: Triangulation, reference: Array, shift: Tensor) -> Tensor:
    """The change of a table, (kinds, points, functions, cells), as its `reference` points move by a `shift`.

    Its polynomials lie in the `host` element, and are given `at_nodes` of that, (kinds, nodes, functions).
    """
    slopes = host.tabulate(reference.reshape(-1, mesh.dim))[1:].reshape(mesh.dim, *reference.shape[:2], -1)
    weights = torch.einsum("acpm,apc->cpm", mesh.tensor(slopes), shift)
    return torch.einsum("cpm,kmn->kpnc", weights, mesh.tensor(at_nodes))


def points_in(mesh: Triangulation, cells: Tensor | None, reference: Array) -> Points:
    """The geometry at reference points."""
    x, jacobian = mapping(mesh, cells, reference)
    jacobian = _without_rounding(jacobian)
    inverse, determinant = invert(jacobian)
    tangled = ~(determinant * determinant[:1].sign() > 0).all(0)
    with mesh.communicator.shared_errors():
        if tangled.any():
            near = [round(value, 6) for value in x[:, :, tangled][:, :, 0].mean(1).tolist()]
            advice = ". Gmsh mends curved cells with Mesh.HighOrderOptimize = 1, or with a finer mesh" * (
                mesh.order > 1
            )
            raise InputError(f"the mesh has {int(tangled.sum())} tangled or flat cells, the first near {near}{advice}")
    return Points(mesh, cells, reference, x, inverse, determinant.abs())


def _without_rounding(jacobian: Tensor) -> Tensor:
    """With one point if all cells are affine, and with exact zeros where no cell has an entry, as in a box."""
    if jacobian.requires_grad:  # Its derivative need have neither.
        return _without_rounding(jacobian.detach()) + gradients.variation(jacobian)
    sizes = jacobian.abs().amax((1, 2), keepdim=True)
    noise = 8 * torch.finfo(jacobian.dtype).eps * sizes
    if ((jacobian - jacobian[:, :, :1]).abs() <= noise + 1e3 * torch.finfo(torch.float64).eps * sizes.amax(0)).all():
        jacobian = jacobian[:, :, :1]
    return jacobian * (jacobian.abs() > noise).flatten(2).any(2)[:, :, None, None]


def mapping(mesh: Triangulation, cells: Tensor | None, reference: Array) -> tuple[Tensor, Tensor]:
    """Positions, and Jacobians (dim, reference axis, points, cells), at reference points."""
    nodes = mesh.points[mesh.cells if cells is None else mesh.cells[cells]].permute(2, 1, 0).contiguous()
    element = mesh.reference.lagrange(mesh.order)
    # Measured from the first vertex, a cell far from the origin loses no digits of its Jacobian.
    relative = nodes - nodes[:, :1]
    if tables := economical(element, mesh, reference, once=True):
        return tables[0] @ relative + nodes[:, :1], (tables[1] @ relative).unflatten(1, (mesh.dim, -1))
    table = np.asarray(element.tabulate(1, np.ascontiguousarray(reference.reshape(-1, mesh.dim))))[..., 0]
    both = (dense(arrange(table, mesh, reference)) @ relative).unflatten(1, (1 + mesh.dim, -1))
    return both[:, 0] + nodes[:, :1], both[:, 1:]


def invert(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses and determinants of (dim, dim, ...), by cofactors."""
    if len(matrix) == 2:
        adjugate = torch.stack([matrix[1, 1], -matrix[0, 1], -matrix[1, 0], matrix[0, 0]]).unflatten(0, (2, 2))
    else:
        adjugate = torch.stack([torch.cross(matrix[:, i - 2], matrix[:, i - 1], dim=0) for i in range(3)])
    determinant = (adjugate[0] * matrix[:, 0]).sum(0)
    return adjugate / determinant, determinant


def reference_rule(kind: basix.CellType, degree: int) -> tuple[Array, Array]:
    """A rule with positive weights. On quadrilaterals and hexahedra it is Gauss's, with the last axis fastest."""
    simplex = kind in (basix.CellType.triangle, basix.CellType.tetrahedron) and degree <= 15
    family = basix.QuadratureType.xiao_gimbutas if simplex else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(kind, degree, rule=family)
    return np.asarray(points), np.asarray(weights)


def cell_quadrature(mesh: Triangulation, degree: int) -> Quadrature:
    reference, weights = reference_rule(mesh.reference.kind, degree)
    points = points_in(mesh, None, reference)
    given: dict[str, Any] = vars(points) | {"weights": mesh.tensor(weights)[:, None] * points.determinant}
    if not points.x.is_cpu:  # A GPU's kernels have a cell's points side by side.
        given |= {name: each.mT.contiguous().mT for name, each in given.items() if isinstance(each, Tensor)}
    return Quadrature(**given, degree=degree, reference_weights=weights)


def macro_quadrature(rule: Quadrature) -> Quadrature:
    """A rule on the cells of a nested mesh, as one on the cells that they were cut from."""
    group = 2**rule.mesh.dim
    shape = rule.weights.shape
    tensors = {
        name: grouped(value.expand(*value.shape[:-2], *shape), group)
        for name, value in vars(rule).items()
        if isinstance(value, Tensor) and value.ndim
    }
    return replace(rule, **tensors, group=group, cache={})  # type: ignore[arg-type]


def grouped(values: Tensor, group: int) -> Tensor:
    """From (..., n, cells) to (..., group * n, macro cells)."""
    return values.unflatten(-1, (-1, group)).movedim(-1, -3).flatten(-3, -2).contiguous()


def facet_quadrature(
    mesh: Triangulation, facets: Tensor, degree: int, corners: Tensor | None = None
) -> FacetQuadrature:
    """`corners`, (facets, vertices), reorders each facet's vertices, and so its points."""
    cell = mesh.reference
    on_facet, weights = reference_rule(basix.cell.subentity_types(cell.kind)[-2][0], degree)
    cells, local = mesh.split(facets)
    vertices = cell.vertices[cell.facets][local.cpu().numpy()]
    if corners is not None:
        vertices = np.take_along_axis(vertices, corners.cpu().numpy()[:, :, None], 1)
    points = points_in(mesh, cells, vertices[:, :1] + on_facet @ (vertices[:, 1 : cell.dim] - vertices[:, :1]))
    normal, stretch = facet_normals(points, local)
    scaled = mesh.tensor(weights)[:, None] * stretch
    return FacetQuadrature(
        **vars(points), degree=degree, reference_weights=weights, weights=scaled, facets=facets, normal=normal
    )


def interior_quadrature(
    mesh: Triangulation, degree: int, among: Tensor | None = None
) -> tuple[FacetQuadrature, FacetQuadrature]:
    """A rule on every facet between two cells, once from each side, and the same points seen from the other side.

    With `among`, it is only on those facets that have a side there.
    """
    first, second = mesh.inner
    if among is not None:
        chosen = torch.isin(first, among) | torch.isin(second, among)
        first, second = first[chosen], second[chosen]
    matched = matching(*(mesh.points[mesh.facet_vertices(facets)] for facets in (first, second)))
    same = torch.arange(matched.shape[1], device=matched.device).expand_as(matched)
    return (
        facet_quadrature(mesh, torch.cat([first, second]), degree, torch.cat([same, matched])),
        facet_quadrature(mesh, torch.cat([second, first]), degree, torch.cat([matched, same])),
    )


def matching(first: Tensor, second: Tensor) -> Tensor:
    """For sets of points (sets, points, dim) that are translates: where each of `first` is among `second`."""
    first, second = (points - points.mean(1, keepdim=True) for points in (first, second))
    return (first[:, :, None] - second[:, None]).square().sum(-1).argmin(2)


def facet_normals(points: Points, local: Tensor) -> tuple[Tensor, Tensor]:
    """Unit normals at points on the `local` facets of their cells, and area per unit of reference area there."""
    # Nanson's formula. A reference normal's length is its facet's area over that of the facet's own reference cell.
    mesh = points.mesh
    area = (points.inverse_jacobian * mesh.tensor(mesh.reference.half_spaces[0])[local].T[:, None, None]).sum(0)
    length = area.norm(dim=0)
    return (area / length).expand_as(points.x), points.determinant * length


@pointwise
def _largest(values: Any, counted: Any) -> Any:
    return Largest(where_above(counted, 0, values, -math.inf))
