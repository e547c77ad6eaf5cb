"""Continuation in the forcing, for a melting front or a yield surface that is too sharp for steps in pseudo-time.

Newton's method overshoots there however short a step is. The fixed-point loop does not, but needs a start that is near.
"""

from torch import Tensor

from torchfem_bq.base.exceptions import InputError, SolveError
from torchfem_bq.solvers.steady.iterations import Iterations
from torchfem_bq.solvers.steady.system import SteadySystem

_ON_THE_WAY = 1e-2  # the tolerance at loads below the full one
_LEAST_LOAD = 1e-8


def by_loading(system: SteadySystem, iterations: Iterations, tolerance: float) -> Tensor:
    """Lower the load until the iteration converges from the start, then raise it again in as long steps as will do."""

    def attempt(load: float, y: Tensor | None) -> Tensor | Exception:
        system.load = load
        goal = tolerance if load == 1 else _ON_THE_WAY
        try:
            if y is None:
                return iterations.finish(iterations.approach(system.initial()), goal)
            return iterations.newton_or_loop(y, goal) if system.model.fluid.melting else iterations.newton(y, goal)
        except (InputError, SolveError) as error:
            return error
        finally:
            system.load = 1.0

    load = 0.1
    while isinstance(y := attempt(load, None), Exception):
        load /= 30
        if load < _LEAST_LOAD:
            raise SolveError(f"{y}, even with next to no forcing") from y
    factor = 4.0
    while load < 1:
        target = 1.0 if load * factor > 0.8 and factor > 1.5 else min(load * factor, 1.0)
        if not isinstance(result := attempt(target, y), Exception):
            y = result
            load = target
            factor = min(factor**1.2, 5)
        elif (factor := (target / load) ** 0.5) < 1.01:
            raise SolveError(f"it could be followed only to {load:.3g} of the forcing ({result})") from result
    return y
