"""Runs in time, and their checkpoints."""

from collections.abc import Callable, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from torchfem_bq.api.flows import Flow, State, solution_of
from torchfem_bq.api.pickling import cloned, labelled
from torchfem_bq.base.exceptions import InputError, notice
from torchfem_bq.expressions.copies import Walk
from torchfem_bq.expressions.inputs import CALLING
from torchfem_bq.expressions.refusals import refuse_forward_mode, refuse_transforms
from torchfem_bq.output import checkpoint
from torchfem_bq.output.terminal import Terminal
from torchfem_bq.solvers.transient.integrator import Integrator
from torchfem_bq.solvers.transient.run import Run


class Simulation:
    """Advances a flow in time. With the defaults, error control chooses each step.

    Args:
        flow: The problem.
        start: A state of that flow. By default the fluid is at rest, at its reference temperature.
        step: Alone, a fixed time step. With `cfl` or `time_tolerance`, the longest first step.
        cfl: Adapts the step to this CFL number, which keeps it stable but does not control its error.
        max_step: Limits a step that adapts.
        time_tolerance: About the relative error in time. It is 1e-3 if there is no `step`.
        scheme: "pressure-correction", the splitting of Dallmann 2015. "coupled", which has no error of splitting.
            "auto", which splits where that is accurate, and iterates or couples where it is not. These are BDF2.
            "explicit" is of third order, with explicit convection. From degree 4 on, "auto" takes it while it pays.
        rotational: False gives the pressure correction in its standard form.
        tolerance: That of each linear solve, relative to its right-hand side.
        kernels: "fused" (on the CPU or CUDA), "torch" (any device), or "auto". "compiled" means "torch".

    Examples:
        A shear wave between two walls fades as exp(-viscosity pi^2 t):

        >>> flow = bq.Flow(bq.box([1, 8], periodic=["x"]), bq.Fluid(viscosity=0.1))
        >>> simulation = bq.Simulation(flow, flow.state(velocity=["sin(pi*y)", 0]))
        >>> round(float(simulation.run(end=1).velocity([0, 0.5])[0]), 2)
        0.37
    """

    def __init__(
        self,
        flow: Flow,
        start: State | None = None,
        *,
        step: float | None = None,
        cfl: float | None = None,
        max_step: float | None = None,
        time_tolerance: float | None = None,
        scheme: str = "auto",
        rotational: bool = True,
        tolerance: float = 1e-6,
        kernels: str = "auto",
    ) -> None:
        steps: dict[str, Any] = {"step": step, "cfl": cfl, "max_step": max_step, "time_tolerance": time_tolerance}
        solves: dict[str, Any] = {"scheme": scheme, "rotational": rotational, "tolerance": tolerance}
        self._set_up(flow, start, steps | solves | {"kernels": kernels})

    def _set_up(self, flow: Flow, start: State | None, options: dict[str, Any], **sharing: Any) -> None:
        """The members of an ensemble tell their integrators what they are `sharing`."""
        self._flow = flow
        self._options = options
        self._callbacks: list[tuple[float | None, Callable[[State], object]]] = []
        self._on_jump: list[Callable[[State], object]] = []  # called after a reset, and after a restore
        self._is_read_by_data = False
        self._integrator = Integrator(flow._model, solution_of(start), **options, **sharing)
        self._state = State(flow, self._integrator.state, self._integrator.frozen)

    def __getstate__(self) -> dict[str, Any]:
        integrator = self._integrator
        # A run that was interrupted when it had settled has no step left, but this simulation's next run is a new one.
        saved = cloned(integrator.snapshot() | {"settled": None}), integrator.iterations
        callbacks = [(interval, labelled("a callback", callback)) for interval, callback in self._callbacks]
        kept = {name: vars(self)[name] for name in ("_flow", "_options", "_on_jump", "_is_read_by_data")}
        return kept | {"_state": self.state, "_callbacks": callbacks, "_saved": saved}

    @cached_property
    def _integrator(self) -> Integrator:
        """An unpickled simulation makes it when it is first used, as its flow does its model."""
        snapshot, iterations = vars(self)["_saved"]
        integrator = Integrator(self._flow._model, self._state._found, **self._options)
        integrator.restore(snapshot, iterations)
        for interval, callback in self._callbacks:
            self._register(integrator, interval, callback)
        self._state = State(self._flow, integrator.state, self._state._frozen)
        del vars(self)["_saved"]
        return integrator

    def _unchanging(self, walk: Walk) -> Any:
        """For the copy of a function that can reach it. It would keep a state alive, so only if that is ever read."""
        if not self._is_read_by_data:
            return self
        numbers = {"steps": self.steps, "cfl": self.cfl, "iterations": self.iterations}
        return SimpleNamespace(flow=self.flow, state=walk.copy(self.state), **numbers)

    @property
    def flow(self) -> Flow:
        """The problem."""
        return self._flow

    @property
    def state(self) -> State:
        """The newest state. After a failure it is the last good one."""
        self._is_read_by_data |= bool(CALLING.get())
        self._drop_edits()
        if "_saved" not in vars(self) and self._state._found is not self._integrator.state:
            self._state = State(self._flow, self._integrator.state, self._integrator.frozen)
        return self._state

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._integrator.steps

    @property
    def cfl(self) -> float:
        """The CFL number of the last step."""
        return self._integrator.cfl

    @property
    def iterations(self) -> dict[str, int]:
        """For "velocity" and "temperature", the operator applications in the last step, or Newton's iterations."""
        return dict(self._integrator.iterations)

    def every(self, interval: float | None, callback: Callable[[State], object]) -> None:
        """Have a function called during the run. Steps are shortened evenly, so as to land on its times.

        Args:
            interval: It is called at each multiple of this time, or after every step for None.
            callback: It is given the state. A change that it makes in the flow's data holds from the next step on.

        Examples:
            >>> simulation = bq.Simulation(cavity, step=0.2)
            >>> simulation.every(0.5, lambda state: print(state.time))
            >>> state = simulation.run(end=1)
            0.5
            1.0
        """
        self._register(self._integrator, interval, callback)
        self._callbacks.append((interval, callback))

    def run(
        self,
        end: float,
        *,
        controls: Mapping[str, Any] | None = None,
        steady_tolerance: float | None = None,
        progress: bool = False,
    ) -> State:
        """Advance in time, and return the last state. Call it again to go on. A `Notice` says if it is in doubt.

        Args:
            end: The time to reach.
            controls: New values for some of the flow's controls, by name. They hold from the present time on.
            steady_tolerance: Stop early once the fields' relative change in unit time is below this. The run goes on
                while that change grows, or would add up to 0.1 % in a time of diffusion, or if the data will change.
            progress: Show the time, the CFL number and the time left, in a terminal, a notebook or a log.

        Examples:
            >>> state = bq.Simulation(cavity, step=0.5).run(end=1000, steady_tolerance=1e-5)
            >>> state.time < 100, round(float(bq.nusselt(state, "left", "right")), 2)
            (True, 1.12)
        """
        if not progress:
            self._run(end, steady_tolerance, controls).finish()
            return self.state
        with Terminal().progress(self.state.time, end, is_new=not self.steps) as advance:

            def watch() -> None:
                advance({"time": self.state.time, "cfl": self.cfl})

            self._run(end, steady_tolerance, controls, watch).finish()
        return self.state

    def reset(self, state: State) -> State:
        """Go on from another state as a new simulation would, but without its set-up. Return the new start.

        The time is the state's, the steps count from 0, and the controls have their first values. Callbacks stay.

        Args:
            state: One of the same flow.

        Examples:
            >>> simulation = bq.Simulation(cavity, step=0.1)
            >>> state = simulation.run(end=0.3)
            >>> simulation.reset(cavity.state(temperature="1 - x")).time, simulation.steps
            (0.0, 0)
        """
        if (start := solution_of(state)) is None:
            raise InputError("reset needs a State, as from flow.state()")
        self._integrator.reset(start)
        return self._jumped()

    def detach(self) -> State:
        """Cut the run from autograd's graph, so that later gradients end here. Return the present state, cut too.

        The values of the run do not change. The controls that hold are cut as well.

        Examples:
            >>> flow = bq.Flow(bq.box(2), bq.Fluid(1, 1, heat_source="q"), controls={"q": 0.0})
            >>> simulation = bq.Simulation(flow, step=0.1)
            >>> state = simulation.run(end=0.2, controls={"q": torch.ones((), requires_grad=True)})
            >>> state.temperature.values.requires_grad, simulation.detach().temperature.values.requires_grad
            (True, False)
        """
        self._integrator.detach()
        return self.state

    def _run(
        self,
        end: float,
        steady_tolerance: float | None,
        controls: Mapping[str, Any] | None,
        watch: Callable[[], object] | None = None,
    ) -> Run:
        refuse_transforms()
        refuse_forward_mode("end", [end])
        return Run(self._integrator, end, steady_tolerance, controls, watch=watch)

    def _jumped(self) -> State:
        state = self.state
        for follower in self._on_jump:
            follower(state)
        return state

    def _register(self, integrator: Integrator, interval: float | None, callback: Callable[[State], object]) -> None:
        integrator.every(interval, lambda _: callback(self.state))

    def _drop_edits(self) -> None:
        """A state that was edited is the user's own from then on."""
        if self._state._is_edited:
            self._state = State(self._flow, self._state._found, self._state._frozen)
            notice(
                f"the state at t = {self._state.time:g} was edited in place, which does not change the run. To go on "
                "from the edited state, start a new Simulation from it"
            )


def save_checkpoint(simulation: Simulation, path: str | PathLike[str]) -> None:
    """Write all that a simulation needs to go on exactly as it would have.

    Args:
        simulation: The one to save.
        path: The file. An earlier one there stays whole until the new one is.

    Examples:
        >>> simulation = bq.Simulation(cavity, step=0.1)
        >>> state = simulation.run(end=0.3)
        >>> bq.save_checkpoint(simulation, "cavity.npz")
    """
    integrator = simulation._integrator
    checkpoint.write(Path(path), integrator.state, integrator.snapshot())


def restore_checkpoint(simulation: Simulation, path: str | PathLike[str]) -> None:
    """Put a simulation where a checkpoint left off.

    Args:
        simulation: One with the mesh and the method of the checkpoint. Its coefficients and its fixed step hold.
        path: A file from `save_checkpoint`, or a run folder.

    Examples:
        >>> first = bq.Simulation(cavity, step=0.1)
        >>> state = first.run(end=0.3)
        >>> bq.save_checkpoint(first, "cavity.npz")
        >>> second = bq.Simulation(cavity, step=0.1)
        >>> bq.restore_checkpoint(second, "cavity.npz")
        >>> second.steps, second.state.time
        (3, 0.3)
    """
    checkpoint.Checkpoint.read(Path(path)).restore(simulation._integrator)
    simulation._jumped()
