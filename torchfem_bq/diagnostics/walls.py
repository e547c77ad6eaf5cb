"""Heat flows and forces on boundaries, from the residual of the discrete equations.

The residual converges about twice as fast as the gradient at the wall does, and it closes the budgets. But it
belongs to nodes, and a node on the edge between two boundaries belongs to both. So each facet first gets the flux
that its own gradient gives, and only what the residual has beyond that is shared out.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError
from torchfem_bq.fem.basis import Integrand, basis_at
from torchfem_bq.flow.boundaries import facets_of
from torchfem_bq.flow.equation import Equation
from torchfem_bq.flow.forms import along, viscous
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution


def heat_flow(state: Solution, boundary: str) -> Tensor:
    """The heat that is conducted into the fluid through a boundary."""
    return state.model.cached(Walls).heat_flows(state, [boundary])[boundary]


def force(state: Solution, boundary: str) -> Tensor:
    """The force of the fluid on a boundary, (dim,)."""
    return state.model.cached(Walls).forces(state, [boundary])[boundary]


class Walls:
    """What `heat_flow` and `force` set up, kept for many states of one flow."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def heat_flows(self, state: Solution, names: list[str]) -> dict[str, Tensor]:
        heat = self._model.heat
        if heat is None or state.temperature is None:
            raise InputError("the flow is isothermal, so no heat flows")
        parts = []
        for term in (term for term in heat.sources_and_sinks if not term.on_cells):
            fields = state.evaluated.on_points(term.points)
            integrand = term.integrand(fields, fields)
            assert isinstance(integrand, Integrand) and integrand.value is not None
            parts.append((fields.points.facets, -(integrand.value[0] * term.points.weights).sum(0)))
        if dirichlet := self._dirichlet:
            fields = state.evaluated.on_points(dirichlet.points)
            flux = heat.diffusivity(fields) * along(dirichlet.points.normal, fields.T.grad)
            parts.append((dirichlet.points.facets, dirichlet.totals(flux, state.reactions.get(heat.name))[0]))
        zero = self._model.mesh.points.new_zeros(())
        return self._summed({name: sum((self._on(name, *part) for part in parts), zero) for name in names})

    def forces(self, state: Solution, names: list[str]) -> dict[str, Tensor]:
        if state.pressure is None:
            raise InputError("the state has no pressure, so no force: take it from a simulation")
        if not names:
            return {}
        wall = self._all
        momentum = self._model.momentum
        fields = state.evaluated.on_points(wall.points)
        normal = wall.points.normal
        stress = momentum.diffusivity(fields) * along(normal, viscous(fields.u.grad, momentum.symmetric_stress))
        totals = wall.totals(stress - fields.p.value * normal, state.reactions.get("velocity"))
        return self._summed({name: -self._on(name, wall.points.facets, totals) for name in names})

    def _summed(self, shares: dict[str, Tensor]) -> dict[str, Tensor]:
        return (
            dict(zip(shares, self._model.mesh.communicator.sum(torch.stack(list(shares.values()))))) if shares else {}
        )

    def _on(self, name: str, facets: Tensor, totals: Tensor) -> Tensor:
        return (totals * torch.isin(facets, self._model.mesh.facets(name))).sum(-1)

    @cached_property
    def _dirichlet(self) -> "_Facets | None":
        heat = self._model.heat
        return _Facets(heat, facets_of(heat.mesh, list(heat.wall_values))) if heat and heat.wall_values else None

    @cached_property
    def _all(self) -> "_Facets":
        return _Facets(self._model.momentum, facets_of(self._model.mesh, self._model.patches))


class _Facets:
    def __init__(self, equation: Equation, facets: Tensor) -> None:
        space = equation.space.continuous
        self.points = equation.facet_basis(facets).points
        self._basis = basis_at(space, self.points)
        self._dofs = space.facet_dofs(facets)
        areas = self.points.weights.sum(0).expand_as(self._dofs)
        self._shares = areas / space.scatter(self._dofs)(areas)[self._dofs]

    def totals(self, flux: Tensor, reaction: Tensor | None) -> Tensor:
        """The integral over each facet, (components, facets)."""
        totals = (flux * self.points.weights).sum(1)
        if reaction is None:
            return totals
        beyond = reaction - self._basis.integrate(Integrand(flux))
        return totals + (beyond[:, self._dofs] * self._shares).sum(1)
