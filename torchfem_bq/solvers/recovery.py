"""The reactions of a state of which only the fields are known, from the equations that it solves.

A reaction is the residual at a wall's nodes, with the time derivative in it. The equations at all other nodes give that
derivative, by one solve with the mass matrix. So the result differs from a step's own by that step's error in time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from timestepping import bdf_weights
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.unknowns import Unknowns
from torchfem_bq.flow.equation import ScalarEquation, TransportEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.hydrostatics import background_of
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.timescales import diffusion_speed
from torchfem_bq.linalg.conjugate_gradients import SymmetricSystem
from torchfem_bq.linalg.krylov import Map
from torchfem_bq.parallel.index_map import IndexMap
from torchfem_bq.solvers.levels import field_values, has_total_pressure, level_of, term_data
from torchfem_bq.solvers.norms import mass_weights
from torchfem_bq.solvers.steady.stabilisation import needs_stabilisation
from torchfem_bq.solvers.steady.system import SteadySystem, System
from torchfem_bq.solvers.transient.control.settling import added_terms
from torchfem_bq.solvers.transient.splitting.exterior_pressure import ExteriorPressureSolver


def recovered_steady(state: Solution) -> Solution:
    """A steady state with its reactions and its budgets."""
    system = SteadySystem(state)
    y = _unknowns(system, state)
    if needs_stabilisation(state):
        # Its solver may have used none. The equations that it solves leave the smaller residual.
        plain = system.norm(system.residual(y))
        system.stabilise(True)
        system.stabilise(system.norm(system.residual(y)) < plain)
    return replace(system.state(y), fields=state.fields)


def recovered(state: Solution, past: Sequence[float], explicit: bool, exterior: Mapping[str, Tensor]) -> Solution:
    """The state after a step, with its reactions and its `heating`.

    The boundary values are differenced over the `past` times, newest first, as the step did. An `explicit` step has
    a lumped mass. `exterior` is as in a `Background`.
    """
    model = state.model
    background = replace(background_of(state), exterior=exterior)
    fields = field_values(model, level_of(state, background).evolving, state.time, background)
    data = term_data(model, fields, explicit, state.stabilised)
    surroundings = FieldValues(model.quadrature, {}, state.time, background, step_data=data)
    system = System(model, surroundings, float(diffusion_speed(state)))
    system.terms += added_terms(model, data)
    y = _unknowns(system, state)
    reactions = system.reactions(y)

    weights = bdf_weights(state.time, past)[1:]
    earlier = [model.formulation.unknowns(model, replace(surroundings, time=time)) for time in past]
    rates = {}
    for equation in (each for each in model.transported if each.evolves):
        name = equation.name
        unknowns = system.unknowns[name]
        changes = [weight * (then[name].fixed - unknowns.fixed) for weight, then in zip(weights, earlier)]
        at_walls = torch.stack(changes).sum(0)
        mass = _mass(equation, fields, lumped=explicit)
        load = -system.residual(y, [name]) - unknowns.restrict(mass(at_walls))
        rates[name] = at_walls + unknowns.expand(_solved(mass, equation, unknowns, load))
        reactions[name] = reactions[name] + equation.space.join(mass(rates[name]))
    return replace(state, reactions=reactions, heating=rates.get("temperature") if model.materials.solids else None)


def _unknowns(system: System, state: Solution) -> Tensor:
    model = state.model
    background = system.background
    level = level_of(state, background)
    pressure = level.pressure
    if has_total_pressure(model):
        assert state.pressure is not None
        space = model.continuity.space
        finer = state.pressure.space
        total = state.pressure.coefficients / model.units.density + level.velocity.square().sum(0, keepdim=True) / 2
        table = model.mesh.tensor(finer.element.tabulate(space.element.nodes)[0])
        pressure = space.scatter(space.dofs)(table @ total[:, finer.dofs]) - background.pressure
    coefficients = level.evolving | {"pressure": model.pressure_levels().pinned(pressure)}
    if model.exterior_pressure:
        fields = field_values(model, level.evolving, state.time, background)
        coefficients[model.exterior_pressure.name] = model.cached(ExteriorPressureSolver)(fields)
    return system.fit(coefficients)


def _mass(equation: TransportEquation, fields: FieldValues, lumped: bool) -> Map:
    """What multiplies the time derivative of a field's coefficients. Solids and latent heat add to it."""
    basis = equation.basis
    here = fields.on_points(basis.points)
    storage = equation.storage if isinstance(equation, ScalarEquation) else []
    extra = sum((here.slope(term.content, equation.name) for term in storage), basis.points.x.new_zeros(1, 1, 1))
    volumes = basis.integrate(Integrand(extra.new_ones(1, 1, 1)))

    def mass(rate: Tensor) -> Tensor:
        if lumped:
            return volumes * rate + basis.integrate(Integrand(extra * basis.values(rate)))
        return basis.integrate(Integrand((1 + extra) * basis.values(rate)))

    return mass


def _solved(mass: Map, equation: TransportEquation, unknowns: Unknowns, load: Tensor) -> Tensor:
    if not len(load):
        return load
    squared = unknowns if unknowns.frames is None else replace(unknowns, frames=unknowns.frames**2)
    diagonal = squared.restrict(mass_weights(equation.basis).expand_as(unknowns.fixed))
    index_map = IndexMap.serial(len(load), load.device)

    def operator(y: Tensor) -> Tensor:
        return unknowns.restrict(mass(unknowns.expand(y[0])))[None]

    return SymmetricSystem(operator, index_map, jacobi=1 / diagonal[None]).solve(load[None], 1e-9).solution[0]
