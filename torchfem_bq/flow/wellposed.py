"""Checks that a flow has a solution at all, and starts where its author meant it to."""

import warnings

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from torchfem_bq.exceptions import InputError, Notice
from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.quadrature import FacetQuadrature, facet_quadrature
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.boundaries import Patch
from torchfem_bq.flow.equation import ScalarEquation
from torchfem_bq.flow.fluid import Fluid
from torchfem_bq.mesh.triangulation import Triangulation

_IMBALANCE = 0.01  # of the flow through the boundary; less can be the error of quadrature on a rough profile


def check_connected(space: Space) -> None:
    """Each separate piece of a mesh would have a pressure level of its own."""
    dofs = space.continuous.dofs.cpu().numpy()
    links = np.broadcast_to(dofs[0], dofs.shape).ravel(), dofs.ravel()
    graph = coo_array((np.ones(dofs.size, bool), links), (space.continuous.size,) * 2)
    if (pieces := connected_components(graph, directed=False)[0]) > 1:
        raise InputError(
            f"the mesh falls into {pieces} pieces that share no points: merge its points, or run them apart"
        )


def check_cold_start(heat: ScalarEquation | None, fluid: Fluid) -> None:
    """For a run in time that was given no initial temperature, and so starts at the reference temperature."""
    if heat is None or not heat.is_held or fluid.reference_temperature != 0:
        return
    low, high = heat.boundary_range(0.0)
    if max(low, -high) > 1e-6 * (high - low):
        walls = f"{low:g}" if low == high else f"{low:g} to {high:g}"
        warnings.warn(
            f"the walls are at {walls}, but the fluid starts at 0, the default reference_temperature: give an initial "
            "temperature",
            Notice,
            stacklevel=4,
        )


def balance_times(start: float, end: float) -> list[float]:
    """A few times to check, at fractions that no periodic inflow is likely to vanish on."""
    return [start + (end - start) * fraction for fraction in (0.0137, 0.371, 0.733, 1.0)]


@torch.no_grad()
def check_balance(mesh: Triangulation, patches: list[Patch], times: list[float]) -> None:
    """Without an outflow, what the given velocities bring in they must take out."""
    prescribed = [(patch.facets, patch.velocity) for patch in patches if patch.velocity and not patch.inside]
    if not prescribed or any(patch.kind == "outflow" for patch in patches):
        return
    rules = [(facet_quadrature(mesh, facets, 15), velocity) for facets, velocity in prescribed]
    for time in times if any("t" in velocity.variables for _, velocity in prescribed) else times[:1]:
        net = gross = 0.0
        for rule, velocity in rules:
            with mesh.communicator.shared_errors():
                values = velocity.checked(rule.x, t=time)
            inward = -(values * rule.normal).sum(0)
            net += float(rule.integrate(inward))
            gross += float(rule.integrate(inward.abs() + 1e-3 * values.norm(dim=0)))
        if abs(net) > _IMBALANCE * gross and abs(net) > sum(_rounding(mesh, *each, time) for each in rules):
            names = ", ".join(velocity.name for _, velocity in prescribed)
            raise InputError(
                f"{names}: the net flow into the closed domain is {net:.4g}{f' at t = {time:g}' if time else ''}, "
                'but the fluid is incompressible. Balance the velocities, or give a boundary velocity = "outflow"'
            )


def _rounding(mesh: Triangulation, rule: FacetQuadrature, velocity: Coefficient, time: float) -> float:
    """The flow that rounding leaves of a formula that is zero on the wall, such as sin(pi x), by its size inside."""
    size = velocity(mesh.points.T, t=time).nan_to_num(0, 0, 0).abs().max()
    return 100 * torch.finfo(size.dtype).eps * float(mesh.communicator.max(size) * rule.measure)
