"""Taylor-Hood and MINI elements with skew convection (Campana, Munoz and Otarola, equation 50 and Algorithm 1).

The forms are those of the transient solver, without the time derivative.
"""

from dataclasses import replace
from functools import partial

import torch

from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.constraints import Constraints
from torchfem_bq.fem.unknowns import Unknowns
from torchfem_bq.flow.at import At
from torchfem_bq.flow.equations import Equation, FacetTerm
from torchfem_bq.flow.flow import Flow
from torchfem_bq.flow.forms import div, identity, local_projection
from torchfem_bq.flow.schemes.scheme import Part, Scheme, Term, Tested


def scheme(flow: Flow, start: At, excess: float) -> Scheme:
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
    terms = [Term(flow.quadrature, cells), *_other_terms(momentum, "u")]
    return Scheme(Part({"u": velocity, "p": pressure(flow)}, terms, load), heat(flow, start), in_turn=True)


def heat(flow: Flow, start: At) -> Part | None:
    equation = flow.heat
    if equation is None:
        return None

    def cells(new: At, old: At) -> Tested:
        return {"T": replace(equation.form(old), streamline=None)(new.T)}

    unknowns = Unknowns.constrained(equation.basis.space, equation.constraints, equation.fixed(start))
    return Part(
        {"T": unknowns}, [Term(flow.quadrature, cells), *_other_terms(equation, "T")], {"T": equation.load(start)}
    )


def pressure(flow: Flow) -> Unknowns:
    """In a closed domain one node is held at 0. A condition on the mean would put a dense row in the matrix."""
    space = flow.pressure_basis.space
    free = space.one.clone()
    free[0, 0] = len(flow.momentum.outflow_facets) > 0
    return Unknowns.constrained(space, Constraints(free), torch.zeros_like(free))


def _other_terms(equation: Equation, name: str) -> list[Term]:
    def on_facets(term: FacetTerm, new: At, old: At) -> Tested:
        return {name: term.form(old)(getattr(new, name))}

    def stabilisation(new: At, old: At) -> Tested:
        assert equation.lps is not None
        streamline = equation.lps.streamline(old.u.value)
        return {name: Integrand(grad=local_projection(getattr(new, name), streamline, equation.lps.fluctuation))}

    terms = [Term(term.points, partial(on_facets, term), term.role) for term in equation.facet_terms]
    return [*terms, Term(equation.basis.points, stabilisation, pointwise=False)] if equation.lps else terms
