"""Taylor-Hood and MINI elements with skew convection (Campana, Munoz and Otarola, equation 50 and Algorithm 1).

The forms are those of the transient solver, without the time derivative.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.constraints import Constraints
from torchfem_bq.fem.quadrature import FacetQuadrature, interior_quadrature
from torchfem_bq.fem.unknowns import Unknowns
from torchfem_bq.flow.at import At
from torchfem_bq.flow.equations import Equation, SideTerm, stabilisation
from torchfem_bq.flow.flow import Flow
from torchfem_bq.flow.forms import div, identity
from torchfem_bq.flow.schemes import corrections
from torchfem_bq.flow.schemes.scheme import Part, Scheme, Term, Tested


def scheme(flow: Flow, start: At, excess: Tensor) -> Scheme:
    momentum = flow.momentum

    def cells(new: At, old: At) -> Tested:
        value, flux = replace(momentum.form(old), streamline=None)(new.u)
        assert value is not None and flux is not None
        return {
            "u": Integrand(value - momentum.lift(old, excess), flux - new.p.value * identity(value, len(value))),
            "p": Integrand(-div(new.u.grad)),
        }

    velocity = Unknowns.constrained(flow.space, momentum.constraints, momentum.values(start.time))
    load = {"u": flow.basis.integrate(Integrand(start.data(momentum.force)))} if momentum.force else {}
    terms = [Term(flow.quadrature, cells), *_other_terms(momentum, "u"), *_pressure_jumps(flow)]
    part = Part({"u": velocity, "p": pressure(flow)}, terms + corrections.buoyancy(flow, excess), load)
    return Scheme(with_head(flow, part, excess), heat(flow, start), in_turn=True)


def heat(flow: Flow, start: At) -> Part | None:
    equation = flow.heat
    if equation is None:
        return None

    def cells(new: At, old: At) -> Tested:
        return {"T": replace(equation.form(old), streamline=None)(new.T)}

    unknowns = Unknowns.constrained(equation.basis.space, equation.constraints, equation.fixed(start))
    terms = [Term(flow.quadrature, cells), *_other_terms(equation, "T"), *corrections.convection(flow)]
    return Part({"T": unknowns}, terms, {"T": equation.load(start)})


def with_head(flow: Flow, part: Part, excess: Tensor) -> Part:
    """The flow's part, with the pressure beyond its outflow as one more unknown field."""
    head = flow.head
    if head is None:
        return part

    def outflow(new: At, old: At) -> Tested:
        value, grad = head.form(new.head)
        assert grad is not None
        return {"head": Integrand(value, grad - head.load(old, excess))}

    def traction(new: At, old: At) -> Tested:
        return {"u": Integrand(new.head.value * new.points.normal)}

    free = torch.zeros_like(head.space.one)
    free[0, head.nodes] = 1
    unknowns = Unknowns.constrained(head.space, Constraints(free), torch.zeros_like(free))
    terms = [Term(head.points, outflow), Term(head.points, traction, "surroundings")]
    return Part(part.unknowns | {"head": unknowns}, part.terms + terms, part.load)


def pressure(flow: Flow) -> Unknowns:
    """In a closed domain one node is held at 0. A condition on the mean would put a dense row in the matrix."""
    space = flow.pressure_basis.space
    free = space.one.clone()
    free[0, 0] = flow.momentum.open
    return Unknowns.constrained(space, Constraints(free), torch.zeros_like(free))


def _other_terms(equation: Equation, name: str) -> list[Term]:
    def tested(term: SideTerm, new: At, old: At) -> Tested:
        return {name: term.form(old)(getattr(new, name))}

    side_terms = [*equation.side_terms, stabilisation(equation.lps)] if equation.lps else equation.side_terms
    return [Term(term.points, partial(tested, term), term.role, pointwise=term.pointwise) for term in side_terms]


def _between(flow: Flow) -> tuple[FacetQuadrature, FacetQuadrature]:
    return interior_quadrature(flow.mesh, 2 * flow.method.degree - 1)


def _pressure_jumps(flow: Flow) -> list[Term]:
    """phi ([p], [q]) on the facets between cells (Dallmann 2015, equation 2.21)."""
    if not flow.pressure_basis.space.broken:
        return []
    here, there = flow.kept(_between)
    size = here.weights.sum(0) ** (1 / (flow.mesh.dim - 1))
    phi = Coefficient("method.pressure_jump", getattr(flow.method, "pressure_jump", 0), ("h",))
    weight = phi.checked(here.x, sign="> 0", h=size)
    return [Term(here, lambda new, old: {"p": Integrand(weight * (new.outside.p.value - new.p.value))}, beyond=there)]
