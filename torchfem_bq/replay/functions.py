"""Functions that are replayed, and what they use for loops and for calls to Python.

A `replayed` function is plain Python, and runs as such on any device and under autograd. Within `Programs.active`, it
is recorded when it is called again with arguments of the same layout. Once two recordings agree, a program takes its
place: machine code on the CPU, which gives the same bits, or a CUDA graph. Each decision that the function has taken on
a number is a condition of that program. If one fails, the function itself runs again.

So it must change nothing but its own new tensors, and all that varies must reach it through its arguments: as tensors
and floats, or as other values, each of which gets a program of its own. Other tensors are read where they lie.
The `SURROUNDINGS` count as one more argument of every such function.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from itertools import cycle
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchfem_bq.base.context import set_to
from torchfem_bq.codegen.trust import runtime_of, trusted
from torchfem_bq.replay.graph import GraphProgram
from torchfem_bq.replay.native import NativeProgram
from torchfem_bq.replay.numbers import Number, value_of
from torchfem_bq.replay.program import Given, Program
from torchfem_bq.replay.recording import RECORDING, Recording, Refused
from torchfem_bq.replay.splicing import spliced
from torchfem_bq.replay.trees import CARRIED, leaves, unflatten
from torchfem_bq.replay.watching import watched_by

Function = TypeVar("Function", bound=Callable[..., Any])
State = TypeVar("State")

SURROUNDINGS: ContextVar[Any] = ContextVar("surroundings", default=None)  # a tree of tensors
_ACTIVE: ContextVar["Programs | None"] = ContextVar("programs", default=None)
_MOST_LAYOUTS = 96  # of all functions together, beyond which the one that was used longest ago is forgotten
_PROVEN = 20  # replays, which have paid for a program, and for some failures before it
_TRIAL_TOLERANCE = 1e-3  # Iterations work in float32, whatever they are given.
_MOST_VARIANTS = 3  # of one layout: programs, and recordings that wait for their like


def replayed(function: Function) -> Function:
    """Let programs take the function's place. They look only at its positional arguments, which must tell all."""

    @wraps(function)
    def call(*arguments: Any, **unseen: Any) -> Any:
        programs = _ACTIVE.get()
        return function(*arguments, **unseen) if programs is None else programs.call(function, arguments, unseen)

    return call  # type: ignore[return-value]


def interrupting(function: Function) -> Function:
    """Let a replay call the function, which may then do anything. It must not keep the tensors that it is given."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        recording = active_recording()
        return recording.called(function, *arguments) if recording else function(*arguments)

    return call  # type: ignore[return-value]


def repeat(state: State, is_going: Callable[[State], Any], *bodies: Callable[[State], State]) -> State:
    """Apply the `bodies` in turn while the state `is_going`. How often may change from one replay to the next.

    The state is a tree of tensors and numbers, and keeps its form and its types. The bodies must change nothing else:
    a recording may run each once more than the loop does.
    """
    if recording := active_recording():
        return recording.looped(state, is_going, bodies)
    turns = cycle(bodies)
    while is_going(state):
        state = next(turns)(state)
    return state


def either(condition: Any, first: Callable[[], State], second: Callable[[], State]) -> State:
    """`first() if condition else second()`, where a block may take either way. Both give numbers in one form."""
    recording = active_recording()
    if recording and recording.is_rehearsal and isinstance(condition, Number):
        return recording.branched(condition, first, second)
    return first() if condition else second()


def active_recording() -> Recording | None:
    recording = RECORDING.get()
    return recording if recording and recording.is_active else None


def unrepeatable(reason: str) -> None:
    """Say that this run of a function must not be replayed, as when it changes what later runs depend on."""
    if recording := RECORDING.get():
        recording.refuse(reason)


def differentiating() -> None:
    """Say that this function takes gradients itself. Its arguments and its results must require none."""
    if recording := RECORDING.get():
        recording.differentiates = True


class Example(NamedTuple):
    """The `name` of a function, what it was `given`, and the tree of its `results`."""

    name: str
    given: Given
    results: Any


@dataclass(eq=False)
class Variants:
    """What is known of a function for one layout of its arguments.

    Attributes:
        programs: Each with its replays less its misses. The one that ran last comes first.
        waiting: Recordings that none has agreed with yet.
        fault: Why the last recording gave no program.
        is_second: Whether the next recording is the second of a pair.
        failures: The pairs and the programs that have been in vain. Each lengthens the pauses.
        pause: The calls that are left until the next recording. The first call builds and compiles.
        unanswered: That of the `Programs` at the last call.
    """

    programs: dict[Program, int] = field(default_factory=dict)
    waiting: list[Recording] = field(default_factory=list)
    fault: str | None = None
    is_second: bool = False
    failures: int = 0
    pause: int = 1
    unanswered: int = -1

    def candidates(self) -> tuple[Program, ...]:
        return tuple(self.programs)

    def note_hit(self, program: Program, count: int = 1) -> None:
        self.programs = {program: 0} | self.programs
        self.pause = max(self.pause, 1)  # One miss alone may be a rare event.
        self.programs[program] += count
        if self.programs[program] > _PROVEN:
            self.failures = 0

    def note_miss(self, program: Program) -> None:
        """A program goes when it has lately cost more time than it has saved."""
        if program not in self.programs:
            return
        self.programs[program] = min(self.programs[program], _PROVEN) - 2
        if self.programs[program] < -4 or not program.is_valid:
            del self.programs[program]
            self.note_failure()

    def note_failure(self) -> None:
        """The pauses grow so fast that a function which no program suits is seldom recorded."""
        self.pause = 3**self.failures - 1
        self.failures += 1
        self.is_second = False

    def is_due(self) -> bool:
        """Whether a call that no program has answered is to be recorded."""
        self.pause -= 1
        return self.pause < 0


class Programs:
    """Those of one run on a `device`, or of so many `members`, and their `workspace`. One thread uses them at a time.

    Attributes:
        variants: By function and layout.
        replays: The number of calls that programs have answered.
        unanswered: The number of all others.
        turns: The number of those that blocks have taken.
    """

    def __init__(self, device: torch.device, members: int = 1) -> None:
        self.device = device
        self.members = members
        self.turns = 0
        self.variants: dict[Hashable, Variants] = {}
        self.replays = 0
        self.unanswered = 0
        self.workspace = torch.empty(0, dtype=torch.uint8, device=device)

    @contextmanager
    def active(self, surroundings: Any = None) -> Iterator[None]:
        with set_to(_ACTIVE, self), set_to(SURROUNDINGS, surroundings):
            yield

    def call(self, function: Callable[..., Any], arguments: tuple[Any, ...], unseen: dict[str, Any]) -> Any:
        """The function's results, by a program if there is one that holds."""
        # Functions within it are a part of it.
        with set_to(_ACTIVE, None):
            if rehearsal := active_recording():
                return self._spliced(rehearsal, function, (SURROUNDINGS.get(), arguments))
            tensors, numbers, structure = leaves((SURROUNDINGS.get(), arguments))
            variants = self.variants_of(function, structure, tensors)
            for program in variants.candidates() if variants else ():
                assert variants is not None
                (found,) = program([Given(tensors, numbers)], self.workspace)
                if found:
                    self.replays += 1
                    variants.note_hit(program)
                    return program.tree(found)
                variants.note_miss(program)
            self.unanswered += 1
            if variants and variants.is_due():
                return self._recorded(variants, function, arguments, unseen)
            return function(*arguments, **unseen)

    def variants_of(
        self, function: Hashable, structure: Hashable, tensors: list[Tensor], pause: int = 1
    ) -> Variants | None:
        """For arguments of a `structure` with these leaves. None if autograd must follow them."""
        is_tracking = torch.is_grad_enabled()
        if is_tracking and any(each.requires_grad for each in tensors):
            return None
        layouts = tuple([(each.shape, each.stride(), each.dtype) for each in tensors])
        key = function, structure, layouts, is_tracking, torch.get_num_threads()
        variants = self.variants[key] = self.variants.pop(key) if key in self.variants else Variants(pause=pause)
        if len(self.variants) > _MOST_LAYOUTS:
            del self.variants[next(iter(self.variants))]
        return variants

    def learn(self, variants: Variants, recording: Recording, example: Example, members: int = 1) -> bool:
        """Make a program of the recording of an `example`, if an earlier one agrees with it. Return whether it has."""
        is_confirmed = recording.fault is None and any(map(recording.equals, variants.waiting))
        if is_confirmed and (program := self._program(recording, example, members)):
            variants.programs = dict([(program, 0), *variants.programs.items()][:_MOST_VARIANTS])
            variants.waiting.clear()
            variants.fault = None
            variants.is_second = False
            return True
        if recording.fault is None:
            variants.waiting = [*variants.waiting, recording][-_MOST_VARIANTS:]
        variants.fault = recording.fault or "no two of its runs have been alike"
        if recording.fault or variants.is_second:
            variants.note_failure()
        else:
            variants.is_second = True
            variants.pause = 0
        return False

    def _program(self, recording: Recording, example: Example, members: int) -> Program | None:
        """A graph must first give the example's results. If it does not, the recording has a fault."""
        if (runtime := runtime_of(self.device)) is None:
            return self._with_room(NativeProgram(recording, members))
        programs = []

        def trial() -> tuple[list[Tensor], list[Tensor]]:
            try:
                programs.append(self._with_room(GraphProgram(recording, runtime, members)))
                *_, found = programs[0]([example.given] * members, self.workspace)
            except torch.OutOfMemoryError:  # The function itself needs less.
                raise RuntimeError("the GPU has no room for it") from None
            if found is None:
                raise RuntimeError("a condition of its own recording does not hold")
            return _as_tensors(programs[0].tree(found)), _as_tensors(example.results)

        if trusted(self.device, object(), lambda: f"the graph of {example.name}", trial, tolerance=_TRIAL_TOLERANCE):
            return programs[0]
        recording.fail("its graph has failed its trial")
        return None

    def _with_room(self, program: Program) -> Program:
        if program.room > len(self.workspace):
            self.workspace = self.workspace.new_empty(program.room)
        return program

    def _recorded(
        self, variants: Variants, function: Callable[..., Any], arguments: tuple[Any, ...], unseen: dict[str, Any]
    ) -> Any:
        recording = Recording(self.device)
        whole = SURROUNDINGS.get(), arguments
        results = []
        try:
            with watched_by(recording):
                surroundings, given = recording.begin(whole)
                with set_to(SURROUNDINGS, surroundings):
                    results.append(recording.end(function(*given, **unseen)))
        except Exception as error:  # If it is the function's own, that raises it again below.
            if recording.fault:
                raise
            recording.fail(f"it raised {error!r}")
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__.strip('_')}"
        self.learn(variants, recording, Example(name, Given(*leaves(whole)[:2]), results[0] if results else None))
        return results[0] if results else function(*arguments, **unseen)

    def _spliced(self, rehearsal: Recording, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """Whole numbers and truths belong to the layout, so their values become conditions."""
        tensors, numbers, structure = leaves(arguments)
        plain = (each if isinstance(value_of(each), float) else type(each.value)(each) for each in numbers)
        tensors, numbers, structure = leaves(unflatten(structure, iter(tensors), plain))
        variants = self.variants_of(function, structure, tensors)
        for program in variants.candidates() if variants else ():
            with rehearsal.suspended():
                (found,) = program([Given(tensors, list(map(value_of, numbers)))], self.workspace)
            if found:
                return spliced(rehearsal, program.recording, tensors, numbers, found.leaves)
        raise Refused(f"no program answers for {function.__name__}")


def _as_tensors(results: Any) -> list[Tensor]:
    tensors, numbers, _ = leaves(results, CARRIED)
    reals = [each for each in tensors if each.is_floating_point() and each.numel()]
    return [*reals, *torch.tensor(numbers, dtype=torch.float64, device="cpu")]
