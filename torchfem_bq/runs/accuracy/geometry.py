"""Errors in the shape, which a finer mesh does not show, and so no error bar counts."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.case.schema import Case
from torchfem_bq.expressions.coefficient import AXES, Coefficient, ScalarLike
from torchfem_bq.fem.quadrature import facet_quadrature
from torchfem_bq.mesh.triangulation import Triangulation

_SLACK = 1e-4  # of a cell or facet: how far within its vertices a condition is tried
_CORNER = math.radians(40)  # Facets that meet at a larger angle are meant to.
_BENDS = 3  # A boundary with fewer slight bends is a polygon on purpose.


def misfits(case: Case, mesh: Triangulation) -> list[str]:
    """The regions and boundaries whose `where` does not end on the mesh's facets and edges."""
    found = []
    for name, region in (case.region or {}).items():
        if region.where is not None and not _fits(region.where, mesh.points[mesh.vertices]):
            found.append(f"region.{name}")
    for name, boundary in (case.boundary or {}).items():
        facets = mesh.inner[0] if boundary.inside else torch.cat([mesh.outer, mesh.axis])
        if boundary.where is not None and not _fits(boundary.where, mesh.points[mesh.facet_vertices(facets)]):
            found.append(f"boundary.{name}")
    return found


def doubts(case: Case, mesh: Triangulation, error: float) -> list[str]:
    """Notices, for results whose relative `error` is otherwise that small."""
    return mesh.communicator.from_root(lambda: list(_doubts(case, mesh.global_mesh, error)))


def _doubts(case: Case, mesh: Triangulation, error: float) -> Iterator[str]:
    for name in misfits(case, mesh):
        yield (
            f"{name}.where ends within a facet, so that boundary has whole facets in the place of its true extent. The "
            "error bars do not count that: choose cells that fit it"
        )
    for name, facets in mesh.boundaries.items() if case.mesh.file and mesh.order == 1 else ():
        bends = _bends(mesh, facets)
        # A chord over an arc of angle a lies inside it by a^2 / 12 of the radius, on average.
        if len(bends) >= _BENDS and (gap := float(np.mean(bends**2)) / 12) > error / 3:
            yield (
                f"the error bars are those of the mesh's own shape, in which {name} has flat facets. If it is curved, "
                f"they miss it by about {100 * gap:.2g} % of its radius, which no refinement mends: "
                "use a mesh of order 2"
            )


def _fits(where: ScalarLike, vertices: Tensor) -> bool:
    """Whether a condition holds somewhere, and in all or none of each entity with such (entities, vertices, dim)."""
    centres = vertices.mean(1, keepdim=True)
    x = torch.cat([centres, torch.lerp(vertices, centres, _SLACK)], 1).permute(2, 1, 0)
    holds = Coefficient("where", where, AXES[: len(x)]).checked(x)[0].expand_as(x[0]) != 0
    return bool(holds.any() and (holds == holds[0]).all())


def _bends(mesh: Triangulation, facets: Tensor) -> np.ndarray:
    """At each vertex of some flat facets, the largest angle between their normals, if that is slight but not zero."""
    if not len(facets):
        return np.empty(0)
    normals = facet_quadrature(mesh, facets, 1).normal[: mesh.dim, 0].T.cpu().double().numpy()
    vertices = mesh.facet_vertices(facets).cpu().numpy()
    normals = normals.repeat(vertices.shape[1], 0)
    _, first, numbers = np.unique(vertices.ravel(), return_index=True, return_inverse=True)
    angles = np.zeros(len(first))
    np.maximum.at(angles, numbers, np.arccos(np.abs((normals * normals[first][numbers]).sum(1)).clip(max=1)))
    return angles[(angles > 1e-3) & (angles < _CORNER)]
