"""Branches of steady states."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from torchfem_bq.api.flows import Flow, FlowFamily, State, solution_of
from torchfem_bq.base.exceptions import notice
from torchfem_bq.flow.start import initial_solution
from torchfem_bq.solvers.branches.continuation import Continuation, Station, ending, is_cut_short
from torchfem_bq.solvers.branches.interval import Interval


@dataclass(frozen=True, eq=False)
class BranchPoint:
    """One steady state of those that `follow_branch` returns.

    Attributes:
        value: That of the parameter.
        state: The steady state, which belongs to the flow for that value.
        kind: "fold", "branch" or "hopf", and None at an ordinary point.
        frequency: The angular frequency of a Hopf point's mode, and else 0.
        growing: The number of eigenvalues with a positive real part. A stable state has none.
        eigenvalue: The one with the largest real part.
        branch: The number of its branch, from 1.

    Examples:
        >>> def block(heating):
        ...     return bq.Flow(bq.box(2), bq.Fluid(1, 1, heat_source=f"{heating} - T"))
        >>> last = bq.follow_branch(block, 1, 2, steps=2)[-1]
        >>> last.value, last.kind, last.growing, round(float(bq.mean_temperature(last.state)), 6)
        (2.0, None, 0, 2.0)
    """

    value: float
    state: State
    kind: str | None
    frequency: float
    growing: int
    eigenvalue: complex
    branch: int


def follow_branch(
    flow_at: Callable[[float], Flow],
    value: float,
    to: float,
    start: State | None = None,
    *,
    back_to: float | None = None,
    steps: int = 20,
    switch: bool = False,
    callback: Callable[[BranchPoint], object] | None = None,
) -> list[BranchPoint]:
    """The steady states along a branch, stable or not, with its folds, branch points and Hopf points in their places.

    A `Notice` says if a branch could not be followed to its end. The states have no gradients.

    Args:
        flow_at: It makes the flow for a value of the parameter.
        value: The value to start at.
        to: The value to go to.
        start: The branch is that of the steady state nearest to this. By default the fluid is at rest.
        back_to: A branch that turns back ends at this value. By default it is the one that it started at.
        steps: The least number of steps from `value` to `to`.
        switch: Whether to follow also the branches that cross the first, to both sides.
        callback: It is given each point as soon as it is found.

    Examples:
        A slab that heats itself has no steady state beyond the fold of Bratu's problem, at 3.5138:

        >>> def slab(rate):
        ...     walls = dict.fromkeys(["left", "right"], bq.Wall(temperature=0))
        ...     fluid = bq.Fluid(1, 1, heat_source=f"{rate}*exp(T)")
        ...     return bq.Flow(bq.box([2, 1]), fluid, walls, bq.TaylorHood(degree=4))
        >>> points = bq.follow_branch(slab, 3.45, 5, steps=1)
        >>> [(point.kind, round(point.value, 3)) for point in points if point.kind]
        [('fold', 3.514)]
    """
    interval = Interval.checked(value, to, back_to)
    family = FlowFamily(flow_at)
    model_at = torch.no_grad()(family.model_at)
    points: list[BranchPoint] = []

    def keep(station: Station) -> None:
        state = State(family.flow_of(station.state.model), station.state)
        points.append(BranchPoint(**{**vars(station), "state": state}))
        if callback:
            callback(points[-1])

    model = model_at(interval.first)
    given = solution_of(start)
    fields = {each.name: given.fields.get(each.name) for each in model.transported} if given else {}
    continuation, first = Continuation.begin(model_at, interval, steps, initial_solution(model, fields, guess=True))
    keep(first)
    while not continuation.is_finished(switch):
        for station in continuation.advance():
            keep(station)
    for end in filter(is_cut_short, continuation.ends):
        notice(ending(end))
    return points
