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
from torchfem_bq.flow.equations import Equation
from torchfem_bq.flow.flow import Flow, State
from torchfem_bq.flow.forms import along, viscous


def heat_flow(state: State, boundary: str) -> Tensor:
    """The heat that is conducted into the fluid through a boundary."""
    return state.flow.kept(Walls).heat_flows(state, [boundary])[boundary]


def force(state: State, boundary: str) -> Tensor:
    """The force of the fluid on a boundary, (dim,)."""
    return state.flow.kept(Walls).forces(state, [boundary])[boundary]


class Walls:
    """What `heat_flow` and `force` set up, kept for many states of one flow."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow

    def heat_flows(self, state: State, names: list[str]) -> dict[str, Tensor]:
        heat = self._flow.heat
        if heat is None or state.temperature is None:
            raise InputError("the flow is isothermal, so no heat flows")
        parts = [
            (wall.points.facets, (state.at.elsewhere(wall.points).data(flux)[0] * wall.points.weights).sum(0))
            for wall, flux in heat.heated
        ]
        if held := self._held:
            at = state.at.elsewhere(held.points)
            flux = heat.diffusivity(at) * along(held.points.normal, at.T.grad)
            parts.append((held.points.facets, held.totals(flux, state.heat_reaction)[0]))
        zero = self._flow.mesh.points.new_zeros(())
        return self._summed({name: sum((self._on(name, *part) for part in parts), zero) for name in names})

    def forces(self, state: State, names: list[str]) -> dict[str, Tensor]:
        if state.pressure is None:
            raise InputError("the state has no pressure, so no force: take it from a simulation")
        if not names:
            return {}
        wall, momentum = self._all, self._flow.momentum
        at, normal = state.at.elsewhere(wall.points), wall.points.normal
        stress = momentum.diffusivity(at) * along(normal, viscous(at.u.grad, momentum.symmetric))
        totals = wall.totals(stress - at.p.value * normal, state.momentum_reaction)
        return self._summed({name: -self._on(name, wall.points.facets, totals) for name in names})

    def _summed(self, shares: dict[str, Tensor]) -> dict[str, Tensor]:
        return dict(zip(shares, self._flow.mesh.team.sum(torch.stack(list(shares.values()))))) if shares else {}

    def _on(self, name: str, facets: Tensor, totals: Tensor) -> Tensor:
        return (totals * torch.isin(facets, self._flow.mesh.facets(name))).sum(-1)

    @cached_property
    def _held(self) -> "_Facets | None":
        flow = self._flow
        held = [patch for patch in flow.patches if patch.temperature]
        return _Facets(flow.heat, facets_of(flow.mesh, held)) if flow.heat and held else None

    @cached_property
    def _all(self) -> "_Facets":
        return _Facets(self._flow.momentum, facets_of(self._flow.mesh, self._flow.patches))


class _Facets:
    def __init__(self, equation: Equation, facets: Tensor) -> None:
        space, self.points = equation.basis.space.joined, equation.on(facets).points
        self._basis, self._dofs = basis_at(space, self.points), space.facet_dofs(facets)
        areas = self.points.weights.sum(0).expand_as(self._dofs)
        self._shares = areas / space.scatter(self._dofs)(areas)[self._dofs]

    def totals(self, flux: Tensor, reaction: Tensor | None) -> Tensor:
        """The integral over each facet, (components, facets)."""
        totals = (flux * self.points.weights).sum(1)
        if reaction is None:
            return totals
        beyond = reaction - self._basis.integrate(Integrand(flux))
        return totals + (beyond[:, self._dofs] * self._shares).sum(1)
