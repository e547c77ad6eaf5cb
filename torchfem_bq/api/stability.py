"""The stability of steady states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchfem_bq.api.fields import Field
from torchfem_bq.api.flows import Flow, FlowFamily, State, solution_of
from torchfem_bq.api.meshes import Mesh
from torchfem_bq.base.exceptions import integer
from torchfem_bq.flow.disturbance import AMPLITUDE, Disturbance
from torchfem_bq.flow.start import initial_solution
from torchfem_bq.solvers.stability import analysis
from torchfem_bq.solvers.stability.modes import Eigenmodes, Mode, sensitivity
from torchfem_bq.solvers.steady import shape


@dataclass(frozen=True, eq=False)
class Stability:
    """What `stability` and `critical_value` return. Small disturbances grow as exp(eigenvalue * t).

    Attributes:
        state: The steady state.
        eigenvalues: Complex, the largest real part first, with one of each conjugate pair. With a wavenumber in a flow
            that swirls there are no pairs, and the sign of the frequency says which way a mode travels.
        modes: For each eigenvalue, the real and the imaginary part of its disturbance.
        critical: The parameter's critical value, if one was sought. It is a float, unless it has a gradient.
        wavenumber: That of the modes, if they have one. Their fields are then to be multiplied by exp(i k z), or by
            exp(i k theta).
        curve: If several wavenumbers were given, columns with a row for each that was tried: the "wavenumber", its
            "critical" value, and the "growth_rate" and the angular "frequency" of its leading mode.
        adjoint_modes: With `adjoint`, these for each mode. The integral of the conjugate of one times its mode is 1.
        sensitivity: With `adjoint`, the size of the leading mode times that of its adjoint. The eigenvalue changes most
            for a drag, or a loss of heat, where this is largest.

    Examples:
        >>> result = bq.stability(cavity, count=2)
        >>> len(result.eigenvalues), len(result.modes), result.critical
        (2, 2, None)
    """

    state: State
    eigenvalues: Tensor
    modes: list[tuple[State, State]]
    critical: float | Tensor | None = None
    wavenumber: float | None = None
    curve: dict[str, list[float]] | None = None
    adjoint_modes: list[tuple[State, State]] | None = None
    sensitivity: Field | None = None

    def disturbed(self, flow: Flow | None = None, *, amplitude: float = AMPLITUDE, mode: int = 0) -> State:
        """The steady state with a little of one mode, to start a run from.

        Args:
            flow: That of the run. By default it is the steady state's own. A mode with a wavenumber needs one in 3D: a
                plane flow extended along z, or a body of revolution about z, y or x.
            amplitude: The largest change in any field, as a share of that field's range.
            mode: Its place among the `modes`.

        Examples:
            >>> start = bq.stability(cavity, count=1).disturbed(amplitude=0.001)
            >>> start.flow is cavity
            True
        """
        flow = flow or self.state.flow
        steady = self.state._solution
        real, imaginary = self.modes[integer("mode", mode, 0, len(self.modes) - 1)]
        disturbance = Disturbance.of(steady, real._solution, imaginary._solution, self.wavenumber)
        return State(flow, initial_solution(flow._model, disturbance.added_to(steady.fields, flow._model, amplitude)))


def stability(
    flow: Flow,
    start: State | None = None,
    *,
    count: int = 6,
    wavenumber: float | Sequence[float] | None = None,
    adjoint: bool = False,
) -> Stability:
    """The leading eigenvalues and modes of a steady state, whether it is stable or not.

    Args:
        flow: The problem.
        start: The steady state is the one nearest to this. By default the fluid is at rest.
        count: The number of eigenvalues, up to 100.
        wavenumber: k, for modes exp(i k z) across a plane flow, or exp(i k theta) about an axisymmetric one's axis.
            Of several, the result is for the one that grows fastest. Across a plane that is sought between them too.
        adjoint: Also find the adjoint modes. The eigenvalues then have gradients by any of the flow's tensors.

    Examples:
        The slowest shear wave between two walls fades at the rate viscosity pi^2:

        >>> flow = bq.Flow(bq.box([2, 8], periodic=["x"]), bq.Fluid(viscosity=1))
        >>> round(float(bq.stability(flow, count=1).eigenvalues[0].real), 2)
        -9.87
    """
    model = flow._model
    guess = solution_of(start)
    if adjoint and model.mesh.points.requires_grad:
        model = shape.renewed(model)
        guess = guess and shape.start_in(model, guess)
    return _public(flow, analysis.stability(model, guess, count=count, wavenumber=wavenumber, adjoint=adjoint))


def critical_value(
    flow_at: Callable[[float], Flow],
    guess: float,
    start: State | None = None,
    *,
    count: int = 6,
    callback: Callable[[float, complex], object] | None = None,
    wavenumber: float | Sequence[float] | None = None,
    adjoint: bool = False,
) -> Stability:
    """The value of a parameter at which a steady state loses its stability, with the eigenvalues and modes there.

    Args:
        flow_at: It makes the flow for a value of the parameter.
        guess: The value to search from, by factors. The result has its sign.
        start: The steady state is followed from the one nearest to this.
        count: The number of eigenvalues at the critical value.
        callback: It is given each value that is tried, and the leading eigenvalue there.
        wavenumber: As for `stability`. Several give the neutral curve, and the result is at its first onset.
        adjoint: Also find the adjoint modes. The critical value then has gradients by the tensors that `flow_at` uses.

    Examples:
        The onset of convection between rigid plates, at Ra 1708:

        >>> def layer(rayleigh):
        ...     mesh = bq.box(4, size=[2.016, 1], periodic=["x"])
        ...     walls = {"bottom": bq.Wall(temperature=1), "top": bq.Wall(temperature=0)}
        ...     return bq.Flow(mesh, bq.Fluid.free_fall(rayleigh, 1), walls, bq.TaylorHood(degree=4))
        >>> round(bq.critical_value(layer, 2000, count=1).critical)
        1708
    """
    flows = FlowFamily(flow_at)
    first = solution_of(start)
    result = analysis.critical_value(
        flows.model_at, guess, first, count=count, callback=callback, wavenumber=wavenumber, adjoint=adjoint
    )
    return _public(flows.flow_of(result.state.model), result)


def _public(flow: Flow, result: Eigenmodes) -> Stability:
    """The modes across a plane flow belong to a flow of their own, whose velocity has three components."""
    model = result.modes[0][0].model
    of_modes = Flow._of(model, Mesh(model.mesh)) if model.mesh.spanwise else flow

    def states(modes: list[Mode]) -> list[tuple[State, State]]:
        return [(State(of_modes, real), State(of_modes, imaginary)) for real, imaginary in modes]

    adjoints = result.adjoint_modes
    return Stability(
        State(flow, result.state),
        result.eigenvalues,
        states(result.modes),
        result.critical,
        result.wavenumber,
        result.curve,
        adjoint_modes=states(adjoints) if adjoints else None,
        sensitivity=Field(sensitivity(result.modes[0], adjoints[0])) if adjoints else None,
    )
