"""The exchange areas A_i F_ij between zones of facets, from rays that Embree casts.

Each zone sends out as many rays, whose origins and directions come from a Sobol sequence. They are set up in a frame
that is fixed to the first facet, so a mesh that is turned, mirrored or scaled gets the same.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.fem.quadrature import FacetQuadrature, facet_quadrature
from torchfem_bq.mesh.reference import Array, Indices
from torchfem_bq.mesh.triangulation import Triangulation

MOST_ZONES = 2048  # Their dense matrix then has 34 MB.
_RAYS = {2: (2048, 4096), 3: (2048, 65_536)}  # by dimension, the fewest and the most from each zone
_ALL_RAYS = 2**21  # between those limits
_AT_ONCE = 2**18
_BOUNCES = 100  # at mirrors and periodic sides. A ray that has more is nearly parallel to them, and is dropped.
_GRID = 2.0**-24  # of the domain's size: what positions are rounded to. Embree works in float32.
_LIFT = 2e-6  # of that size: how far a ray starts from its surface
_BENT = 0.5  # the spread of the normals in a zone, beyond which they decide how it is split


class Exchange(NamedTuple):
    """The `zones` of the facets, and the symmetric matrix of the exchange `areas`. Its rows add up to the zones'."""

    zones: Indices
    areas: Array


def require_rays() -> None:
    if find_spec("embreex") is None:
        raise InputError("radiation between walls needs Embree: pip install 'torchfem-bq[radiation]'")


@torch.no_grad()
def exchange_between(surfaces: Sequence[FacetQuadrature], mirrors: Tensor, transparent: Tensor) -> Exchange:
    """For the facets of diffuse `surfaces`, which with the `mirrors` bound the `transparent` cells.

    No zone has facets of two surfaces, and the zones are in the order of their surfaces.
    """
    mesh = surfaces[0].mesh
    diffuse = torch.cat([rule.facets for rule in surfaces])
    scene = _Scene.of(mesh, diffuse, mirrors, transparent)
    labels = np.repeat(np.arange(len(surfaces)), [len(rule.facets) for rule in surfaces])
    sizes = _array(torch.cat([rule.weights.sum(0) for rule in surfaces]))
    zones = _zones(scene.corners[: len(labels)].mean(1), scene.normals[: len(labels)], sizes, labels)
    areas = np.bincount(zones, sizes).astype(float)
    rays = int(np.clip(2 ** np.floor(np.log2(_ALL_RAYS / len(areas))), *_RAYS[mesh.dim]))
    return Exchange(zones, _balanced(_hits(scene, zones, rays), rays / areas, areas))


@dataclass(frozen=True, eq=False)
class _Scene:
    """Facets in three dimensions: the diffuse ones, the mirrors, and then the periodic sides.

    Attributes:
        corners: (facets, 3 or 4, 3). A segment is drawn out along z.
        normals: They point into the fluid.
        backs: The facet on the other side of a thin plate, or else -1.
        shifts: From a periodic side to its copy, and else zero.
        diffuse: The number of diffuse facets.
    """

    dim: int
    corners: Array
    normals: Array
    backs: Indices
    shifts: Array
    diffuse: int

    @classmethod
    def of(cls, mesh: Triangulation, diffuse: Tensor, mirrors: Tensor, transparent: Tensor) -> "_Scene":
        walls = torch.cat([diffuse, mirrors])
        here, there = torch.cat(mesh.inner), torch.cat(mesh.inner[::-1])
        periods = mesh.facet_centres(there) - mesh.facet_centres(here)
        is_side = (periods.norm(dim=1) > 1e-3 * mesh.diameters.min()) & transparent[mesh.split(here)[0]]
        is_side &= ~torch.isin(here, walls)
        facets = torch.cat([walls, here[is_side]])
        vertices = mesh.facet_vertices(facets)
        corners = _array(mesh.points[vertices])
        inward = -_array(facet_quadrature(mesh, facets, 1).normal.mean(1).T)

        origin = corners[0, 0]
        axes = _orthonormal(np.concatenate([corners[0, 1 : mesh.dim] - origin, inward[:1]]))
        size = np.linalg.norm(corners - origin, axis=-1).max()
        corners = _spatial(np.round((corners - origin) @ axes.T / size / _GRID) * _GRID)
        if mesh.dim == 2:
            corners = np.concatenate([corners - np.eye(3)[2], corners + np.eye(3)[2]], 1)
        normals = np.cross(corners[:, -1] - corners[:, 0], corners[:, 1] - corners[:, 2])
        normals = _unit(normals * np.sign((normals * _spatial(inward @ axes.T)).sum(1, keepdims=True)))
        shifts = np.pad(_spatial(_array(periods[is_side]) @ axes.T / size), ((len(walls), 0), (0, 0)))
        return cls(mesh.dim, corners, normals, _twins(np.sort(vertices.cpu().numpy(), 1)), shifts, len(diffuse))

    @property
    def triangles(self) -> Array:
        """(facets, 1 or 2, 3, 3)."""
        return self.corners[:, [[0, 1, 2], [3, 2, 1]][: self.corners.shape[1] - 2]]


def _zones(centres: Array, normals: Array, sizes: Array, labels: Indices) -> Indices:
    """Halve the zone with the largest share of the facets and of the area, until there are enough.

    One that faces several ways comes sooner, and is split by those.
    """
    if len(labels) <= MOST_ZONES:
        return np.arange(len(labels))
    weights = np.round(100 * (1 + sizes / sizes.mean()))  # Whole numbers, so that rounding decides no ties.

    def entry(facets: Indices) -> tuple[float, int, Indices]:
        is_bent = np.ptp(normals[facets], axis=0).max() > _BENT
        return -weights[facets].sum() * (8 if is_bent else 1) * (len(facets) > 1), int(facets.min()), facets

    heap = sorted(entry(np.flatnonzero(labels == label)) for label in np.unique(labels))
    while len(heap) < MOST_ZONES:
        facets = heapq.heappop(heap)[2]
        is_bent = np.ptp(normals[facets], axis=0).max() > _BENT
        features = (normals if is_bent else centres)[facets]
        widest = features[:, np.ptp(features, axis=0).argmax()]
        order = widest.argsort(kind="stable")
        cut = np.count_nonzero(widest < (widest.min() + widest.max()) / 2) or len(facets) // 2
        for half in np.split(facets[order], [cut]):
            heapq.heappush(heap, entry(half))
    zones = np.empty_like(labels)
    for zone, (_, _, facets) in enumerate(sorted(heap, key=lambda each: each[1])):
        zones[facets] = zone
    return zones


def _hits(scene: _Scene, zones: Indices, rays: int) -> Array:
    """How many of each zone's `rays` end on each zone."""
    count = zones.max() + 1
    tracer = _Tracer(scene)
    # The triangles, zone by zone. Those of zone z take up the interval from z to z + 1, in proportion to their areas.
    order = zones.argsort(kind="stable")
    triangles = scene.triangles[order][:, : 1 if scene.dim == 2 else None]
    facets = np.repeat(order, triangles.shape[1])
    triangles = triangles.reshape(-1, 3, 3)
    edges = triangles[:, 1:] - triangles[:, :1]
    sizes = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    shares = sizes / np.bincount(zones[facets], sizes)[zones[facets]]
    starts = shares.cumsum() - shares
    normals = scene.normals[facets]
    along = _unit(edges[:, 0] - normals * (edges[:, 0] * normals).sum(1, keepdims=True))
    frames = np.stack([along, np.cross(normals, along), normals], 1)

    sequence = torch.quasirandom.SobolEngine(2 * scene.dim - 2, scramble=True, seed=0)
    hits = []
    for first in range(0, count, max(_AT_ONCE // rays, 1)):
        sources = np.arange(first, min(first + max(_AT_ONCE // rays, 1), count)).repeat(rays)
        numbers = sequence.draw(len(sources), dtype=torch.float64).cpu().numpy().T
        chosen = np.searchsorted(starts, sources + numbers[0].clip(1e-9, 1 - 1e-9)) - 1
        rest = ((sources + numbers[0] - starts[chosen]) / shares[chosen]).clip(0, 1)
        places, local = _in_plane(rest, numbers[1]) if scene.dim == 2 else _in_space(rest, *numbers[1:])
        origins = triangles[chosen, 0] + np.einsum("er,red->rd", places, edges[chosen])
        targets = tracer(origins + _LIFT * normals[chosen], np.einsum("ar,rad->rd", local, frames[chosen]))
        pairs = ((sources - first) * count + zones[targets])[targets >= 0]
        hits.append(np.bincount(pairs, minlength=len(sources) // rays * count).reshape(-1, count))
    return np.concatenate(hits).astype(float)


def _in_plane(along: Array, angle: Array) -> tuple[Array, Array]:
    """From numbers between 0 and 1: places by a triangle's edges, and directions by Lambert's law in its frame."""
    sine = 2 * angle - 1
    return np.stack([along, np.full_like(along, 0.5)]), np.stack([sine, np.zeros_like(sine), np.sqrt(1 - sine**2)])


def _in_space(outward: Array, tilt: Array, turn: Array, across: Array) -> tuple[Array, Array]:
    """The same in three dimensions."""
    sine = np.sqrt(tilt)
    directions = np.stack([sine * np.cos(2 * np.pi * turn), sine * np.sin(2 * np.pi * turn), np.sqrt(1 - tilt)])
    return np.sqrt(outward) * np.stack([across, 1 - across]), directions


class _Tracer:
    def __init__(self, scene: _Scene) -> None:
        from embreex.mesh_construction import TriangleMesh
        from embreex.rtcore_scene import EmbreeScene

        self._scene = scene
        triangles = scene.triangles
        self._per_facet = triangles.shape[1]
        self._embree = EmbreeScene(robust=True)
        TriangleMesh(self._embree, triangles.reshape(-1, 3, 3).astype(np.float32))

    def __call__(self, origins: Array, directions: Array) -> Indices:
        """The diffuse facet on which each ray ends, or -1 if it is lost."""
        scene = self._scene
        targets = np.full(len(origins), -1)
        going = np.arange(len(origins))
        for _ in range(_BOUNCES):
            found = self._embree.run(origins.astype(np.float32), directions.astype(np.float32), output=True)
            facets = found["primID"] // self._per_facet
            from_behind = np.einsum("rd,rd->r", scene.normals[facets], directions) > 0
            facets = np.where(found["primID"] < 0, -1, np.where(from_behind, scene.backs[facets], facets))
            goes_on = facets >= scene.diffuse
            targets[going[~goes_on]] = facets[~goes_on]
            if not goes_on.any():
                break
            going = going[goes_on]
            directions = directions[goes_on]
            normals = scene.normals[facets[goes_on]]
            shifts = scene.shifts[facets[goes_on]]
            is_mirror = ~shifts.any(1, keepdims=True)
            origins = origins[goes_on] + found["tfar"][goes_on, None] * directions
            origins += shifts + np.where(is_mirror, _LIFT, -_LIFT) * normals
            directions = directions - 2 * is_mirror * np.einsum("rd,rd->r", normals, directions)[:, None] * normals
        return targets


def _balanced(hits: Array, densities: Array, areas: Array) -> Array:
    """Exchange areas from the `hits` of rays with so many for each unit of area, made to fit the zones' `areas`.

    The rays of both directions count for a pair (Veach and Guibas 1995). Scaling rows and columns alike then brings the
    sums near to the areas, and what is left of each counts as what the zone sees of itself.
    """
    shared = (hits + hits.T) / (densities + densities[:, None])
    scales = np.ones_like(areas)
    for _ in range(30):
        sums = scales * np.einsum("ij,j->i", shared, scales)
        scales *= np.sqrt(areas / np.where(sums > 0, sums, areas))
    shared *= scales * scales[:, None]
    return shared + np.diag(areas - shared.sum(1))


def _twins(vertices: Indices) -> Indices:
    """For each row, the other one that equals it, or -1."""
    order = np.lexsort(vertices.T)
    (places,) = np.nonzero((vertices[order[1:]] == vertices[order[:-1]]).all(1))
    twins = np.full(len(vertices), -1)
    twins[order[places]] = order[places + 1]
    twins[order[places + 1]] = order[places]
    return twins


def _orthonormal(rows: Array) -> Array:
    """By Gram and Schmidt's method, which follows a reflection too."""
    columns, triangle = np.linalg.qr(rows.T)
    return (columns * np.sign(triangle.diagonal())).T


def _spatial(vectors: Array) -> Array:
    return np.concatenate([vectors, np.zeros((*vectors.shape[:-1], 3 - vectors.shape[-1]))], -1)


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _array(values: Tensor) -> Array:
    return values.detach().cpu().double().numpy()
