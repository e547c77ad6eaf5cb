"""How much each cell adds to the error of a steady result.

That error is the product of the fields' error and the adjoint's, in the norm of the energy (Becker and Rannacher
2001). Each is estimated by its gradient's distance from the nodal average.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import SolveError
from torchfem_bq.fem.function import Function
from torchfem_bq.flow.solution import Solution
from torchfem_bq.linalg.adjoint import implicit
from torchfem_bq.solvers.checks.resolution import recovery_errors
from torchfem_bq.solvers.checks.significance import origin_of, significant
from torchfem_bq.solvers.steady.cells import CellScales
from torchfem_bq.solvers.steady.linear import is_iterative, linearisation
from torchfem_bq.solvers.steady.stabilisation import needs_stabilisation
from torchfem_bq.solvers.steady.system import SteadySystem

_ROUGHLY = 1e-3  # the accuracy of the adjoint solve
_ALL_OVER = 0.2  # the weight of the fields' own errors. With it all results converge, not only the goal.

Goal = Callable[[Solution], Tensor]


def error_indicators(state: Solution, goal: Goal | None, linear: str = "auto") -> Tensor:
    """For each cell of a whole mesh, its share in the error of the `goal`, and a little of that in the fields' own."""
    names = list(significant(state, origin_of(state)))
    if not names:
        return _shares(state.model.whole_quadrature.weights.sum(0))
    errors = _energy_errors(state, {name: state.fields[name] for name in names})
    indicators = _ALL_OVER * torch.stack([_shares(each.square()) for each in errors.values()]).mean(0)
    if goal:
        with suppress(SolveError):  # The fields' errors alone refine less sparingly.
            adjoint = _energy_errors(state, _adjoint(state, goal, linear))
            indicators += _shares(torch.stack([errors[name] * adjoint[name] for name in names]).sum(0))
    return indicators


def _shares(parts: Tensor) -> Tensor:
    return parts / parts.sum() if parts.any() else parts


@torch.enable_grad()
def _adjoint(state: Solution, goal: Goal, linear: str) -> dict[str, Function]:
    """The goal's derivative by a load at each node. Unlike the adjoint system's solution, it is smooth up to a wall."""
    model = state.model
    system = SteadySystem(state, is_iterative(model, linear, steady=True))
    system.stabilise(needs_stabilisation(state))
    with torch.no_grad():
        y = system.initial()
        transposed = linearisation(system)
        transposed.update(y, transposed=True)
    loads = {each.name: torch.zeros_like(system.loads[each.name], requires_grad=True) for each in model.transported}
    system.loads |= {name: system.loads[name] + load for name, load in loads.items()}
    y = implicit(y, system.residual(y), lambda load: transposed.solve(-load, _ROUGHLY))
    result = goal(system.state(y)) + sum(0 * load.sum() for load in loads.values())
    derivatives = torch.autograd.grad(result, list(loads.values()))
    return {name: Function(model.equations[name].space, each) for name, each in zip(loads, derivatives)}


@torch.no_grad()
def _energy_errors(state: Solution, fields: Mapping[str, Function]) -> dict[str, Tensor]:
    """Those of some `fields` in each cell. Convection at the scale of the nodes counts as diffusion."""
    model = state.model
    cells = model.cached(CellScales)
    wind, rate = cells.crossing(state.evaluated)
    upwinding = wind.square().sum(0) / (2 * rate)
    errors = {}
    for equation in (each for each in model.transported if each.name in fields):
        rule = equation.basis.points
        diffusivity = equation.diffusivity(state.evaluated_on(equation)) + upwinding * equation.evolves
        squares = recovery_errors(fields[equation.name], rule, model.materials.uniform)
        errors[equation.name] = (diffusivity * squares * rule.weights).sum(0).sqrt()
    return errors
