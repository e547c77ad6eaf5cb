"""The exactly divergence-free method of Oyarzua and Schoetzau 2013: equations 3.3 to 3.6, and the map 4.15.

Given velocities are imposed strongly in the normal direction, and by Nitsche's terms in the tangential one.
"""

from functools import partial

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Integrand, basis_at
from torchfem_bq.fem.bdm import bdm_unknowns
from torchfem_bq.fem.quadrature import Quadrature, cell_quadrature, reference_rule
from torchfem_bq.fem.unknowns import Unknowns
from torchfem_bq.flow.at import At
from torchfem_bq.flow.boundaries import Patch, facets_of
from torchfem_bq.flow.equations import friction
from torchfem_bq.flow.flow import Flow
from torchfem_bq.flow.forms import along, div, identity, viscous
from torchfem_bq.flow.schemes import conforming
from torchfem_bq.flow.schemes.penalty import Facets, interior_penalty, normal_part, upwind, wall_velocity
from torchfem_bq.flow.schemes.scheme import Part, Scheme, Term, Tested

_MOST_FORCE_POINTS = 3_000_000


def scheme(flow: Flow, start: At, excess: Tensor) -> Scheme:
    momentum, facets = flow.momentum, flow.kept(Facets)
    stress = partial(viscous, symmetric=momentum.symmetric)

    def cells(new: At, old: At) -> Tested:
        u, nu = new.u, momentum.diffusivity(old)
        value = momentum.drag(old) * u.value + along(momentum.wind(old), u.grad) - momentum.lift(old, excess)
        return {
            "u": Integrand(value, nu * stress(u.grad) - new.p.value * identity(value, len(value))),
            "p": Integrand(-div(u.grad)),
        }

    def facet(jump: Tensor, mean_grad: Tensor, old: At) -> Tested:
        nu = momentum.diffusivity(old)
        penalty = (2 if momentum.symmetric else 1) * nu * facets.penalty(old)
        value, grad = interior_penalty(stress, jump, nu * stress(mean_grad), nu, penalty, old)
        return {"u": Integrand(value + upwind(normal_part(momentum.wind(old), old), jump), grad)}

    def between(new: At, old: At) -> Tested:
        return facet(new.u.value - new.outside.u.value, (new.u.grad + new.outside.u.grad) / 2, old)

    def wall(patch: Patch, new: At, old: At) -> Tested:
        if patch.kind == "slip":
            return {"u": friction(patch, old)(new.u)} if patch.friction else {}
        if patch.kind == "outflow":
            return {"u": Integrand(upwind(normal_part(momentum.wind(old), old), new.u.value) / 2)}
        return facet(new.u.value - wall_velocity(patch, old), new.u.grad, old)

    terms = [Term(flow.quadrature, cells), Term(facets.between[0], between, beyond=facets.between[1])]
    terms += [Term(facets.on(patch), partial(wall, patch), "surroundings") for patch in flow.patches]
    unknowns = {"u": _velocity(flow, start), "p": conforming.pressure(flow)}
    part = conforming.with_head(flow, Part(unknowns, terms, _force(flow, start)), excess)
    # With div u = 0 exactly, the skew form of the heat equation equals the paper's plain one.
    return Scheme(part, conforming.heat(flow, start), in_turn=False)


def _velocity(flow: Flow, start: At) -> Unknowns:
    """BDM, with the L2 projection of the given normal velocity on the boundary."""
    space, fine = flow.space, flow.kept(Facets, 15)
    held = [patch for patch in flow.patches if patch.kind != "outflow"]
    values, volumes = [space.facet_dofs(flow.mesh.outer[:0]).to(space.points)], []
    for patch in held:
        at = start.elsewhere(fine.on(patch))
        basis = basis_at(space, at.points)
        local = flow.mesh.indices(space.element.lagrange.entity_closure_dofs[-2])[flow.mesh.split(patch.facets)[1]]
        table = basis.value_table.permute(2, 0, 1).take_along_dim(local[:, None], 2)
        weighted = table.mT * at.points.weights.T[:, None]
        given = normal_part(wall_velocity(patch, at), at).permute(2, 1, 0)
        values.append(torch.linalg.solve(weighted @ table, weighted @ given)[..., 0].T)
        volumes.append(weighted.sum(2).T)
    normal = torch.cat(values, 1)
    if volumes and not flow.momentum.open:
        # What quadrature leaves of the net flow is taken from the facets that carry flow, or div u could not vanish.
        shares = torch.cat(volumes, 1)
        through = (shares * normal.detach()).sum(0).abs() / shares.sum(0)
        normal = normal - through * (shares * normal).sum() / (shares * through).sum().clamp(
            min=torch.finfo(normal.dtype).tiny
        )
    return bdm_unknowns(space, facets_of(flow.mesh, held), normal)


def _force(flow: Flow, start: At) -> dict[str, Tensor]:
    """The load, by as fine a rule as memory allows: its error in a gradient force moves u by 1 / nu times as much."""
    force, mesh = flow.momentum.force, flow.mesh
    if force is None:
        return {}
    sizes = {degree: len(reference_rule(mesh.reference.kind, degree)[1]) for degree in (9, 12, 15)}
    affordable = [degree for degree, size in sizes.items() if size * len(mesh.cells) <= _MOST_FORCE_POINTS]
    rule = flow.kept(_fine_rule, max(affordable)) if force.variables and affordable else flow.quadrature
    return {"u": basis_at(flow.space, rule).integrate(Integrand(start.elsewhere(rule).data(force)))}


def _fine_rule(flow: Flow, degree: int) -> Quadrature:
    return cell_quadrature(flow.mesh, degree)
