"""How fast a state changes: what the step size and the end of a run are judged by."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfem_bq.fem.basis import sum_of_products
from torchfem_bq.flow.flow import Flow, State


@dataclass(frozen=True)
class Rates:
    """Rates of a state, in unit time.

    `buoyancy` is the frequency of its rms temperature gradient, and `stable` that of its stratification, if that is
    stable on the whole. The largest eddy decays at the rate `viscous`, or with the drag at `braking`, and the largest
    spot of heat at `thermal`. `lift` is the rms buoyancy of a unit of temperature.
    """

    buoyancy: float = 0.0
    stable: float = 0.0
    viscous: float = 0.0
    braking: float = 0.0
    thermal: float = 0.0
    lift: float = 0.0
    inertia: bool = True

    @classmethod
    @torch.no_grad()
    def of(cls, state: State) -> "Rates":
        flow = state.flow
        at = state.at
        zero = at.points.x.new_zeros(1, 1)
        fields = [
            flow.momentum.diffusivity(at),
            flow.momentum.drag(at),
            flow.heat.diffusivity(at) if flow.heat else zero,
        ]
        if flow.momentum.buoyancy:
            buoyancy = at.data(flow.momentum.buoyancy)
            squared = buoyancy.square().sum(0)
            upward = sum_of_products(buoyancy.unbind(0), at.T.grad[0].unbind(0))
            fields += [squared, squared * at.T.grad[0].square().sum(0), upward * upward.abs(), upward.abs()]
        means = torch.stack([flow.quadrature.mean(field) for field in fields]).tolist()
        viscosity, drag, diffusivity, lift, steepness, signed, gross = [*means, 0, 0, 0, 0][:7]
        wavenumber = flow.kept(_lowest_eigenvalue)
        return cls(
            buoyancy=steepness**0.25,
            stable=math.sqrt(signed / gross) if signed > 0 else 0.0,
            viscous=viscosity * wavenumber,
            braking=viscosity * wavenumber + drag,
            thermal=diffusivity * wavenumber,
            lift=math.sqrt(lift),
            inertia=flow.fluid.inertia,
        )

    def slowed(self, frequency: float) -> float:
        """The rate at which buoyancy of this frequency really acts: in a viscous fluid it creeps."""
        creeping = frequency and frequency**2 / (self.braking + self.thermal)
        return min(frequency, creeping) if self.inertia else creeping

    @property
    def longest_explicit(self) -> float:
        """The longest step under which extrapolated buoyancy feeds no internal wave.

        It makes them grow by about (N dt)^4 / 2 in a step, which diffusion must take away again.
        """
        if not self.stable:
            return math.inf
        damping = self.braking + self.thermal
        return max(min(damping / self.stable, 0.5) ** (1 / 3) / self.stable, 0.5 * damping / self.stable**2)


def _lowest_eigenvalue(flow: Flow) -> float:
    """An estimate for the Stokes operator: near pi^2 / H^2 in a channel of height H, whatever its bends."""
    mesh = flow.mesh
    periodic = (math.pi / float(mesh.extent.max())) ** 2
    if not flow.patches:
        return 4 * periodic
    return max(2.5 * float(flow.momentum.on(mesh.outer).points.measure / flow.quadrature.measure) ** 2, periodic)


@torch.no_grad()
def crossing_rate(state: State) -> float:
    """The CFL number of a step of length 1: the most node spacings that the fluid crosses in any direction."""
    flow = state.flow
    rates = sum_of_products(flow.quadrature.inverse_jacobian.unbind(1), state.at.u.value.unbind(0))
    fastest = rates.abs().max()
    if flow.mesh.reference.simplex:
        fastest = torch.maximum(fastest, rates.sum(0).abs().max())
    return flow.space.element.degree * float(flow.mesh.team.max(fastest))


@torch.no_grad()
def quickest_time(state: State, rates: Rates) -> float:
    """The shortest time in which anything happens: convection or diffusion over a node spacing, buoyancy, or drag."""
    flow = state.flow
    evolving = [equation for equation in (flow.momentum if flow.fluid.inertia else None, flow.heat) if equation]
    crowding = flow.quadrature.inverse_jacobian.square().sum((0, 1)) * flow.space.element.degree**2
    diffusion = [float(flow.mesh.team.max((each.diffusivity(state.at) * crowding).max())) for each in evolving]
    braking = rates.braking if flow.fluid.inertia else 0.0
    fastest = max(crossing_rate(state), rates.slowed(rates.buoyancy), braking, *diffusion)
    return 1 / (fastest or rates.braking)


@torch.no_grad()
def diffusion_speed(state: State) -> Tensor:
    """The speed at which momentum or heat, whichever is slower, diffuses across the domain."""
    flow = state.flow
    slowest = min(equation.diffusivity(state.at).min() for equation in filter(None, (flow.momentum, flow.heat)))
    return flow.mesh.team.min(slowest) / flow.mesh.extent.max()


@torch.no_grad()
def change_rate(new: State, old: State) -> float:
    """The largest change in unit time: of the velocity relative to its size, or the temperature to its range.

    A field that fades away is measured against a floor: the speed of diffusion, or rounding error.
    """
    u = new.velocity.coefficients

    def largest(*fields: Tensor) -> Tensor:
        return new.flow.mesh.team.max(torch.stack([values.max() for values in fields]))

    gap, size, before = largest((u - old.velocity.coefficients).abs(), u.abs(), old.velocity.coefficients.abs())
    floor = diffusion_speed(new) * torch.where(size > before, torch.finfo(u.dtype).eps ** 0.75, 1)
    change = gap / torch.maximum(size, floor)
    if new.temperature and old.temperature:
        values = new.temperature.values
        gap, high, minus_low = largest((values - old.temperature.values).abs(), values, -values)
        size = high + minus_low + torch.finfo(u.dtype).eps ** 0.25 * high.abs() + torch.finfo(u.dtype).tiny
        change = torch.maximum(change, gap / size)
    return float(change) / (new.time - old.time)
