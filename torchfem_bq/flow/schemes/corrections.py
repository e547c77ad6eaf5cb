"""The terms that `flow.conservation` adds to a scheme. With `dg`, jumps of u . n are part of the divergence."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from torchfem_bq.fem.basis import Integrand, basis_at
from torchfem_bq.flow.at import At
from torchfem_bq.flow.boundaries import Patch
from torchfem_bq.flow.flow import Flow
from torchfem_bq.flow.schemes.penalty import Facets, normal_part, wall_velocity
from torchfem_bq.flow.schemes.scheme import Term, Tested


def convection(flow: Flow) -> list[Term]:
    """The convection of heat by the correction of the wind."""
    conservation = flow.conservation
    if conservation is None:
        return []

    def carried(defect: Callable[[At], Tensor], new: At, old: At) -> Tested:
        return {"T": conservation.convection(defect(old), new)}

    def in_cells(at: At) -> Tensor:
        return conservation.defect(at, at.u.basis.local_divergence(at.u.local))

    def between_cells(at: At) -> Tensor:
        return conservation.defect(at, normal_part(at.outside.u.value - at.u.value, at) / 2)

    def at_wall(patch: Patch, at: At) -> Tensor:
        return conservation.defect(at, normal_part(wall_velocity(patch, at) - at.u.value, at))

    terms = [Term(flow.quadrature, partial(carried, in_cells), pointwise=False)]
    if conservation.leaky_wall:
        terms.append(Term(conservation.leaky_wall.points, partial(carried, conservation.wall_defect), pointwise=False))
    if flow.space.broken:
        facets = flow.kept(Facets)
        here, there = facets.between
        terms.append(Term(here, partial(carried, between_cells), beyond=there, pointwise=False))
        for patch in flow.patches:
            terms.append(Term(facets.on(patch), partial(carried, partial(at_wall, patch)), pointwise=False))
    return terms


def buoyancy(flow: Flow, excess: Tensor) -> list[Term]:
    """The work of the fine pressure, wherever the scheme has that of the pressure."""
    conservation = flow.conservation
    if conservation is None or flow.momentum.buoyancy is None:
        return []

    def in_cells(new: At, old: At) -> Tested:
        return {"u": -basis_at(flow.space, old.points).local_work(conservation.fine_pressure(old, excess))}

    def between_cells(new: At, old: At) -> Tested:
        mean = (conservation.fine_pressure(old, excess) + conservation.fine_pressure(old.outside, excess)) / 2
        return {"u": Integrand(mean * old.points.normal)}

    def at_wall(new: At, old: At) -> Tested:
        return {"u": Integrand(conservation.fine_pressure(old, excess) * old.points.normal)}

    def at_leaky_wall(new: At, old: At) -> Tested:
        return {"u": -conservation.wall_load(old, excess)}

    terms = [Term(flow.quadrature, in_cells, pointwise=False)]
    if conservation.leaky_wall:
        terms.append(Term(conservation.leaky_wall.points, at_leaky_wall, pointwise=False))
    if flow.space.broken:
        facets = flow.kept(Facets)
        here, there = facets.between
        terms.append(Term(here, between_cells, beyond=there, pointwise=False))
        terms += [Term(facets.on(patch), at_wall, "surroundings", pointwise=False) for patch in flow.patches]
    return terms
