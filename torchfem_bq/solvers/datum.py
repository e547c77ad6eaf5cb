"""The temperature that the solver measures from, so that a flow is the same in kelvin as about zero."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Integrand
from torchfem_bq.flow.flow import Flow, State


def typical_temperature(state: State) -> float:
    """The middle of the range of wall temperatures, or of all temperatures if no wall has one.

    The skew form of convection changes under a shift of T, since div u is only weakly zero. And a tolerance
    relative to 300 K would be far looser than one relative to the differences that drive the flow.
    """
    if state.temperature is None or state.flow.heat is None:
        return 0.0
    values, held = state.temperature.coefficients[0], state.flow.heat.values.given
    low, high = (values[held] if held.any() else state.temperature.values).aminmax()
    return float(low + high) / 2


@dataclass(frozen=True, eq=False)
class Datum:
    """The solver's temperature is T - `temperature`, and its pressure is p - `pressure`.

    That pressure balances the buoyancy of the datum, and `reaction` is its share of the reaction on the walls. If
    there is no such pressure, the datum's `excess` over the reference temperature stays in the buoyancy.
    """

    temperature: float
    excess: float
    pressure: Tensor
    reaction: Tensor

    @classmethod
    def of(cls, flow: Flow, temperature: float) -> "Datum":
        excess, zero = temperature - flow.fluid.reference_temperature, flow.mesh.points.new_zeros(())
        balanced = _hydrostatic(flow, excess) if excess else None
        return cls(temperature, 0.0, *balanced) if balanced else cls(temperature, excess, zero, zero)


def _hydrostatic(flow: Flow, excess: float) -> tuple[Tensor, Tensor] | None:
    """None if the buoyancy varies, points along a periodic axis, or meets an outflow."""
    mesh, momentum = flow.mesh, flow.momentum
    if momentum.buoyancy is None or momentum.buoyancy.variables or len(momentum.outflow_facets):
        return None
    force = momentum.buoyancy(mesh.points.T).flatten()
    for pair in mesh.periodic:
        first, second = (mesh.points[mesh.facet_vertices(facets).unique()].mean(0) for facets in pair)
        if ((second - first) @ force).abs() > 1e-6 * (second - first).norm() * force.norm():
            return None
    centre = flow.quadrature.mean(flow.quadrature.x)

    def pressure(x: Tensor) -> Tensor:
        return excess * torch.tensordot(force, (x.movedim(0, -1) - centre).movedim(-1, 0), 1)[None]

    wall = momentum.on(mesh.outer)
    reaction = flow.space.join(wall.integrate(Integrand(-pressure(wall.points.x) * wall.points.normal)))
    return pressure(flow.pressure_basis.space.points), reaction
