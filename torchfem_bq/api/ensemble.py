"""Many runs of one flow."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from torchfem_bq.api.flows import Flow, State
from torchfem_bq.api.simulation import Simulation
from torchfem_bq.base.exceptions import InputError, SolveError, concerning, integer
from torchfem_bq.solvers.transient.run import in_lockstep


class Ensemble:
    """A `Simulation` of many members, which differ in their starts and their controls.

    The members share the flow's mesh, its solvers and one clock. Each takes the steps that it would take alone. On the
    CPU they are dealt out to the threads, and on a GPU each launch serves all of them.

    Args:
        flow: The problem.
        starts: A state of that flow for each member, all at one time.
        **options: Those of a `Simulation`, such as `step` and `scheme`.

    Examples:
        Three heaters of different power:

        >>> flow = bq.Flow(bq.box(2), bq.Fluid(1, 1, heat_source="power"), controls={"power": 0.0})
        >>> ensemble = bq.Ensemble(flow, [flow.state()] * 3, step=0.25)
        >>> states = ensemble.run(end=1, controls={"power": [1, 2, 3]})
        >>> [round(float(bq.mean_temperature(state)), 3) for state in states]
        [1.0, 2.0, 3.0]
    """

    def __init__(self, flow: Flow, starts: Sequence[State], **options: Any) -> None:
        self._flow = flow
        inspect.signature(Simulation).bind(flow, None, **options)
        self._members: list[Simulation] = []
        for number, start in enumerate(_at_one_time(starts)):
            sibling = self._members[0]._integrator if number else None
            member = Simulation.__new__(Simulation)
            with concerning(f"member {number}"):
                member._set_up(flow, start, options, sibling=sibling, members=len(starts))
            self._members.append(member)
        self._time = starts[0].time
        self._failed: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self._members)

    @property
    def flow(self) -> Flow:
        """The problem."""
        return self._flow

    @property
    def states(self) -> tuple[State, ...]:
        """The newest state of each member. That of one which has failed is its last good one."""
        return tuple(member.state for member in self._members)

    @property
    def failed(self) -> tuple[int, ...]:
        """The numbers of the members that have failed in the last `run`, and have not been reset since."""
        return self._failed

    def run(self, end: float, *, controls: Mapping[str, Any] | None = None) -> tuple[State, ...]:
        """Advance all members to a time, and return their states.

        Args:
            end: The time to reach.
            controls: New values by name. Each has the shape of its control, or one more axis in front for the members.

        Raises:
            SolveError: If some members fail. It names them, and all others have reached the `end` by then.

        Examples:
            >>> ensemble = bq.Ensemble(cavity, [cavity.state(noise=0.1, seed=seed) for seed in range(2)], step=0.1)
            >>> [state.time for state in ensemble.run(end=0.2)]
            [0.2, 0.2]
        """
        actions = self._flow._model.controls.for_members({} if controls is None else controls, len(self))
        errors: dict[int, InputError | SolveError] = {}
        runs = {}
        for number, (member, action) in enumerate(zip(self._members, actions)):
            try:
                runs[number] = member._run(end, None, action)
            except (InputError, SolveError) as error:
                errors[number] = error
        in_lockstep(list(runs.values()))
        errors |= {number: run.error for number, run in runs.items() if run.error}
        self._time = max(state.time for state in self.states)
        self._failed = tuple(sorted(errors))
        if errors:
            first, *others = self._failed
            also = f" (and {', '.join(map(str, others))})" if others else ""
            with concerning(f"member {first}{also}"):
                raise errors[first]
        return self.states

    def reset(self, states: State | Sequence[State], member: int | None = None) -> tuple[State, ...]:
        """Let all members, or one alone, go on from new starts as by `Simulation.reset`. Return all states.

        Args:
            states: One for each member, at one time, which becomes the ensemble's. Or the state for one `member`.
            member: Its number. It goes on at the ensemble's present time, whatever time its state has.

        Examples:
            >>> ensemble = bq.Ensemble(cavity, [cavity.state()] * 2, step=0.1)
            >>> states = ensemble.run(end=0.2)
            >>> [state.time for state in ensemble.reset(cavity.state(), member=1)]
            [0.2, 0.2]
        """
        if member is None:
            starts = dict(enumerate(_at_one_time(states, len(self))))
            self._time = starts[0].time
        elif isinstance(states, State):
            moved = State(states.flow, replace(states._start, time=self._time))
            starts = {integer("member", member, 0, len(self) - 1): moved}
        else:
            raise InputError(f"one member needs one State, not {states!r}")
        for number, start in starts.items():
            with concerning(f"member {number}"):
                self._members[number].reset(start)
        self._failed = tuple(number for number in self._failed if number not in starts)
        return self.states

    def detach(self) -> tuple[State, ...]:
        """Cut all members from autograd's graph, as by `Simulation.detach`. Return their states.

        Examples:
            >>> [state.time for state in bq.Ensemble(cavity, [cavity.state()] * 2).detach()]
            [0.0, 0.0]
        """
        return tuple(member.detach() for member in self._members)


def _at_one_time(starts: Any, count: int | None = None) -> Sequence[State]:
    if not (isinstance(starts, Sequence) and starts and all(isinstance(each, State) for each in starts)):
        raise InputError(f"the starts must be a list with a State for each member, not {starts!r}")
    if count not in (None, len(starts)):
        raise InputError(f"the ensemble has {count} members, but there are {len(starts)} starts")
    if len(times := {each.time for each in starts}) > 1:
        raise InputError(f"the starts must be at one time, not from {min(times):g} to {max(times):g}")
    return starts
