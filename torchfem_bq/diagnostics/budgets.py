"""What passes the boundaries, and whether it adds up."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.flow.boundaries.openings import opening_velocities
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.solution import Solution
from torchfem_bq.solvers.checks.budget import imbalances


def volume_flow(state: Solution, boundary: str) -> Tensor:
    """The volume that enters the domain through a boundary in unit time."""
    return through_opening(state, boundary, lambda fields, inward: inward)


def through_opening(state: Solution, boundary: str, density: Callable[[FieldValues, Tensor], Tensor]) -> Tensor:
    """The integral of a `density` where fluid may pass a boundary. That gets the fields and the inward speed."""
    mesh = state.model.mesh
    facets = mesh.facets(boundary)
    total = mesh.points.new_zeros(())
    for fields, velocity in opening_velocities(state.model, state.evaluated):
        weights = fields.points.weights * torch.isin(fields.points.facets, facets)
        total = total + (density(fields, -(velocity * fields.points.normal).sum(0)) * weights).sum()
    return mesh.communicator.sum(total)


def balance(state: Solution) -> dict[str, float | None]:
    """The "heat" and the "mass" that the solver has made (above 0) or lost, over what has passed through the domain.

    In time, both count from the start of the run. Where no heat can pass, its error counts against the integral of
    |T - its mean| at the start. An isothermal flow has None for "heat".
    """
    if state.budget is None:
        raise InputError("the state has no budgets: take it from a simulation or a steady solve")
    return {"heat": None} | imbalances(state.model, state.budget)
