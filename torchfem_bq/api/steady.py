"""Steady states, and their stability."""

from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from torch import Tensor

from torchfem_bq.api.flows import Flow, State, solution_of
from torchfem_bq.api.meshes import Mesh
from torchfem_bq.base.exceptions import InputError, SolveError
from torchfem_bq.expressions.inputs import latest_calls
from torchfem_bq.expressions.refusals import nonlocal_laws, not_pointwise
from torchfem_bq.flow.data.given import frozen_now
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.solvers.checks.audit import audit_steady
from torchfem_bq.solvers.stability import critical, leading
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
    if laws:
        _refuse_gradient(solution, f"this steady state has no gradient, since {not_pointwise(laws)}")
    audit_steady(solution)
    return State(flow, solution, frozen_now(model).with_calls(calls))


def _refuse_gradient(solution: Solution, message: str) -> None:
    """The error comes only if a gradient is asked for. A network's weights require one also where none is wanted."""

    def refuse(gradient: Tensor) -> None:
        raise InputError(message)

    for tensor in (*(each.coefficients for each in solution.fields.values()), *solution.reactions.values()):
        if tensor.requires_grad:
            tensor.register_hook(refuse)


@dataclass(frozen=True, eq=False)
class Stability:
    """What `stability` and `critical_value` return. Small disturbances grow as exp(eigenvalue * t).

    Attributes:
        state: The steady state.
        eigenvalues: Complex, the largest real part first, with one of each conjugate pair.
        modes: For each eigenvalue, the real and the imaginary part of its disturbance.
        critical: The parameter's critical value, if one was sought.

    Examples:
        >>> result = bq.stability(cavity, count=2)
        >>> len(result.eigenvalues), len(result.modes), result.critical
        (2, 2, None)
    """

    state: State
    eigenvalues: Tensor
    modes: list[tuple[State, State]]
    critical: float | None = None


def stability(flow: Flow, start: State | None = None, *, count: int = 6) -> Stability:
    """The leading eigenvalues and modes of a steady state, whether it is stable or not.

    Args:
        flow: The problem.
        start: The steady state is the one nearest to this. By default the fluid is at rest.
        count: The number of eigenvalues, up to 100.

    Examples:
        The slowest shear wave between two walls fades at the rate viscosity pi^2:

        >>> flow = bq.Flow(bq.box([2, 8], periodic=["x"]), bq.Fluid(viscosity=1))
        >>> round(float(bq.stability(flow, count=1).eigenvalues[0].real), 2)
        -9.87
    """
    return _public(flow, leading.stability(flow._model, solution_of(start), count=count))


def critical_value(
    flow_at: Callable[[float], Flow],
    guess: float,
    start: State | None = None,
    *,
    count: int = 6,
    callback: Callable[[float, complex], object] | None = None,
) -> Stability:
    """The value of a parameter at which a steady state loses its stability, with the eigenvalues and modes there.

    Args:
        flow_at: It makes the flow for a value of the parameter.
        guess: The value to search from, by factors. The result has its sign.
        start: The steady state is followed from the one nearest to this.
        count: The number of eigenvalues at the critical value.
        callback: It is given each value that is tried, and the leading eigenvalue there.

    Examples:
        The onset of convection between rigid plates, at Ra 1708:

        >>> def layer(rayleigh):
        ...     mesh = bq.box(4, size=[2.016, 1], periodic=["x"])
        ...     walls = {"bottom": bq.Wall(temperature=1), "top": bq.Wall(temperature=0)}
        ...     return bq.Flow(mesh, bq.Fluid.free_fall(rayleigh, 1), walls, bq.TaylorHood(degree=4))
        >>> round(bq.critical_value(layer, 2000, count=1).critical)
        1708
    """
    meshes: WeakKeyDictionary[Model, Mesh] = WeakKeyDictionary()

    def model_at(value: float) -> Model:
        flow = flow_at(value)
        meshes[flow._model] = flow.mesh
        return flow._model

    result = critical.critical_value(model_at, guess, solution_of(start), count=count, callback=callback)
    return _public(Flow._of(result.state.model, meshes[result.state.model]), result)


def _public(flow: Flow, result: leading.Eigenmodes) -> Stability:
    modes = [(State(flow, real), State(flow, imaginary)) for real, imaginary in result.modes]
    return Stability(State(flow, result.state), result.eigenvalues, modes, result.critical)
