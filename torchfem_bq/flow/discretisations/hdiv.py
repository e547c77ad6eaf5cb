"""The exactly divergence-free method of Oyarzua and Schoetzau 2013: equations 3.3 to 3.6, and the map 4.15.

Given velocities are imposed strongly in the normal direction, and by Nitsche's terms in the tangential one.
"""

from collections.abc import Iterator

import torch

from torchfem_bq.fem.basis import Integrand, basis_at
from torchfem_bq.fem.bdm import bdm_unknowns
from torchfem_bq.fem.unknowns import Unknowns
from torchfem_bq.flow.boundaries.patches import Patch, facets_of
from torchfem_bq.flow.discretisations import conforming
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.discretisations.formulation import Formulation
from torchfem_bq.flow.discretisations.penalty import Facets, normal_part, upwind, velocity_jump, wall_velocity
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.forms import along
from torchfem_bq.flow.term import CoupledTerm, Term


def terms(model: Discretisation) -> Iterator[Term]:
    momentum = model.momentum
    facets = model.cached(Facets)

    def in_cells(new: FieldValues, old: FieldValues) -> Integrand:
        return Integrand(along(momentum.wind(old), new.u.grad))

    def on_facets(patch: Patch | None, new: FieldValues, old: FieldValues) -> Integrand:
        outward = normal_part(momentum.wind(old), old)
        if patch and patch.kind == "outflow":
            return Integrand(upwind(outward, new.u.value) / 2)
        jump = velocity_jump(patch, new)
        value, grad = facets.interior_penalty("velocity", jump, momentum.diffusion, new, old)
        return Integrand(value + upwind(outward, jump), grad)

    yield CoupledTerm("velocity", model.quadrature, in_cells)
    yield from facets.terms("velocity", on_facets, (patch for patch in model.patches if patch.kind != "slip"), "wall")
    yield from conforming.pressure_terms(model)
    # With div u = 0 exactly, the skew form of a scalar's convection equals the paper's plain one.
    for scalar in model.scalars.values():
        yield from conforming.scalar_terms(model, scalar)


def unknowns(model: Discretisation, fields: FieldValues) -> dict[str, Unknowns]:
    scalars = {name: conforming.constrained_unknowns(scalar, fields) for name, scalar in model.scalars.items()}
    return {"velocity": _velocity(model, fields), "pressure": conforming.pressure_unknowns(model)} | scalars


def _velocity(model: Discretisation, start: FieldValues) -> Unknowns:
    """BDM, with the L2 projection of the given normal velocity on the boundary."""
    space = model.momentum.space
    held = [patch for patch in model.patches if patch.kind != "outflow"]
    values = [space.facet_dofs(model.mesh.outer[:0]).to(space.points)]
    volumes = []
    rounding = 0.0
    for patch in held:
        fields = start.on_points(model.facet_rule(patch, 15))
        basis = basis_at(space, fields.points)
        local = model.mesh.indices(space.element.lagrange.entity_closure_dofs[-2])[model.mesh.split(patch.facets)[1]]
        table = basis.value_table.permute(2, 0, 1).take_along_dim(local[:, None], 2)
        weighted = table.mT * fields.points.weights.T[:, None]
        given = wall_velocity(patch, fields)
        rounding = max(rounding, torch.finfo(given.dtype).eps ** 0.5 * float(given.detach().abs().max()))
        normal_velocity = normal_part(given, fields).permute(2, 1, 0)
        values.append(torch.linalg.solve(weighted @ table, weighted @ normal_velocity)[..., 0].T)
        volumes.append(weighted.sum(2).T)
    normal = torch.cat(values, 1)
    if volumes and not model.momentum.has_outflow:
        # What quadrature leaves of the net flow is taken from the facets that carry flow, or div u could not vanish.
        shares = torch.cat(volumes, 1)
        through = (shares * normal).sum(0).abs() / shares.sum(0)
        through = through if through.max() > rounding else through.detach()
        spread = through / (shares * through).sum().clamp(min=torch.finfo(normal.dtype).tiny)
        normal = normal - spread * (shares * normal).sum()
    return bdm_unknowns(space, facets_of(model.mesh, held), normal)


FORMULATION = Formulation(terms, unknowns, in_turn=False)
