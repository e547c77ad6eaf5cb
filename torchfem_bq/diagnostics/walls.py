"""Flows of heat and of other scalars, and forces, on boundaries, from the residual of the equations.

The residual converges about twice as fast as the gradient at the wall does, and it closes the budgets. But it
belongs to nodes, and a node on the edge between two boundaries belongs to both. So each facet first gets the flux
that its own gradient gives, and only what the residual has beyond that is shared out.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache, cached_property, reduce

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, unknown
from torchfem_bq.codegen.pointwise import weighted_totals
from torchfem_bq.fem.basis import Integrand, basis_at
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow.boundaries.enclosure import Enclosure, radiates
from torchfem_bq.flow.boundaries.patches import both_sides
from torchfem_bq.flow.data.materials import own_facets
from torchfem_bq.flow.equation import Equation, ScalarEquation
from torchfem_bq.flow.forms import along
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.term import Term
from torchfem_bq.flow.terms.contact import Contact
from torchfem_bq.flow.terms.radiation import Radiation
from torchfem_bq.mesh.gradients import tracking


def heat_flow(state: Solution, boundary: str) -> Tensor:
    """The heat that is conducted into the domain through a boundary, or into the fluid from a solid."""
    if state.temperature is None:
        raise InputError("the flow is isothermal, so no heat flows")
    return state.model.cached(Walls).heat_flows(state, [boundary])[boundary]


def radiative_flows(state: Solution, names: list[str]) -> dict[str, Tensor]:
    """The net radiation that each boundary gives off."""
    model = state.model
    if not radiates(model):
        raise InputError("no wall has an emissivity, so there is no radiation")
    facets, amounts = model.cached(Enclosure).given_off(state.evaluated)
    named = model.cached(Walls).named
    return {name: (amounts * named(facets, name)).sum() * model.units.heat_capacity for name in names}


def scalar_flow(state: Solution, scalar: str, boundary: str) -> Tensor:
    """What diffuses of a scalar into the fluid through a boundary."""
    if scalar not in state.model.reader.scalars:
        raise unknown("scalar", scalar, state.model.reader.scalars)
    return state.model.cached(Walls).flows(state, scalar, [boundary])[boundary]


def force(state: Solution, boundary: str) -> Tensor:
    """The force of the fluid on a boundary, (dim,)."""
    return state.model.cached(Walls).forces(state, [boundary])[boundary]


class Walls:
    """What `heat_flow` and `force` set up, kept for many states of one flow."""

    def __init__(self, model: Model) -> None:
        self._model = model
        whole = model.mesh.global_mesh
        faces = list(model.materials.faces(whole)) if model.heat else []
        contacts = both_sides(whole, model.contacts)  # Their own term says what passes them.
        for place, (name, here, there) in enumerate(faces):
            is_bonded = ~torch.isin(here, contacts)
            faces[place] = name, here[is_bonded], there[is_bonded]
        self._dirichlet = cache(lambda equation: _Facets(equation, equation.dirichlet_facets))
        pushed = _pushed_facets(model)
        self.named = cache(lambda facets, name: torch.isin(facets, _receiving_facets(model, name)))
        self._pushed = cache(lambda facets, name: torch.isin(facets, pushed[model.mesh.name_of(name)]))
        self._solids = [_Solid(model, name, faces) for name, _, _ in faces]

    def heat_flows(self, state: Solution, names: list[str]) -> dict[str, Tensor]:
        """The `flows` of the temperature, in the user's units."""
        flows = self.flows(state, "temperature", names)
        units = self._model.units
        return {name: flow * units.heat_capacity for name, flow in flows.items()} if units.is_si else flows

    def flows(self, state: Solution, scalar: str, names: list[str]) -> dict[str, Tensor]:
        """What diffuses in through each boundary."""
        equation = self._model.scalars[scalar]
        parts = []
        for term in (term for term in _exchanges(equation) if not term.on_cells):
            fields = state.evaluated.on_points(term.points)
            parts.append((fields.points.facets, -(term.sink(fields)[0] * term.points.weights).sum(0)))
        amounts = {name: [self._on(name, *part) for part in parts] for name in names}
        reaction = state.reactions.get(scalar)
        totals = None
        for name in names if equation.wall_values else ():
            if reaction is not None and (weights := self._model.cached(_own_nodes, scalar, name)) is not None:
                amounts[name].append(weighted_totals(reaction[:, None], weights)[0])
                continue
            dirichlet = self._dirichlet(equation)
            if totals is None:
                totals = dirichlet.totals(_influx(state, equation, dirichlet), reaction)[0]
            amounts[name].append(self._on(name, dirichlet.points.facets, totals))
        shares = {name: reduce(torch.add, each or [equation.zero.sum()]) for name, each in amounts.items()}
        named = {name: self._model.mesh.name_of(name) for name in names}
        if equation is self._model.heat and any(solid.emitting.keys() & named.values() for solid in self._solids):
            for solid, inflows in self._solid_inflows(state):
                for name in (name for name in names if named[name] in solid.emitting):
                    shares[name] = shares[name] - (inflows * solid.emitting[named[name]]).sum()
        return self._summed(shares)

    def forces(self, state: Solution, names: list[str]) -> dict[str, Tensor]:
        if state.pressure is None:
            raise InputError("the state has no pressure, so no force: take it from a simulation")
        if not names:
            return {}
        wall = self._all
        momentum = self._model.momentum
        fields = state.evaluated.on_points(wall.points)
        normal = wall.points.normal
        stress = along(normal, momentum.diffusion(fields, eddies=False).flux(fields.u.grad))
        density = self._model.units.density
        totals = density * wall.totals(stress - fields.p.value / density * normal, state.reactions.get("velocity"))
        return self._summed({name: -(totals * self._pushed(wall.points.facets, name)).sum(-1) for name in names})

    def _solid_inflows(self, state: Solution) -> Iterator[tuple["_Solid", Tensor]]:
        """What a solid has taken from a later one counts for that one too, so that each one's heat flows add up."""
        given: dict[str, Tensor | float] = defaultdict(float)
        for solid in self._solids:
            inflows, taken = solid.inflows(state, given[solid.name])
            for name, amounts in taken.items():
                given[name] = given[name] + amounts
            yield solid, inflows

    def _summed(self, shares: dict[str, Tensor]) -> dict[str, Tensor]:
        communicator = self._model.mesh.communicator
        if not shares or communicator.size == 1:
            return shares
        return dict(zip(shares, communicator.sum(torch.stack(list(shares.values())))))

    def _on(self, name: str, facets: Tensor, totals: Tensor) -> Tensor:
        return (totals * self.named(facets, name)).sum(-1)

    @cached_property
    def _all(self) -> "_Facets":
        return _Facets(self._model.momentum, self._model.fluid_boundary)


class _Solid:
    """The heat that enters a solid, from the residual of the heat equation on its own cells.

    `solids` has each solid's name, its facets toward other materials on the global mesh, and their other sides. Those
    toward an earlier solid are left to that one. `emitting` says for each boundary which of the others it has.
    """

    def __init__(self, model: Model, name: str, solids: list[tuple[str, Tensor, Tensor]]) -> None:
        assert model.heat is not None
        mesh = model.mesh
        self.name = name
        self._heat = heat = model.heat
        self._cells = model.materials.cells[name]
        place = model.materials.solids.index(name)
        _, faces, beyond = solids[place]
        earlier = torch.isin(beyond, torch.cat([beyond[:0], *(theirs for _, theirs, _ in solids[:place])]))
        held = heat.dirichlet_facets[self._cells[mesh.split(heat.dirichlet_facets)[0]]]
        bounding = torch.cat([own_facets(mesh, faces[~earlier]), held]).unique()

        def toward(groups: dict[str, Tensor]) -> dict[str, Tensor]:
            found = {group: faces[torch.isin(beyond, facets)] for group, facets in groups.items()}
            return {group: torch.isin(bounding, own_facets(mesh, ours)) for group, ours in found.items() if len(ours)}

        self._facets = _Facets(heat, bounding)
        self.emitting = toward(dict(mesh.global_mesh.boundaries))
        self._later = toward({other: theirs for other, theirs, _ in solids[place + 1 :]})

    def inflows(self, state: Solution, given: Tensor | float) -> tuple[Tensor, dict[str, Tensor]]:
        """Through each facet, and at the nodes from each later solid. Earlier solids were `given` that at the nodes."""
        flux = _influx(state, self._heat, self._facets)
        if not state.reactions:
            return self._facets.totals(flux, None)[0], {}
        residual = self._residual(state) + given
        taken = {name: self._facets.at_nodes(flux, residual, facets) for name, facets in self._later.items()}
        return self._facets.totals(flux, residual)[0], taken

    def _residual(self, state: Solution) -> Tensor:
        heat = self._heat
        fields = state.evaluated_on(heat)
        stored = None if state.heating is None else heat.capacity(fields) * heat.basis.values(state.heating)
        integrands: list[tuple[Quadrature, Integrand | Tensor]] = [
            (fields.points, Integrand(stored, heat.diffusion(fields, eddies=False).flux(fields.T.grad)))
        ]
        for term in _exchanges(heat):
            here = fields.on_points(term.points)
            integrands.append((term.points, term.integrand(here, here)))
        residual = torch.zeros_like(heat.one)
        for points, integrand in integrands:
            basis = basis_at(heat.space, points)
            inside = self._cells if points.cells is None else self._cells[points.cells]
            residual = residual + basis.scatter(basis.local_integrals(integrand) * inside)
        return residual


def _exchanges(equation: ScalarEquation) -> list[Term]:
    """The terms by which a cell gets some of a scalar's quantity, other than by convection and diffusion."""
    return [term for term in equation.terms if not term.conserving or isinstance(term, Contact | Radiation)]


def _receiving_facets(model: Model, name: str) -> Tensor:
    """Those of a boundary on the side that flows are counted into. A thin plate in the fluid has two."""
    facets = model.mesh.facets(name)
    if model.mesh.part:  # The terms that act on both sides need the whole mesh.
        return facets
    sides = both_sides(model.mesh, facets[model.materials.is_wet(model.mesh, facets)])
    return torch.cat([facets, sides[model.materials.is_wet(model.mesh, sides)]])


def _pushed_facets(model: Model) -> dict[str, Tensor]:
    """By boundary, the facets that the fluid can push on. A plate has them on both sides."""
    mesh = model.mesh
    if not len(model.plates):
        return dict(mesh.boundaries)
    whole = mesh.global_mesh
    return {name: own_facets(mesh, both_sides(whole, facets)) for name, facets in whole.boundaries.items()}


def _own_nodes(model: Model, scalar: str, name: str) -> Tensor | None:
    """The weights that sum a reaction over a boundary, if that shares no node with another that holds the scalar."""
    space = model.scalars[scalar].space.continuous
    held = model.scalars[scalar].dirichlet_facets
    chosen = torch.isin(held, model.mesh.facets(name))
    nodes = space.nodes_on(held[chosen])
    if model.mesh.communicator.any(bool(torch.isin(nodes, space.nodes_on(held[~chosen])).any()))[0]:
        return None
    return space.index_map.owned(torch.zeros_like(space.one[0]).index_fill_(0, nodes, 1))


def _influx(state: Solution, equation: ScalarEquation, facets: "_Facets") -> Tensor:
    """By the scalar's own gradient on the facets."""
    fields = state.evaluated.on_points(facets.points)
    return along(facets.points.normal, equation.diffusion(fields, eddies=False).flux(fields[equation.name].grad))


class _Facets:
    def __init__(self, equation: Equation, facets: Tensor) -> None:
        space = equation.space.continuous
        with tracking(space.mesh.points):
            self.points = equation.facet_basis(facets).points
            self._basis = basis_at(space, self.points)
            self._dofs = space.facet_dofs(facets)
            areas = self.points.weights.sum(0).expand_as(self._dofs)
            self._scatter = space.scatter(self._dofs)
            self._shares = areas / self._scatter(areas)[self._dofs]

    def totals(self, flux: Tensor, reaction: Tensor | None) -> Tensor:
        """The integral over each facet, (components, facets)."""
        totals = (flux * self.points.weights).sum(1)
        if reaction is None:
            return totals
        beyond = reaction - self._basis.integrate(Integrand(flux))
        return totals + (beyond[:, self._dofs] * self._shares).sum(1)

    def at_nodes(self, flux: Tensor, reaction: Tensor, chosen: Tensor) -> Tensor:
        """The share of the reaction that belongs to the `chosen` facets."""
        beyond = reaction - self._basis.integrate(Integrand(flux))
        return self._basis.integrate(Integrand(flux * chosen)) + beyond * self._scatter(self._shares * chosen)
