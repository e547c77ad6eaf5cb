"""The curl-div interior penalty method of Bouharguane and Seloula: equations 3.2 to 3.5, and the map 3.18.

Penalising only the normal jump on a wall gives u . n = 0 and curl u x n = 0. Penalising all of it gives the velocity.
"""

from functools import partial

from torch import Tensor

from torchfem_bq.exceptions import InputError
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.unknowns import Unknowns
from torchfem_bq.flow.at import At
from torchfem_bq.flow.boundaries import Patch
from torchfem_bq.flow.equations import Heat, friction
from torchfem_bq.flow.flow import Flow
from torchfem_bq.flow.forms import along, div, identity
from torchfem_bq.flow.schemes import conforming, corrections
from torchfem_bq.flow.schemes.penalty import Facets, interior_penalty, normal_part, upwind, wall_velocity
from torchfem_bq.flow.schemes.scheme import Part, Scheme, Term, Tested


def curl_div(grad: Tensor) -> Tensor:
    """What grad v multiplies in curl u . curl v + div u div v, in two or three dimensions."""
    return grad - grad.transpose(0, 1) + div(grad) * identity(grad, len(grad))


def scheme(flow: Flow, start: At, excess: Tensor) -> Scheme:
    momentum, facets = flow.momentum, flow.kept(Facets)
    if momentum.law.variables - {"t"}:
        raise InputError("dg writes friction as curl curl u, so it needs a constant viscosity: use hdiv or taylor-hood")
    if momentum.open:
        raise InputError("dg solves for p + |u|^2/2, which has no do-nothing outflow: use hdiv or taylor-hood")
    nu = momentum.diffusivity(start)

    def cells(new: At, old: At) -> Tested:
        u = new.u
        value = momentum.drag(old) * u.value - momentum.lift(old, excess)
        if momentum.inertia:
            value = value + along(u.value, old.u.grad - old.u.grad.transpose(0, 1))  # curl w x u
        return {
            "u": Integrand(value, nu * curl_div(u.grad) - new.p.value * identity(value, len(value))),
            "p": Integrand(-div(u.grad)),
        }

    def facet(jump: Tensor, mean_grad: Tensor, mean_pressure: Tensor, at: At) -> dict[str, Integrand]:
        flux = nu * curl_div(mean_grad) - mean_pressure * identity(jump, len(jump))
        return {
            "u": Integrand(*interior_penalty(curl_div, jump, flux, nu, nu * facets.penalty(at), at)),
            "p": Integrand(normal_part(jump, at) * (1.0 if at.beyond is None else 0.5)),
        }

    def between(new: At, old: At) -> Tested:
        there = new.outside
        return facet(
            new.u.value - there.u.value, (new.u.grad + there.u.grad) / 2, (new.p.value + there.p.value) / 2, new
        )

    def wall(patch: Patch, new: At, old: At) -> Tested:
        if patch.kind != "slip":
            return facet(new.u.value - wall_velocity(patch, old), new.u.grad, new.p.value, new)
        normal = new.points.normal
        tested = facet(normal_part(new.u.value, new) * normal, new.u.grad, new.p.value, new)
        value, grad = tested["u"]
        braking = friction(patch, old)(new.u).value if patch.friction else None
        assert value is not None
        value = value if braking is None else value - braking
        return tested | {"u": Integrand(normal_part(value, new) * normal + (0.0 if braking is None else braking), grad)}

    def true_traction(new: At, old: At) -> Tested:
        """From the traction of the curl-div form to that of the other schemes; on a wall at rest they are equal."""
        grad = new.u.grad
        kinetic = momentum.wind(new).square().sum(0) / 2
        rest = nu * (grad + (grad.transpose(0, 1) if momentum.symmetric else 0) - curl_div(grad))
        return {"u": Integrand(along(new.points.normal, rest) + kinetic * new.points.normal)}

    terms = [Term(flow.quadrature, cells), Term(facets.between[0], between, beyond=facets.between[1])]
    for patch in flow.patches:
        terms.append(Term(facets.on(patch), partial(wall, patch), "surroundings"))
        terms += [] if patch.kind == "no-slip" else [Term(terms[-1].points, true_traction, "fixed")]
    terms += corrections.buoyancy(flow, excess)
    unknowns = {"u": Unknowns.free(flow.space, flow.mesh.dim), "p": conforming.pressure(flow)}
    load = {"u": flow.basis.integrate(Integrand(start.data(momentum.force)))} if momentum.force else {}
    heat = _heat(flow, flow.heat, facets, start) if flow.heat else None
    return Scheme(Part(unknowns, terms, load), heat, in_turn=False)


def _heat(flow: Flow, heat: Heat, facets: Facets, start: At) -> Part:
    def cells(new: At, old: At) -> Tested:
        convection = along(old.u.value, new.T.grad) + div(old.u.grad) * new.T.value / 2
        return {"T": Integrand(convection, heat.diffusivity(old) * new.T.grad)}

    def between(new: At, old: At) -> Tested:
        inside, outside = heat.diffusivity(old), heat.diffusivity(old.outside)
        jump, flux = new.T.value - new.outside.T.value, (inside * new.T.grad + outside * new.outside.T.grad) / 2
        penalty = (inside + outside) / 2 * facets.penalty(old)
        value, grad = interior_penalty(_same, jump, flux, inside, penalty, old)
        here, there = normal_part(old.u.value, old), normal_part(old.outside.u.value, old)
        return {"T": Integrand(value + upwind((here + there) / 2, jump) - (here - there) * new.T.value / 4, grad)}

    def leak(patch: Patch, new: At, old: At) -> Tested:
        return {"T": Integrand(-normal_part(old.u.value - wall_velocity(patch, old), old) * new.T.value / 2)}

    def wall(patch: Patch, new: At, old: At) -> Tested:
        assert patch.temperature is not None
        kappa, jump = heat.diffusivity(old), new.T.value - (old.data(patch.temperature) - old.datum)
        value, grad = interior_penalty(_same, jump, kappa * new.T.grad, kappa, kappa * facets.penalty(old), old)
        return {"T": Integrand(value + upwind(normal_part(wall_velocity(patch, old), old), jump), grad)}

    terms = [Term(flow.quadrature, cells), Term(facets.between[0], between, beyond=facets.between[1])]
    for patch in flow.patches:
        terms.append(Term(facets.on(patch), partial(leak, patch)))
        terms += [Term(terms[-1].points, partial(wall, patch), "surroundings")] if patch.temperature else []
    return Part({"T": Unknowns.free(heat.basis.space)}, terms + corrections.convection(flow), {"T": heat.load(start)})


def _same(grad: Tensor) -> Tensor:
    return grad
