"""Steady states."""

from collections.abc import Callable

from torchfem_bq.api.flows import Flow, State, solution_of
from torchfem_bq.base.exceptions import SolveError
from torchfem_bq.expressions.inputs import latest_calls
from torchfem_bq.expressions.refusals import nonlocal_laws, not_pointwise, refuse_gradient
from torchfem_bq.flow.data.given import frozen_now
from torchfem_bq.solvers.checks.audit import audit_steady
from torchfem_bq.solvers.steady import shape
from torchfem_bq.solvers.steady.driver import SteadySolver
from torchfem_bq.solvers.steady.iterations import Iteration


def solve_steady(
    flow: Flow,
    start: State | None = None,
    *,
    tolerance: float | None = None,
    nonlinear: str = "auto",
    linear: str = "auto",
    callback: Callable[[Iteration], object] | None = None,
) -> State:
    """The steady state of a flow, which need not be stable or unique. A `Notice` says if it is in doubt.

    Args:
        flow: The problem.
        start: The first guess. By default the fluid is at rest, at its reference temperature.
        tolerance: The iteration stops when the fields change by less than this fraction of their size. By default it
            is 1e-8 with the direct linear solver, and 1e-6 with the iterative one.
        nonlinear: "picard" for the fixed-point loop of the method's paper, or "newton". "auto" takes steps in
            pseudo-time that grow into Newton's, and stabilises a flow that the mesh is too coarse for.
        linear: "direct", "iterative" (Taylor-Hood only, and without a matrix), or "auto" for the faster one.
        callback: It is given each iteration, which has a `number`, a `kind`, its relative `change`, and by equation
            the `residuals` over their largest so far. Its `load` is always 1.

    Raises:
        SolveError: If the iteration does not converge.

    Examples:
        The heated cavity at Ra 1000, for which de Vahl Davis 1983 has Nu 1.118:

        >>> round(float(bq.nusselt(bq.solve_steady(cavity), "left", "right")), 3)
        1.118
    """
    model = flow._model
    guess = solution_of(start)
    if model.mesh.points.requires_grad:
        model = shape.renewed(model)
        if guess and start and start.flow is flow:
            guess = shape.start_in(model, guess)
    solver = SteadySolver(model, guess, tolerance, nonlinear, linear, by_shape=True)
    with nonlocal_laws() as laws, latest_calls() as calls:
        try:
            solution = solver.solve(callback)
        except SolveError as error:
            if laws:
                raise SolveError(f"{error}. Newton's matrix is inexact, since {not_pointwise(laws)}") from error
            raise
    if laws:  # The error comes only if a gradient is asked for. A network's weights require one in any case.
        for tensor in (*(each.coefficients for each in solution.fields.values()), *solution.reactions.values()):
            refuse_gradient(tensor, f"this steady state has no gradient, since {not_pointwise(laws)}")
    audit_steady(solution)
    return State(flow, solution, frozen_now(model).with_calls(calls))
