"""Particles that follow the flow of a simulation."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.api.flows import State
from torchfem_bq.api.pickling import cloned
from torchfem_bq.api.simulation import Simulation
from torchfem_bq.base.exceptions import InputError, concerning
from torchfem_bq.diagnostics.particles import Advection, Particles
from torchfem_bq.expressions.refusals import refuse_forward_mode, refuse_gradient


class Tracers:
    """Particles that follow the flow from the simulation's present time on. They do not act on it.

    They cross periodic sides, stay out of walls and solids, and stop where they leave by an opening.

    Args:
        simulation: The one whose steps move them.
        points: Where they start, (count, dim). All must lie in the fluid.

    Examples:
        A uniform stream takes a particle across a periodic side:

        >>> flow = bq.Flow(bq.box(2, periodic=["x", "y"]), bq.Fluid(viscosity=1))
        >>> simulation = bq.Simulation(flow, flow.state(velocity=[1, 0]))
        >>> tracers = bq.Tracers(simulation, [[0.5, 0.25]])
        >>> state = simulation.run(end=0.7)
        >>> tracers.points.round(decimals=6).tolist()
        [[0.2, 0.25]]
    """

    def __init__(self, simulation: Simulation, points: Tensor | Sequence[Sequence[float]]) -> None:
        if not isinstance(simulation, Simulation):
            raise InputError(f"tracers need a Simulation, not {simulation!r}")
        self._flow = simulation.flow
        with concerning("tracers"):
            self._particles = self._advection.released(_as_tensor(points), simulation.state._found)
        self._waiting: list[State] = []  # the ends of the steps that they have yet to follow
        self._tracked: Tensor | None = None  # the last velocity that has moved them and has a gradient
        simulation._on_jump.append(self._jump)
        simulation.every(None, self._follow)
        # They move first, so that each other callback finds them at its own time, and may end the run or reset it.
        for callbacks in (simulation._callbacks, simulation._integrator.callbacks):
            callbacks.insert(0, callbacks.pop())  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_particles": Particles(**cloned(vars(self._particles))), "_tracked": None}

    def __repr__(self) -> str:
        return f"Tracers({len(self._particles.cells):,} at t = {self._particles.time:g})"

    @property
    def points(self) -> Tensor:
        """A copy of their present positions, (count, dim). These have no gradient, and `backward` says so."""
        return self._result(self._advection.points(self._caught_up()))

    @property
    def exit_times(self) -> Tensor:
        """The time at which each has left by an opening, (count,). It is infinite for those that have not."""
        return self._result(self._caught_up().exit_times.clone())

    @property
    def _advection(self) -> Advection:
        return self._flow._model.cached(Advection)

    def _follow(self, state: State) -> None:
        if (velocity := state._found.velocity.coefficients).requires_grad:
            self._tracked = velocity
        self._waiting.append(state)
        self._caught_up()

    def _jump(self, state: State) -> None:
        self._particles = self._advection.in_state(self._caught_up(), state._found)

    def _caught_up(self) -> Particles:
        """The present particles. If Ctrl-C has broken into a step of theirs, they take it now."""
        while self._waiting:
            state = self._waiting[0]
            with state._frozen.active():
                self._particles = self._advection.carried(self._particles, state._found)
            del self._waiting[0]
        return self._particles

    def _result(self, values: Tensor) -> Tensor:
        """It is tied to the flow's graph, so that a backward pass cannot take it for a constant."""
        values = values.to(self._particles.velocity.dtype)
        message = "tracers cannot be differentiated: detach their points, or follow a Scalar in their place"
        return values if self._tracked is None else values + refuse_gradient(self._tracked[:0].sum(), message)


def _as_tensor(points: Any) -> Tensor:
    rows = points if isinstance(points, list | tuple) else [points]
    given = [each for row in rows for each in (row if isinstance(row, list | tuple) else [row])]
    refuse_forward_mode("the points", given)
    if torch.is_grad_enabled() and any(isinstance(each, Tensor) and each.requires_grad for each in given):
        raise InputError("they cannot be differentiated by their starting points: detach those")
    try:
        listed = [row.tolist() if hasattr(row, "tolist") else row for row in rows]
        return torch.tensor(listed if rows is points else listed[0], dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError, OverflowError):
        raise InputError("the points must be real numbers in the shape (count, dim), as in [[0.5, 0.5]]") from None
