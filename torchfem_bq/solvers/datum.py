"""The temperature that the solver measures from, so that a flow is the same in kelvin as about zero."""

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


def hydrostatic(flow: Flow, excess: float) -> tuple[Tensor, Tensor] | None:
    """The pressure that balances the buoyancy of a uniform `excess` temperature, and its reaction on the walls.

    None if there is no such pressure: the buoyancy varies, points along a periodic axis, or meets an outflow.
    """
    mesh, momentum = flow.mesh, flow.momentum
    if momentum.buoyancy is None or momentum.buoyancy.coefficient.variables or len(momentum.outflow_facets):
        return None
    force = momentum.buoyancy(0.0).flatten()
    for pair in mesh.periodic:
        first, second = (mesh.points[mesh.facet_vertices(facets).unique()].mean(0) for facets in pair)
        if ((second - first) @ force).abs() > 1e-6 * (second - first).norm() * force.norm():
            return None
    centre = flow.quadrature.mean(flow.quadrature.x)

    def pressure(x: Tensor) -> Tensor:
        return excess * torch.tensordot(force, (x.movedim(0, -1) - centre).movedim(-1, 0), 1)[None]

    wall = momentum.on(mesh.outer)
    return pressure(flow.pressure_basis.space.points), wall.integrate(
        Integrand(-pressure(wall.points.x) * wall.points.normal)
    )
