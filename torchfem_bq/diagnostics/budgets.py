"""What passes the boundaries, and whether it adds up."""

import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError
from torchfem_bq.flow.flow import State
from torchfem_bq.flow.passage import Passage
from torchfem_bq.solvers.budget import imbalances


def volume_flow(state: State, boundary: str) -> Tensor:
    """The volume that enters the domain through a boundary in unit time."""
    mesh = state.flow.mesh
    facets = mesh.facets(boundary)
    total = mesh.points.new_zeros(())
    for at, velocity in state.flow.kept(Passage).velocities(state.at):
        inward = -((velocity * at.points.normal).sum(0) * at.points.weights).sum(0)
        total = total + (inward * torch.isin(at.points.facets, facets)).sum()
    return mesh.team.sum(total)


def balance(state: State) -> dict[str, float | None]:
    """The "heat" and the "mass" that the solver has made (above 0) or lost, over what has passed through the domain.

    In time, both count from the start of the run. Where no heat can pass, its error counts against the integral of
    |T - its mean| at the start. An isothermal flow has None for "heat".
    """
    if state.budget is None:
        raise InputError("the state has no budgets: take it from a simulation or a steady solve")
    heat, mass = imbalances(state.budget).tolist()
    return {"heat": heat if state.temperature else None, "mass": mass}
