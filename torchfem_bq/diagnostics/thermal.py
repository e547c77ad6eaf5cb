"""The temperatures of walls, regions and openings, and the heat that the flow carries and the sources give."""

import torch
from torch import Tensor

from torchfem_bq.diagnostics.budgets import through_opening
from torchfem_bq.diagnostics.integrals import Integral, cells_in
from torchfem_bq.diagnostics.temperature import temperature_of
from torchfem_bq.flow.boundaries.openings import GRAZING, opening_velocities
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.nonlinear_sources import convected
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.terms.radiation import Radiation


def wall_temperature(state: Solution, boundary: str) -> dict[str, Tensor]:
    """The "mean" on a boundary, and the "min" and the "max" at its nodes."""
    space = temperature_of(state).space
    nodes = space.facet_dofs(state.model.mesh.facets(boundary))
    return {"mean": Integral(state.model, "T", boundary=boundary).mean(state), **_extremes(state, nodes)}


def region_temperature(state: Solution, region: str) -> dict[str, Tensor]:
    """The same in a region."""
    space = temperature_of(state).space
    nodes = space.dofs[: len(space.element.nodes), state.model.cached(cells_in, str(region))]
    return {"mean": Integral(state.model, "T", region=region).mean(state), **_extremes(state, nodes)}


def bulk_temperature(state: Solution, boundary: str) -> Tensor:
    """The mean on a boundary, weighted by the volume that passes it in either direction. NaN if none does."""
    temperature_of(state)
    mesh = state.model.mesh
    facets = mesh.facets(boundary)
    sums = mesh.points.new_zeros(3)
    for fields, velocity in opening_velocities(state.model, state.evaluated):
        weights = fields.points.weights * torch.isin(fields.points.facets, facets)
        passing = (velocity * fields.points.normal).sum(0).abs()
        densities = passing * fields.T.value[0], passing, velocity.detach().norm(dim=0)
        sums = sums + torch.stack([(density * weights).sum() for density in densities])
    carried, passed, moving = mesh.communicator.sum(sums)
    return carried / passed if passed > GRAZING * moving else torch.full_like(passed, torch.nan)


def carried_heat(state: Solution, boundary: str) -> Tensor:
    """The heat above the reference temperature that the fluid brings in through a boundary, with any latent heat."""
    heat = state.model.scalars["temperature"]

    def carried(fields: FieldValues, inward: Tensor) -> Tensor:
        return inward * (convected(heat.name, heat.storage, fields) - fields.coefficient(heat.data.reference)[0])

    return through_opening(state, boundary, carried) * state.model.units.heat_capacity


def generated_heat(state: Solution) -> Tensor:
    """What the sources give in the cells, and on the facets between them."""
    model = state.model
    assert model.heat is not None
    total = model.mesh.points.new_zeros(())
    for term in (term for term in model.heat.sources_and_sinks if not isinstance(term, Radiation)):
        rule = term.points
        inside = True if term.on_cells else ~torch.isin(rule.facets, model.mesh.outer)  # type: ignore[attr-defined]
        total = total - rule.integrate(term.sink(state.evaluated.on_points(rule))[0] * inside)
    return total * model.units.heat_capacity


def _extremes(state: Solution, nodes: Tensor) -> dict[str, Tensor]:
    return dict(zip(("min", "max"), temperature_of(state).range_at(nodes)))
