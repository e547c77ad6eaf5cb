"""How fast a state changes: what the step size and the end of a run are judged by."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from timestepping.arithmetic import larger, quotient, smaller
from torchfem_bq.base.readings import read
from torchfem_bq.codegen.formula import Sums
from torchfem_bq.codegen.pointwise import pointwise, ratio
from torchfem_bq.fem.basis import added
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow.equation import TransportEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import AtPoints, applied
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.nonlinear_sources import RATE
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.term import SplitTerm
from torchfem_bq.replay.functions import replayed
from torchfem_bq.replay.trees import record


@record
@dataclass(frozen=True)
class Rates:
    """Rates of a state, in unit time.

    Attributes:
        frequency: The buoyancy frequency of the scalars' rms gradients.
        stable: That of the stratification, if it is stable on the whole.
        viscous: The rate at which viscosity brakes the largest eddy.
        braking: The same with any drag, where that lets the fluid move.
        diffusive: The rate at which the largest spot of the slowest scalar fades.
        reacting: The fastest rate at which sources and sinks change a uniform field, as drag does.
        turning: The rate at which they turn a uniform velocity, as the Coriolis force does.
        buoyancy: The rms force of a unit of each buoyant scalar.
        roughness: By field, the relative size of the ripples that the mesh causes in it, as at a melting front.
    """

    frequency: float = 0.0
    stable: float = 0.0
    viscous: float = 0.0
    braking: float = 0.0
    diffusive: float = 0.0
    reacting: float = 0.0
    turning: float = 0.0
    buoyancy: Mapping[str, float] = field(default_factory=dict)
    inertia: bool = True
    roughness: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, state: Solution) -> "Rates":
        model = state.model
        buoyant, tensors = _means_for_rates(state)
        means = read(tensors)
        wavenumber_squared = model.cached(_lowest_eigenvalue)
        viscosity, steepness, signed, gross, *forces = means["velocity"]
        viscous = viscosity * wavenumber_squared
        braking, turning = means.get("velocity reaction", (viscous, 0.0))
        reacting = (braking - viscous + turning) * model.fluid.inertia
        squares = dict(zip(buoyant, forces))
        fading = []
        for name in model.scalars:
            resistance, capacity = means[name]
            fading.append(wavenumber_squared / (resistance * capacity) if resistance else 0.0)
            reacting = larger(reacting, *means.get(f"{name} reaction", ()))
            for traction in means.get(f"{name} traction", ()):
                squares[name] = squares.get(name, 0.0) + traction * wavenumber_squared**2
        diffusive = smaller(*fading) if fading else 0.0
        return cls(
            frequency=steepness**0.25,
            stable=quotient(larger(signed, 0.0), gross, 0.0) ** 0.5,
            viscous=viscous or diffusive,  # Without any fluid, these two only set scales.
            braking=braking or diffusive,
            diffusive=diffusive,
            reacting=reacting,
            turning=turning,
            buoyancy={name: square**0.5 for name, square in squares.items()},
            inertia=model.fluid.inertia,
            roughness={name: means[f"{name} ripples"][0] for name in model.fields if f"{name} ripples" in means},
        )

    def slowed(self, frequency: float) -> float:
        """The rate at which buoyancy of this frequency really acts: in a viscous fluid it creeps."""
        creeping = quotient(frequency**2, self.braking + self.diffusive, frequency)
        return smaller(frequency, creeping) if self.inertia else creeping

    @property
    def longest_explicit(self) -> float:
        """The longest step that one pass of the pressure correction can take.

        Its projection knows nothing of a force that turns the velocity. And extrapolated buoyancy makes internal waves
        grow by about (N dt)^4 / 2 in a step, which diffusion must take away again.
        """
        for_turning = 1 / self.turning if self.turning else math.inf
        if not self.stable:
            return for_turning
        damping = self.braking + self.diffusive
        for_waves = larger(smaller(damping / self.stable, 0.5) ** (1 / 3) / self.stable, 0.5 * damping / self.stable**2)
        return smaller(for_turning, for_waves)


@replayed
@torch.no_grad()
def _means_for_rates(state: Solution) -> tuple[list[str], dict[str, Tensor]]:
    """The names of the buoyant scalars, and the means that `Rates` follow from."""
    model = state.model
    fields = state.evaluated
    rule = model.quadrature
    viscosity = model.momentum.diffusivity(fields)
    buoyancies = model.momentum.buoyancies(fields)
    gradients = tuple(fields[name].grad[0] for name in buoyancies)
    means = {"velocity": _means(rule, _in_fluid(rule.weights, viscosity, tuple(buoyancies.values()), gradients))}
    if (matrix := reaction_matrix(model.momentum, fields)) is not None:
        # The fluid moves where the drag is least.
        viscous = means["velocity"][0] * model.cached(_lowest_eigenvalue)
        braking = _harmonic_mean(rule, viscous + matrix.diagonal().mean(-1))
        turning = rule.mean((matrix - matrix.transpose(0, 1)).abs().sum(1).amax(0) / 2)
        means["velocity reaction"] = torch.stack([braking, turning])
    for name, scalar in model.scalars.items():
        own = state.evaluated_on(scalar)
        capacity = scalar.capacity(own)
        means[name] = _means(own.points, _in_scalar(own.points.weights, scalar.diffusivity(own), capacity))
        in_step = replace(own, step_data={RATE: own.points.x.new_zeros(())})  # There a source's growth counts too.
        if (matrix := reaction_matrix(scalar, in_step)) is not None:
            means[f"{name} reaction"] = own.points.mean(matrix[0, 0].abs() / capacity)
    for term in (term for term in model.momentum.sources_and_sinks if not term.on_cells):
        for name, traction in term.buoyancy(fields.on_points(term.points)).items():
            means[f"{name} traction"] = means.get(f"{name} traction", 0) + term.points.mean(traction[0] ** 2)
    for term in (term for term in model.terms if term.rough_in_time):
        for name, share in term.roughness(fields.on_points(term.points)).items():
            means[f"{name} ripples"] = share[None]

    return list(buoyancies), means


@pointwise
def _in_fluid(weights: Any, viscosity: Any, buoyancies: Any, gradients: Any) -> Any:
    """The integrals of the viscosity, of three measures of the stratification, and of each buoyancy's square."""
    squares = [(force * force).sum(0) for force in buoyancies]
    steepness = sum(square * (gradient * gradient).sum(0) for square, gradient in zip(squares, gradients))
    upward = sum((force * gradient).sum(0) for force, gradient in zip(buoyancies, gradients))
    densities = [viscosity, steepness, upward * abs(upward), abs(upward), *squares]
    return Sums(*(weights * density for density in densities))


@pointwise
def _in_scalar(weights: Any, conductivity: Any, capacity: Any) -> Any:
    return Sums(ratio(weights, conductivity), weights * capacity)


def _means(rule: Quadrature, shares: Tensor) -> Tensor:
    return rule.mesh.communicator.sum(shares) / rule.measure


def _harmonic_mean(rule: Quadrature, values: Tensor) -> Tensor:
    return (1 / rule.mean(1 / torch.where(values > 0, values, 1))).nan_to_num(0, 0, 0)


def _lowest_eigenvalue(model: Model) -> float:
    """An estimate for the Stokes operator: near pi^2 / H^2 in a channel of height H, whatever its bends."""
    mesh = model.mesh
    periodic = (math.pi / float(mesh.extent.max())) ** 2
    if not model.patches:
        return 4 * periodic
    walls, rule = (model.fluid_boundary, model.quadrature) if model.parts else (mesh.outer, model.whole_quadrature)
    return max(2.5 * (model.momentum.facet_basis(walls).points.measure / rule.measure).item() ** 2, periodic)


@torch.no_grad()
def quickest_time(state: Solution, rates: Rates) -> float:
    """The shortest time in which anything happens: by convection or diffusion over a node spacing, or by a force."""
    model = state.model
    crowding = model.cached(_crowding)
    diffusion = [
        equation.basis.points.largest(_diffusivity(state, equation) * crowding / _capacity(state, equation)).item()
        for equation in model.transported
        if equation.evolves
    ]
    return 1 / (larger(lasting_rate(state, rates), *diffusion) or rates.braking)


def lasting_rate(state: Solution, rates: Rates) -> float:
    """The rate of the quickest motion whose errors last. Those of diffusion on the scale of the mesh fade at once."""
    braking = rates.braking if state.model.fluid.inertia else 0.0
    return larger(state.convection.crossing, rates.slowed(rates.frequency), braking, rates.reacting, rates.diffusive)


def _capacity(state: Solution, equation: TransportEquation) -> Tensor | float:
    return equation.capacity(state.evaluated_on(equation))


def _crowding(model: Model) -> Tensor:
    """About one over the square of the nodes' spacing, (points, cells)."""
    return model.quadrature.inverse_jacobian.square().sum((0, 1)) * model.momentum.space.element.degree**2


@torch.no_grad()
def diffusion_speed(state: Solution) -> Tensor:
    """The speed at which momentum or a scalar, whichever is slowest, diffuses across the domain.

    Solvers count far slower speeds as zero.
    """
    model = state.model
    least = min(-each.basis.points.largest(-_diffusivity(state, each)) for each in model.transported)
    return least / model.mesh.extent.max()


def _diffusivity(state: Solution, equation: TransportEquation) -> Tensor:
    """Its mean over the axes, if it has a value for each."""
    return _mean_of_components(state.evaluated_on(equation).coefficient(equation.law, "> 0"))


@pointwise
def _mean_of_components(values: Any) -> Any:
    return values.sum(0) / len(values)


@replayed
@torch.no_grad()
def change_rate(new: Solution, old: Solution) -> float:
    """The largest change in unit time: of the velocity relative to its size, or of a scalar to its range.

    A field that fades away is measured against a floor: the speed of diffusion, or rounding error.
    """
    velocity = new.velocity.coefficients
    numbers = torch.finfo(velocity.dtype)

    def largest(*fields: Tensor) -> Tensor:
        return new.model.mesh.communicator.max(torch.stack([values.max() for values in fields]))

    earlier = old.velocity.coefficients
    gap, size, before = largest((velocity - earlier).abs(), velocity.abs(), earlier.abs())
    floor = diffusion_speed(new) * torch.where(size > before, numbers.eps**0.75, 1)
    change = gap / torch.maximum(size, floor)
    for name in new.model.scalars:
        gap, minus_low, high = largest((new.fields[name].values - old.fields[name].values).abs(), *new.extremes(name))
        size = high + minus_low + numbers.eps**0.25 * high.abs() + numbers.tiny
        change = torch.maximum(change, gap / size)
    return change.item() / (new.time - old.time)


def reaction_matrix(equation: TransportEquation, fields: FieldValues) -> Tensor | None:
    """What the sources and sinks in the cells make of a uniform field, (components, components, points, cells)."""
    terms = (term for term in equation.sources_and_sinks if term.points is fields.points)
    parts = [part for term in terms if isinstance(term, SplitTerm) for part in term.response(fields).parts]
    if not parts:
        return None
    x = fields.points.x
    no_gradient = x.new_zeros(equation.components, len(x), 1, 1)
    units = torch.eye(equation.components, dtype=x.dtype, device=x.device)[:, :, None, None]
    columns = [added(torch.zeros_like(unit), applied(parts, AtPoints(unit, no_gradient)).value) for unit in units]
    return torch.stack(torch.broadcast_tensors(*columns), 1)


def exchanges(model: Model) -> bool:
    """Whether any scalar's sources or sinks depend on another scalar."""
    return any(term.scalars_read - {name} for name, each in model.scalars.items() for term in each.sources_and_sinks)


def exchange_rate(state: Solution) -> float:
    """A bound on the rates at which such sources change the scalars, or 0 if there are none."""
    return _largest_slope(state) if state.model.cached(exchanges) else 0.0


@torch.no_grad()
def _largest_slope(state: Solution) -> float:
    model = state.model
    names = list(model.scalars)
    slopes = np.zeros((len(names), len(names)))
    for row, scalar in enumerate(model.scalars.values()):
        for term in scalar.sources_and_sinks:
            fields = state.evaluated.on_points(term.points)
            # What passes a wall stays, at first, in the nodes next to it.
            depth = 1.0 if term.on_cells else float(model.mesh.diameters.min()) / model.method.degree**2
            for name in term.scalars_read:
                slope = fields.slope(term.sink, name).abs()
                slopes[row, names.index(name)] += float(slope.max()) / depth if slope.numel() else 0.0
    slopes = model.mesh.communicator.max(torch.from_numpy(slopes)).numpy()
    return float(np.abs(np.linalg.eigvals(slopes)).max())
