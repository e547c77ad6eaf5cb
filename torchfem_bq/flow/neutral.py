"""What the steady equations leave open: rigid motions that nothing brakes, and a scalar's level that nothing holds.

A run in time would keep its momentum in these motions, and its amount of the scalar, so the iteration does too. Where a
force pushes a motion there is no steady state to help to: a drift is then refused, and a rotation is not open.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.function import Function
from torchfem_bq.fem.quadrature import FacetQuadrature
from torchfem_bq.fem.unknowns import Unknowns
from torchfem_bq.flow.boundaries.openings import fluid_passes
from torchfem_bq.flow.equation import Equation, ScalarEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.term import SplitTerm, integrated, integrated_terms
from torchfem_bq.flow.terms.inflow import Inflow

_ROUND = 1e-3  # how far the walls and the forces may depart from symmetry about an axis
_IMBALANCE = 1e-3  # of the amount that passes; less can be the error of quadrature


@dataclass(frozen=True, eq=False)
class Mode:
    """A `direction` in the unknowns of a `field`, and the `measure` that says how much of it a state has.

    A `drift` along a periodic axis is open only while there is no pattern for it to carry along. Its `resistance` is
    what sources and sinks make of it: a force that the pressure balances.
    """

    field: str
    direction: Tensor
    measure: Tensor
    drift: bool = False
    resistance: Tensor | None = None


@torch.no_grad()
def rigid_motions(model: Model, velocity: Unknowns, load: Tensor, fields: FieldValues) -> list[Mode]:
    """The drifts and rotations that are open. `load` has the given forces against every basis function."""
    if any(patch.kind != "slip" for patch in model.patches):
        return []
    tractions = [term for term in model.momentum.terms if term.constant and term.role == "wall"]
    load = load - integrated_terms(model.momentum.space, tractions, fields)
    candidates = [(motion, True) for motion in _translations(model, fields)]
    candidates += [(motion, False) for motion in _rotations(model, fields)]
    modes = []
    for motion, drift in candidates:
        # A force on one of these motions holds the motion that causes it. Other forces, the pressure may balance.
        resistance = _resistance(model, model.momentum, motion, fields)
        if not all(_cancels(model, resistance, other, 1e-6 if drift else _ROUND) for other, _ in candidates):
            continue
        if _cancels(model, load, motion, 1e-6 if drift else _ROUND):
            mode = _mode(model.momentum, velocity, motion)
            modes.append(replace(mode, drift=drift, resistance=velocity.restrict(resistance)))
        elif drift:
            raise InputError(
                "fluid.force or a traction pushes the fluid along a periodic axis, and nothing brakes it: give it a "
                "no-slip wall, friction or drag, or run it in time with inertia"
            )
    return modes


@torch.no_grad()
def scalar_levels(
    model: Model, scalar: ScalarEquation, unknowns: Unknowns, load: Tensor, fields: FieldValues
) -> list[Mode]:
    """The constant in each part where nothing holds the scalar. `load` has its given sources and fluxes."""
    return [_level(model, scalar, unknowns, load * (one > 0), one) for one in _floating_parts(model, scalar, fields)]


def _floating_parts(model: Model, scalar: ScalarEquation, fields: FieldValues) -> Iterator[Tensor]:
    """The coefficients of the function that is 1 on each such part."""
    reactions = [term for term in scalar.sources_and_sinks if term.nonlinear]
    if any(term.on_cells for term in reactions):
        return
    held = [scalar.dirichlet_facets]
    held += [term.points.facets for term in reactions if isinstance(term.points, FacetQuadrature)]
    held += [term.points.facets for term in scalar.terms if isinstance(term, Inflow)]
    held_cells = model.mesh.split(torch.cat(held))[0]
    for part in [torch.ones_like(model.materials.fluid)] if scalar is model.heat else model.parts:
        one = scalar.space.one * scalar.space.touched_by(part)
        is_held = bool(part[held_cells].any() | _resistance(model, scalar, one, fields).any())
        if not model.mesh.communicator.any(is_held)[0]:
            yield one


def _level(model: Model, scalar: ScalarEquation, unknowns: Unknowns, load: Tensor, one: Tensor) -> Mode:
    value = "temperature" if scalar is model.heat else f"value for {scalar.name}"
    advice = f"a steady {scalar.name} needs a boundary with a {value}"
    if any(term.scalars_read for term in scalar.sources_and_sinks):
        raise InputError(f"{advice}, since its sources depend on other scalars: give it one, or run in time")
    net, gross = scalar.space.index_map.dots((load, one), (load.abs(), torch.ones_like(one))).tolist()
    if gross and fluid_passes(model, 0.0):
        raise InputError(
            f"{advice} where fluid passes through and takes up {scalar.data.quantity}: give the inflow one"
        )
    if abs(net) > _IMBALANCE * gross:
        net *= model.units.heat_capacity if scalar is model.heat else 1.0
        raise InputError(
            f"{advice}, or {scalar.data.quantity} fluxes and sources that add up to zero: they add up to {net:.4g}"
        )
    return _mode(scalar, unknowns, one, scalar.capacity(FieldValues(scalar.basis.points, {}, 0.0)))


def check_exchange(model: Model) -> None:
    """Scalars that only turn into each other keep their sum, which the steady equations do not say."""
    loose = {name: scalar for name, scalar in model.scalars.items() if not scalar.is_held}
    reads = {name: set().union(*(term.scalars_read for term in each.sources_and_sinks)) for name, each in loose.items()}
    for name, others in reads.items():
        if partners := sorted((others & loose.keys()) - {name}):
            raise InputError(
                f"the source of {name} depends on {partners[0]}, and no boundary gives either a value, so their steady "
                "amounts depend on the way there: run in time"
            )


def _resistance(model: Model, equation: Equation, coefficients: Tensor, fields: FieldValues) -> Tensor:
    """What an equation's sources and sinks make of a field, against every basis function, if the others are zero."""
    fields = _at_background(model, fields).with_functions({equation.name: Function(equation.space, coefficients)})
    integrands = []
    for term in equation.sources_and_sinks:
        here = fields.on_points(term.points)
        if isinstance(term, SplitTerm) and (form := term.response(here)):
            integrands.append((term.points, form(here[equation.name])))
    return torch.zeros_like(coefficients) + integrated(equation.space, integrands)


def _at_background(model: Model, fields: FieldValues) -> FieldValues:
    """The fluid at rest, with each scalar at its offset."""
    return fields.with_functions({each.name: Function(each.space, each.zero) for each in model.transported})


def _cancels(model: Model, load: Tensor, motion: Tensor, tolerance: float) -> bool:
    """Whether a load does no work on a motion."""
    dots = model.momentum.space.index_map.dots
    work, most = dots((load, motion))[0], dots((load.norm(dim=0)[None], motion.norm(dim=0)[None]))[0]
    return bool(work.abs() <= tolerance * most)


def _mode(equation: Equation, unknowns: Unknowns, coefficients: Tensor, capacity: Tensor | float = 1.0) -> Mode:
    measure = equation.basis.integrate(Integrand(capacity * equation.basis.values(coefficients)))
    return Mode(equation.name, unknowns.fit(coefficients), unknowns.restrict(measure))


def _buoyancies(model: Model, fields: FieldValues) -> list[Tensor]:
    return list(model.momentum.buoyancies(_at_background(model, fields)).values())


def _periods(model: Model) -> list[Tensor]:
    """They are kept, since a run in time lets go of the global mesh."""
    return model.mesh.global_mesh.periods()


def _translations(model: Model, fields: FieldValues) -> Iterator[Tensor]:
    """The translations along periodic axes that the walls let pass, and on which buoyancy does no work."""
    across = [model.facet_rule(patch).normal for patch in model.patches] + _buoyancies(model, fields)
    for period in model.cached(_periods):
        padded = torch.nn.functional.pad(period, (0, model.mesh.directions - len(period)))
        axis = (padded / period.norm()).to(model.mesh.points)[:, None, None]
        blocks = (bool((axis * each).sum(0).abs().max() > 1e-6 * each.abs().max()) for each in across if each.numel())
        if not model.mesh.communicator.any(any(blocks))[0]:
            yield axis[:, 0] * model.momentum.space.one


def _rotations(model: Model, fields: FieldValues) -> Iterator[Tensor]:
    """The rotations about the centre that slip walls let pass, and on which buoyancy does no work."""
    space = model.momentum.space
    rule = model.quadrature
    momentum = model.momentum
    if model.mesh.axisymmetric:
        swirl = model.mesh.tensor([[0], [0], [1]])
        if not any((buoyancy * swirl[..., None]).any() for buoyancy in _buoyancies(model, fields)):
            yield swirl * space.from_nodes(space.points[:1] / model.mesh.extent[0])
        return
    if space.broken or momentum.constraints.oblique is None:
        return
    if model.mesh.part:
        raise InputError(
            "a steady or creeping flow within slanted or curved slip walls alone is not distributed: use no torchrun"
        )
    dim = model.mesh.dim
    axes = torch.eye(3, dtype=rule.x.dtype, device=rule.x.device)[2 if dim == 2 else 0 :]

    def turned(arms: Tensor) -> Tensor:
        """Each axis times `arms`, (axes, dim, points)."""
        padded = torch.nn.functional.pad(arms, (0, 0, 0, 3 - dim))
        return torch.linalg.cross(axes[:, :, None], padded[None], dim=1)[:, :dim]

    arms = space.points - rule.mean(rule.x)[:, None]
    turns = torch.stack([space.from_nodes(turn) for turn in turned(arms / arms.norm(dim=0).max())])
    walls = len(space.nodes_on(model.mesh.outer))
    faults = [torch.stack([turn - momentum.constraints.project(turn) for turn in turns]) / walls**0.5]
    faults += [turned((period / period.norm())[:, None]) for period in model.mesh.periods()]
    for buoyancy in _buoyancies(model, fields):
        if buoyancy.any():
            work = torch.stack([(momentum.basis.values(turn) * buoyancy).sum(0) for turn in turns])
            faults.append(work * (rule.weights / rule.measure).sqrt() / buoyancy.abs().max())
    flat = torch.cat([fault.flatten(1) for fault in faults], 1)
    squares, mixes = torch.linalg.eigh(flat @ flat.T)
    yield from torch.tensordot(mixes.T[squares < _ROUND**2], turns, 1)
