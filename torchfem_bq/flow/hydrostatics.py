"""Choosing the background of a solver, and the pressure that balances its buoyancy."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Integrand, basis_at
from torchfem_bq.flow.background import Background
from torchfem_bq.flow.data.piecewise import pieces_of
from torchfem_bq.flow.equation import ScalarEquation
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution


def background_of(start: Solution) -> Background:
    """The background for a solver that begins with this state.

    It takes in a uniform force such as gravity, which the pressure's space could not balance on curved cells.
    """
    model = start.model
    force = None
    if model.fluid.force is not None and (given := model.reader.in_regions("force", model.mesh.directions)):
        first, *regional = pieces_of(given)
        with torch.no_grad():
            force = None if regional else _uniform_force(model, first)
    offsets = {name: _typical_value(scalar, start) for name, scalar in model.scalars.items()}
    return background_at(model, offsets, force=force)


def background_at(
    model: Model,
    offsets: Mapping[str, Tensor],
    exterior: Mapping[str, Tensor] | None = None,
    force: Tensor | None = None,
) -> Background:
    """The background with these offsets, whose pressure also balances a uniform `force`."""
    excess = {}
    weight = force
    for name, scalar in model.scalars.items():
        if (buoyancy := scalar.data.buoyancy) is None:
            continue
        difference = offsets[name] - scalar.data.reference_value(model.mesh.points)
        if (up := _uniform_force(model, buoyancy)) is None:
            excess[name] = difference
        else:
            weight = difference * up if weight is None else weight + difference * up
    if weight is None:
        return Background(offsets, excess, exterior=exterior or {})
    return Background(offsets, excess, *_hydrostatic(model, weight), exterior or {}, force)


def uniform_weights(model: Model) -> list[Tensor]:
    """The buoyancies and the forces that a background's pressure may balance, each (dim,)."""
    force = model.reader.in_regions("force", model.mesh.directions)
    given = [*(pieces_of(force) if force else ()), *(scalar.data.buoyancy for scalar in model.scalars.values())]
    return [weight for each in given if each and (weight := _uniform_force(model, each)) is not None]


def _typical_value(scalar: ScalarEquation, state: Solution) -> Tensor:
    """The mean of a scalar's Dirichlet values, or else of its terms' targets, or else of all its values.

    The skew form of convection changes under a shift of a scalar, since div u is only weakly zero. And a tolerance
    relative to 300 K would be far looser than one relative to the differences that drive the flow.
    """
    space = scalar.space
    if scalar.dirichlet.has_data:
        values = scalar.dirichlet(state.time)
        counted = scalar.dirichlet.mask[None].to(values.dtype)
    elif scalar.targets:
        means = [points.mean(state.evaluated.on_points(points).coefficient(data)[0]) for points, data in scalar.targets]
        return torch.stack(means).mean()
    else:
        values = state.fields[scalar.name].coefficients
        counted = scalar.one
    # Measured from the highest value, the mean of a constant is exact.
    highest = space.mesh.communicator.max(torch.where(counted > 0, values.detach(), -torch.inf).max())
    total, count = space.index_map.dots((values - highest, counted), (counted, counted))
    return (highest + total / count).nan_to_num(0, 0, 0)


def _uniform_force(model: Model, given: Coefficient) -> Tensor | None:
    """A buoyancy or a force, (dim,). None if it varies, meets an outflow, or may point along a periodic axis."""
    mesh = model.mesh.global_mesh
    if given.variables or model.momentum.has_outflow:
        return None
    if not model.patches or (mesh.periodic and given.foreign):
        return None
    force = given(model.mesh.points.T).flatten()
    if mesh.axisymmetric and force[::2].any():  # One about the axis is no gradient.
        return None
    for period in (period.to(force) for period in mesh.periods()):
        if (period @ force[: mesh.dim]).abs() > 1e-6 * period.norm() * force.norm():
            return None
    return force


def _hydrostatic(model: Model, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients of the pressure whose gradient is a uniform `weight`, and its share of the reaction.

    It has the mean zero in each part of the fluid.
    """
    centre = model.quadrature.mean(model.quadrature.x)
    space = model.continuity.space

    def pressure(x: Tensor) -> Tensor:
        return torch.tensordot(weight[: len(x)], (x.movedim(0, -1) - centre).movedim(-1, 0), 1)[None]

    nodal = pressure(space.points) * model.continuity.one
    mean = model.pressure_levels().mean(nodal)
    wall = model.momentum.facet_basis(model.fluid_boundary)
    on_wall = pressure(wall.points.x) - basis_at(space, wall.points).values(mean)
    return nodal - mean, model.momentum.space.join(wall.integrate(Integrand(-on_wall * wall.points.normal)))
