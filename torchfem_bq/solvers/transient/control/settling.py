"""When a run in time goes over to the steady solver's stabilisation, so that both end at the same state.

That damps what varies from cell to cell along the flow, so it would harm a flow that is followed closely. But a step
in which the fluid passes many nodes damps all that by itself.
"""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from timestepping.arithmetic import smaller
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.term import Term
from torchfem_bq.replay.functions import unrepeatable
from torchfem_bq.solvers.levels import STABILISED
from torchfem_bq.solvers.norms import Norms
from torchfem_bq.solvers.steady.stabilisation import needs_stabilisation, stabilised_equations, stabilising_terms

_LONG = 10  # the nodes that the fluid passes in a step, at its rms speed. Steps that follow eddies pass one or two.


class Settling:
    """Follows a run from its `start`. One from a stabilised state has the stabilisation at once, and none loses it.

    Only a scheme that `iterates` gets it. One pass alone would be less stable without its grad-div.

    Attributes:
        since: The time from which the steps are stabilised, or infinity.
    """

    changing = ("since", "_first_look", "_next_look", "_may_stabilise")

    def __init__(self, start: Solution, iterates: bool) -> None:
        self._may_stabilise = self._has_terms = bool(stabilised_equations(start.model))
        self.since = start.time if start.stabilised and iterates and self._has_terms else math.inf
        self._first_look = math.inf
        self._next_look = -math.inf

    def observe(self, state: Solution, length: float, is_steady: bool) -> bool:
        """After such a step of this `length`. Return whether the stabilisation begins with the next one.

        A look at the state costs several steps, so each waits twice as long as the last.
        """
        if not self._may_stabilise or self.since <= state.time:
            return False
        if not (is_steady or (_is_long(state, length) and state.time >= self._next_look)):
            return False
        unrepeatable("it looks whether the flow needs stabilisation")
        self._first_look = smaller(self._first_look, state.time)
        self._next_look = 2 * state.time - self._first_look
        if not needs_stabilisation(state):
            return False
        self.since = state.time
        return True

    def snapshot(self) -> dict[str, Any]:
        times = {"since": self.since, "first_look": self._first_look, "next_look": self._next_look}
        finite = {name: time for name, time in times.items() if math.isfinite(time)}
        return {"settling": finite | {"may_stabilise": self._may_stabilise}}

    def restore(self, snapshot: Mapping[str, Any], iterates: bool) -> None:
        """A run of a release that had no such stabilisation goes on without it."""
        saved = snapshot.get("settling", {})
        self._may_stabilise = self._has_terms and saved.get("may_stabilise", False)
        self.since = stabilised_since(snapshot) if self._may_stabilise and iterates else math.inf
        self._first_look = saved.get("first_look", math.inf)
        self._next_look = saved.get("next_look", -math.inf)


def added_terms(model: Model, step_data: Mapping[str, Tensor]) -> list[Term]:
    """What a step with these data has besides the model's own terms."""
    return model.cached(stabilising_terms) if STABILISED in step_data else []


def stabilised_since(snapshot: Mapping[str, Any]) -> float:
    """The `Settling.since` of an integrator's snapshot."""
    return float(snapshot.get("settling", {}).get("since", math.inf))


def _is_long(state: Solution, length: float) -> bool:
    """The CFL number is known already, and rules out most steps."""
    if not length * state.convection.crossing > _LONG:
        return False
    norms = state.model.cached(Norms)
    (square,) = norms.totals({"speed": norms.square("velocity", state.velocity.coefficients)})["speed"]
    return length * square**0.5 * state.model.method.degree > _LONG * norms.spacing
