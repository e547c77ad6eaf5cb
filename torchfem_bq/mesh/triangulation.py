"""The mesh, and the operations that make one mesh from another."""

import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, ClassVar, Concatenate, ParamSpec

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchfem_bq.base.devices import usable_device
from torchfem_bq.base.exceptions import InputError, integer, positive, unknown
from torchfem_bq.base.memory import require
from torchfem_bq.codegen.pointwise import is_tracked
from torchfem_bq.expressions.coefficient import AXES, Coefficient, ScalarLike, VectorLike
from torchfem_bq.mesh.gradients import kept, largest, reusable, tracking, without_graphs
from torchfem_bq.mesh.reference import Array, Indices, ReferenceCell, reference_cell
from torchfem_bq.mesh.refinement import DIAGONALS, subdivision
from torchfem_bq.mesh.topology import at_nodes, inner_facets, number_nodes, outer_facets
from torchfem_bq.parallel.communicator import SERIAL, Communicator
from torchfem_bq.parallel.index_map import IndexMap

MAX_ORDER = 10
FARTHEST = 1e30  # of a coordinate, so that its powers in the integrals stay finite
BYTES_PER_CELL = 500  # at least, while a mesh is being made
_ON_AXIS = 1e-6  # of a section's width: what rounding, or a drawing's export, may leave of a radius of 0
_EDGE_SLACK = 0.01  # of a cell's size, by which the edge of a region may miss its facets

P = ParamSpec("P")


def keeps_graph(
    change: Callable[Concatenate["Triangulation", P], "Triangulation"],
) -> Callable[Concatenate["Triangulation", P], "Triangulation"]:
    """For an operation that computes new points from a mesh's, so that `backward()` can pass it many times."""

    @wraps(change)
    def changed(mesh: "Triangulation", /, *arguments: P.args, **options: P.kwargs) -> "Triangulation":
        if not is_tracked([mesh.points]):
            return change(mesh, *arguments, **options)
        stand_in = mesh.points.detach().requires_grad_()
        new = change(replace(mesh, points=stand_in), *arguments, **options)
        return replace(new, points=kept(new.points, [stand_in], [mesh.points]))

    return changed


@dataclass(eq=False)
class Part:
    """Where a rank's mesh lies in the `global_mesh`, which is on the CPU, and is needed only to set up and to write."""

    global_mesh: "Triangulation | None"
    cells: IndexMap
    facets_per_cell: int
    outer: Tensor
    axis: Tensor

    def local(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """This rank's numbers for some cells of the whole mesh, and which of them it has at all."""
        ids = self.cells.ids
        cells = cells.to(ids.device)
        places = torch.searchsorted(ids, cells).clamp(max=len(ids) - 1)
        return places, ids[places] == cells

    def facets(self, facets: Tensor) -> Tensor:
        """This rank's among some facets of the whole mesh."""
        cells, here = self.local(facets // self.facets_per_cell)
        return (cells * self.facets_per_cell + facets.to(cells.device) % self.facets_per_cell)[here]


@dataclass(frozen=True, eq=False, repr=False)
class Triangulation:
    """Cells of one type, straight or curved. Everything built on a mesh takes its device and dtype.

    `points` is (points, dim). `cells` is (cells, nodes): the equally spaced Lagrange nodes of each cell in Basix's
    order, vertices first. `boundaries` maps names to facets, each `cell * facets per cell + local facet`.
    `periodic` pairs sets of facets of which one is a translated copy of the other. `aliases` gives the names
    of the boundaries that a file also numbers. If `nested`, every 2^dim cells in a row were cut from one.
    `regions` maps names to cells, and `region_aliases` is for them what `aliases` is for boundaries.
    A mesh with a `part` has the cells of one rank only.

    An `axisymmetric` mesh is the section of a body of revolution: x is the radius, and y the axis. A `spanwise` one
    stays plane, but its vectors have a third component, along z. See `directions`.
    """

    points: Tensor
    cells: Tensor
    cell_type: str
    boundaries: Mapping[str, Tensor] = field(default_factory=dict)
    periodic: tuple[tuple[Tensor, Tensor], ...] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)
    nested: bool = False
    part: Part | None = None
    regions: Mapping[str, Tensor] = field(default_factory=dict)
    region_aliases: Mapping[str, str] = field(default_factory=dict)
    axisymmetric: bool = False
    spanwise: bool = False

    WHY_EMPTY: ClassVar = (
        "One cause is Mesh.SaveAll in Gmsh's format 2.2, which keeps only the names: turn it off, or save as 4.1"
    )

    def __post_init__(self) -> None:
        if self.points.ndim != 2 or self.points.shape[1] != self.dim or not self.points.is_floating_point():
            raise InputError(f"the points of a {self.cell_type} mesh must be floats of shape (points, {self.dim})")
        if self.cells.ndim != 2 or self.cells.dtype != torch.int64 or not len(self.cells) or not self.order:
            raise InputError(f"cells must be int64 rows of the Lagrange nodes of a {self.cell_type}")
        if self.cells.min() < 0 or self.cells.max() >= len(self.points):
            raise InputError(f"cells must refer to points 0 to {len(self.points) - 1}")
        if self.axisymmetric and not self.part:
            self._check_section()

    def __repr__(self) -> str:
        return f"Mesh({len(self.cells)} {self.cell_type} cells of order {self.order}, {list(self.boundaries)})"

    def __getstate__(self) -> dict[str, Any]:
        return without_graphs(vars(self))

    @property
    def dim(self) -> int:
        return self.reference.dim

    @property
    def directions(self) -> int:
        """The number of a vector's components, and of the derivatives in a gradient."""
        return 3 if self.axisymmetric or self.spanwise else self.dim

    @property
    def body_dim(self) -> int:
        """The dimension of the body that integrals are taken over."""
        return self.dim + self.axisymmetric

    @cached_property
    def order(self) -> int:
        """The polynomial degree of the cells' shape: 1 for straight cells."""
        orders = range(1, MAX_ORDER + 1)
        return next((order for order in orders if self.reference.lagrange(order).dim == self.cells.shape[1]), 0)

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Triangulation":
        """The mesh on another device or in another precision."""
        dtype = dtype or self.points.dtype
        target = usable_device(self.points.device if device is None else device, dtype)
        moved = self.with_facets(lambda facets: facets.to(target))
        regions = {name: cells.to(target) for name, cells in self.regions.items()}
        return replace(moved, points=self.points.to(dtype).to(target), cells=self.cells.to(target), regions=regions)

    def with_boundary(self, name: str, where: ScalarLike, *, inside: bool = False) -> "Triangulation":
        """Name the outer facets whose midpoints satisfy `where`, such as "z < -0.499". They lose other names.

        With `inside`, the facets between cells are searched instead, as for a thin plate.
        """
        candidates = self.inner[0] if inside else torch.cat([self.outer, self.axis])
        meets = Coefficient("where", where, AXES[: self.dim]).checked(self._midpoints(candidates))[0] != 0
        chosen = candidates[meets.expand(len(candidates))]
        if not len(chosen):
            raise InputError(f"no {'inner' if inside else 'outer'} facet has its midpoint where {where!r}")
        return replace(self, boundaries=self.boundaries_without(chosen) | {unicodedata.normalize("NFC", name): chosen})

    def with_region(self, name: str, where: ScalarLike) -> "Triangulation":
        """Name the cells that satisfy `where`, such as "x < 0.5". It must hold in all of a cell, or in none of it."""
        centre = self.reference.vertices.mean(0)
        near_vertices = centre + (1 - 2 * _EDGE_SLACK) * (self.reference.vertices - centre)
        x = self.positions(np.vstack([centre, near_vertices])).permute(2, 1, 0)
        truth = Coefficient("where", where, AXES[: self.dim]).checked(x)[0].expand_as(x[0])
        meets = truth == 1
        if not (meets | (truth == 0)).all():
            raise InputError(f'where must be a condition, such as "x < 0.5", not {where!r}')
        if (cut := (meets != meets[0]).any(0)).any():
            near = [round(value, 6) for value in x[:, 0, cut][:, 0].tolist()]
            raise InputError(
                f"{where!r} cuts through {int(cut.sum())} cells, the first near {near}: a region must end on facets, "
                "so choose cells that fit it, or make the mesh with the region in it"
            )
        if not meets.any():
            raise InputError(f"no cell lies where {where!r}")
        return replace(self, regions={**self.regions, unicodedata.normalize("NFC", name): meets[0].nonzero()[:, 0]})

    def mapped(self, function: VectorLike, order: int = 2) -> "Triangulation":
        """Move every point to `function` of x, y, z. Cells follow it to at least `order`; 1 keeps them straight."""
        mesh = self.curved(max(self.order, integer("order", order, 1, MAX_ORDER)))
        given = Coefficient("map", function, AXES[: self.dim], self.dim)
        points = reusable(lambda: given.checked(mesh.points.T).T.expand_as(mesh.points).contiguous())
        return mesh._moved(points, "the map")

    @keeps_graph
    def distorted(self, amount: float, seed: int = 0) -> "Triangulation":
        """Move each inner vertex in a random direction, by `amount` times its shortest edge."""
        edges = self.vertices[:, self.reference.entities[1]].reshape(-1, 2)
        lengths = (self.points[edges[:, 0]] - self.points[edges[:, 1]]).norm(dim=1).repeat_interleave(2)
        reach = self.points.new_zeros(len(self.points))
        reach = reach.scatter_reduce(0, edges.flatten(), lengths, "amin", include_self=False).clone()
        reach[self.facet_vertices(outer_facets(self.vertices, self.reference))] = 0
        directions = self.tensor(np.random.default_rng(seed).normal(size=tuple(self.points.shape)))
        shift = positive("distort", amount, or_zero=True) * (reach / directions.norm(dim=1))[:, None] * directions
        spread = self.tensor(self.reference.shape_functions(1, self.reference.nodes(self.order)))
        return self._moved(self.points + at_nodes(self.cells, spread @ shift[self.vertices]), "the distortion")

    def refined(self, times: int = 1) -> "Triangulation":
        """Cut every cell into 2^dim, `times` over. The shape of the domain stays as the cells describe it."""
        mesh = self
        require(
            BYTES_PER_CELL * len(self.cells) * 2 ** (self.dim * integer("refine", times, 0, 30)), "the refined mesh"
        )
        for _ in range(int(times)):
            mesh = mesh._refined()
        return mesh

    @property
    def reference(self) -> ReferenceCell:
        return reference_cell(self.cell_type)

    @property
    def communicator(self) -> Communicator:
        return self.part.cells.communicator if self.part else SERIAL

    @property
    def global_mesh(self) -> "Triangulation":
        whole = self.part.global_mesh if self.part else self
        assert whole is not None
        return whole

    @cached_property
    def extent(self) -> Tensor:
        """The length of the whole domain along each axis. It sets scales, and has no gradient."""
        points = self.points.detach()
        return self.communicator.max(points.amax(0)) - self.communicator.min(points.amin(0))

    @property
    def vertices(self) -> Tensor:
        return self.cells[:, : len(self.reference.vertices)]

    @cached_property
    def outer(self) -> Tensor:
        """All facets on the boundary, named or not. Periodic sides are no boundary, and nor is the `axis`."""
        if self.part:
            return self.part.outer
        facets = outer_facets(self.vertices, self.reference)
        for pair in self.periodic:
            facets = facets[~torch.isin(facets, torch.cat(pair))]
        return self._off_axis(facets)

    @cached_property
    def axis(self) -> Tensor:
        """The facets on the axis of an axisymmetric mesh."""
        if not self.axisymmetric:
            return self.cells.new_zeros(0)
        if self.part:
            return self.part.axis
        facets = outer_facets(self.vertices, self.reference)
        return facets[self._midpoints(facets)[0] <= self.least_radius]

    @cached_property
    def least_radius(self) -> float:
        """That up to which a point is on the axis."""
        return _ON_AXIS * float(self.global_mesh.extent[0])

    @cached_property
    def inner(self) -> tuple[Tensor, Tensor]:
        """The two sides of each facet between cells, periodic ones included."""
        pairs = [inner_facets(self.vertices, self.reference)]
        for first, second in self.periodic:
            a, b = (self.facet_centres(facets).detach().cpu().numpy() for facets in (first, second))
            pairs.append((first, second[self.indices(KDTree(b - b.mean(0)).query(a - a.mean(0))[1])]))
        return torch.cat([first for first, _ in pairs]), torch.cat([second for _, second in pairs])

    @cached_property
    def diameters(self) -> Tensor:
        with tracking(self.points):
            corners = self.points[self.vertices]
            return largest((corners[:, :, None] - corners[:, None]).norm(dim=-1).flatten(1), 1)

    @property
    def unnamed(self) -> Tensor:
        """The outer facets that belong to no boundary."""
        return self.outer[~torch.isin(self.outer, torch.cat([self.outer[:0], *self.boundaries.values()]))]

    def periods(self) -> list[Tensor]:
        """The shift from each periodic side to its copy. Sides that a map has bent into a ring have none."""
        centres = [[self.points[self.facet_vertices(side).unique()].mean(0) for side in pair] for pair in self.periodic]
        shifts = [second - first for first, second in centres]
        return [shift for shift in shifts if shift.norm() > 1e-4 * self.diameters.min()]

    def tensor(self, values: Any) -> Tensor:
        """Numbers on the mesh's device, in its dtype."""
        return torch.tensor(np.asarray(values, order="C"), dtype=self.points.dtype, device=self.points.device)

    def indices(self, values: Any) -> Tensor:
        """Whole numbers on the mesh's device."""
        return torch.tensor(np.asarray(values, order="C"), dtype=torch.int64, device=self.points.device)

    def name_of(self, boundary: str | int) -> str:
        """The name under which a boundary, given by its name or number, stands in `boundaries`."""
        name = unicodedata.normalize("NFC", str(boundary))
        name = name if name in self.boundaries else self.aliases.get(name, name)
        if name in self.boundaries:
            return name
        hint = "" if self.boundaries else ". Name one with `where`"
        if self.periodic:
            hint = " (periodic sides are not boundaries)"
        raise InputError(f"{unknown('boundary', name, self.boundaries)}{hint}")

    def facets(self, boundary: str | int) -> Tensor:
        facets = self.boundaries[self.name_of(boundary)]
        if not len(facets) and not self.part:
            raise InputError(f"the boundary {boundary!r} has no facets. {self.WHY_EMPTY}")
        if not self.part and self.is_axis(boundary):
            raise InputError(f"{boundary!r} is the axis, which has no area and needs no condition: leave it out")
        return self._off_axis(facets)

    def is_axis(self, boundary: str | int) -> bool:
        """Whether all of a named boundary lies on the axis."""
        whole = self.global_mesh if self.axisymmetric else None
        return whole is not None and not len(whole._off_axis(whole.boundaries[whole.name_of(boundary)]))

    def region(self, region: str | int) -> Tensor:
        """The cells of a region that is given by its name or number."""
        name = unicodedata.normalize("NFC", str(region))
        name = name if name in self.regions else self.region_aliases.get(name, name)
        if name not in self.regions:
            raise InputError(f"{unknown('region', name, self.regions)}. Name a cell group of the mesh, or give `where`")
        return self.regions[name]

    def split(self, facets: Tensor) -> tuple[Tensor, Tensor]:
        """The cell and the local number of each facet."""
        count = len(self.reference.facets)
        return facets // count, facets % count

    def facet_vertices(self, facets: Tensor) -> Tensor:
        cell, local = self.split(facets)
        return self.cells[cell[:, None], self.indices(self.reference.facets)[local]]

    def facet_centres(self, facets: Tensor) -> Tensor:
        """The mean of each facet's vertices, (facets, dim)."""
        return self.points[self.facet_vertices(facets)].mean(1)

    def outer_among(self, points: Indices) -> Tensor:
        """The outer facets whose vertices are all among these points."""
        return self.outer[torch.isin(self.facet_vertices(self.outer), self.indices(points)).all(1)]

    def boundaries_without(self, facets: Tensor) -> dict[str, Tensor]:
        """The boundaries with these facets taken out, and without any that is then empty."""
        rest = {name: own[~torch.isin(own, facets)] for name, own in self.boundaries.items()}
        return {name: own for name, own in rest.items() if len(own)}

    def positions(self, reference_points: Array) -> Tensor:
        """Where points of the reference cell lie in every cell, (cells, points, dim)."""
        return self.tensor(self.reference.shape_functions(self.order, reference_points)) @ self.points[self.cells]

    @keeps_graph
    def curved(self, order: int) -> "Triangulation":
        """The same cells, described by polynomials of degree `order`."""
        if order == self.order:
            return self
        return self.with_nodes(self.vertices, self.positions(self.reference.nodes(order)), order)

    def with_nodes(self, vertices: Tensor, positions: Tensor, order: int) -> "Triangulation":
        cells = number_nodes(vertices, self.reference, self.reference.lagrange(order))
        return replace(self, points=at_nodes(cells, positions), cells=cells)

    def with_facets(self, convert: Callable[[Tensor], Tensor]) -> "Triangulation":
        boundaries = {name: convert(facets) for name, facets in self.boundaries.items()}
        return replace(self, boundaries=boundaries, periodic=tuple((convert(a), convert(b)) for a, b in self.periodic))

    def descended(self, origin: Tensor, parents: Tensor) -> "Triangulation":
        """Hand names on to new facets and cells. `origin` and `parents` say what each was cut from, or have -1."""
        mesh = self.with_facets(lambda facets: torch.isin(origin.flatten(), facets).nonzero()[:, 0])
        regions = {name: torch.isin(parents, cells).nonzero()[:, 0] for name, cells in self.regions.items()}
        return replace(mesh, regions=regions)

    def _off_axis(self, facets: Tensor) -> Tensor:
        return facets[~torch.isin(facets, self.axis)] if self.axisymmetric else facets

    def _midpoints(self, facets: Tensor) -> Tensor:
        """(dim, facets)."""
        cell, local = self.split(facets)
        centres = self.reference.vertices[self.reference.facets].mean(1)
        weights = self.tensor(self.reference.shape_functions(self.order, centres))[local]
        return torch.einsum("fn,fnd->df", weights, self.points[self.cells[cell]])

    def _check_section(self) -> None:
        if self.dim != 2:
            raise InputError("an axisymmetric mesh is the section of a body, so it must be a plane one, not one in 3D")
        if (lowest := float(self.points.detach()[:, 0].min())) < -self.least_radius:
            raise InputError(
                f"x is the radius of an axisymmetric mesh, so it cannot be negative, but it goes down to {lowest:.6g}: "
                "mesh only the half on the right of the axis x = 0"
            )
        if any(period[0].abs() > self.least_radius for period in self.periods()):
            raise InputError("x is the radius of an axisymmetric mesh, so only y can be periodic")

    @torch.no_grad()
    def _moved(self, points: Tensor, cause: str) -> "Triangulation":
        element = self.reference.lagrange(self.order)
        slopes = self.tensor(np.asarray(element.tabulate(1, self.reference.nodes(self.order)))[1:, :, :, 0])
        before, after = (torch.einsum("apn,cnd->cpda", slopes, x[self.cells]).det() for x in (self.points, points))
        change = (before * after).sign()
        folded = (change * change.sum().sign() <= 0).any(1)
        if folded.any():
            near = [round(x, 6) for x in self.points[self.vertices[folded][0]].mean(0).tolist()]
            raise InputError(f"{cause} folds {int(folded.sum())} cells over, the first from near {near}")
        return replace(self, points=points)

    @keeps_graph
    def _refined(self) -> "Triangulation":
        cell = self.reference
        children = subdivision(cell)
        corners = cell.nodes(2)[children]
        way = torch.zeros_like(self.cells[:, 0])
        if len(children) > 1:
            ends = self.positions(cell.nodes(2))[:, DIAGONALS]
            way = (ends[:, :, 0] - ends[:, :, 1]).norm(dim=-1).argmin(1)
        quadratic = number_nodes(self.vertices, cell, cell.lagrange(2))
        vertices = quadratic.gather(1, self.indices(children)[way].flatten(1)).view(-1, len(cell.vertices))
        nodes = cell.shape_functions(1, cell.nodes(self.order)) @ corners
        positions = self.positions(nodes.reshape(-1, self.dim)).view(len(way), *nodes.shape)
        parents = torch.arange(len(way), device=way.device)
        local = self.indices(cell.facet_under(corners[..., cell.facets, :]))[way]
        origin = torch.where(local < 0, -1, parents[:, None, None] * len(cell.facets) + local).flatten()
        mesh = self.with_nodes(vertices, positions[parents, way].flatten(0, 1), self.order)
        return replace(mesh, nested=True).descended(origin, parents.repeat_interleave(2**self.dim))
