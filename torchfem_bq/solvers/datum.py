"""The temperature that the solver measures from, so that a flow is the same in kelvin as about zero."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.flow.flow import Flow, State


def typical_temperature(state: State) -> Tensor:
    """The mean of the temperatures at the walls' nodes, or at all nodes if no wall has one.

    The skew form of convection changes under a shift of T, since div u is only weakly zero. And a tolerance
    relative to 300 K would be far looser than one relative to the differences that drive the flow.
    """
    if state.temperature is None or state.flow.heat is None:
        return state.flow.mesh.points.new_zeros(())
    walls = state.flow.heat.values
    space, values = state.temperature.space, walls(state.time) if walls.nonzero else state.temperature.coefficients
    counted = walls.given[None].to(values.dtype) if walls.nonzero else space.one
    highest = space.mesh.team.max(torch.where(counted > 0, values.detach(), -torch.inf).max())  # keeps 300 exact
    total, count = space.sharing.dots((values - highest, counted), (counted, counted))
    return highest + total / count


@dataclass(frozen=True, eq=False)
class Datum:
    """The solver's temperature is T - `temperature`, and its pressure is p - `pressure`.

    That pressure balances the buoyancy of the datum, and `reaction` is its share of the reaction on the walls. If
    there is no such pressure, the datum's `excess` over the reference temperature stays in the buoyancy.
    `exterior` has the coefficients of the temperature beyond an outflow, if that does not follow the fluid's own.
    """

    temperature: Tensor
    excess: Tensor
    pressure: Tensor
    reaction: Tensor
    exterior: Tensor | None = None

    @classmethod
    def of(cls, flow: Flow, temperature: Tensor, exterior: Tensor | None = None) -> "Datum":
        reference = Coefficient("fluid.reference_temperature", flow.fluid.reference_temperature, ())
        excess, zero = temperature - reference.checked(flow.mesh.points.T).sum(), torch.zeros_like(temperature)
        balanced = _hydrostatic(flow, excess)
        return cls(temperature, zero, *balanced) if balanced else cls(temperature, excess, zero, zero, exterior)


def _hydrostatic(flow: Flow, excess: Tensor) -> tuple[Tensor, Tensor] | None:
    """None if the buoyancy varies, meets an outflow, or points along a periodic axis, or might be turned to."""
    mesh, momentum = flow.mesh.whole, flow.momentum
    if momentum.buoyancy is None or momentum.buoyancy.variables or momentum.open:
        return None
    if not len(mesh.outer) or (mesh.periodic and momentum.buoyancy.foreign):
        return None
    force = momentum.buoyancy(flow.mesh.points.T).flatten()
    for period in (period.to(force) for period in mesh.periods()):
        if (period @ force).abs() > 1e-6 * period.norm() * force.norm():
            return None
    centre = flow.quadrature.mean(flow.quadrature.x)

    def pressure(x: Tensor) -> Tensor:
        return excess * torch.tensordot(force, (x.movedim(0, -1) - centre).movedim(-1, 0), 1)[None]

    wall = momentum.on(flow.mesh.outer)
    reaction = flow.space.join(wall.integrate(Integrand(-pressure(wall.points.x) * wall.points.normal)))
    return pressure(flow.pressure_basis.space.points), reaction
