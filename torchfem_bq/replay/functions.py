"""Functions that are replayed, and what they use for loops and for calls to Python.

A `replayed` function is plain Python, and runs as such on any device and under autograd. Within `Programs.active`, it
is recorded when it is called again with arguments of the same layout. Once two recordings agree, machine code takes its
place, and gives the same bits. Each decision that it has taken on a number is a condition of that program. If one
fails, the function itself runs again.

So it must change nothing but its own new tensors, and all that varies must reach it through its arguments: as tensors
and floats, or as other values, each of which gets a program of its own. Other tensors are read where they lie.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial, wraps
from itertools import cycle
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchfem_bq.base.context import set_to
from torchfem_bq.replay.program import Missed, Program
from torchfem_bq.replay.recording import RECORDING, Recording
from torchfem_bq.replay.trees import flatten
from torchfem_bq.replay.watching import watched_by

Function = TypeVar("Function", bound=Callable[..., Any])
State = TypeVar("State")

_ACTIVE: ContextVar["Programs | None"] = ContextVar("programs", default=None)
_MOST_LAYOUTS = 64  # of all functions together, beyond which the one that was used longest ago is forgotten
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

    The state is a tree of tensors and numbers, and keeps its form and its types. The bodies must change nothing else.
    """
    if recording := active_recording():
        return recording.looped(state, is_going, bodies)
    turns = cycle(bodies)
    while is_going(state):
        state = next(turns)(state)
    return state


def active_recording() -> Recording | None:
    recording = RECORDING.get()
    return recording if recording and recording.is_active else None


def unrepeatable(reason: str) -> None:
    """Say that this run of a function must not be replayed, as when it changes what later runs depend on."""
    if recording := active_recording():
        recording.refuse(reason)


@dataclass(eq=False)
class Variants:
    """What is known of a function for one layout of its arguments.

    Attributes:
        programs: Each with its replays less its misses. The one that ran last comes first.
        waiting: Recordings that none has agreed with yet.
        fault: Why the last recording gave no program.
        failures: The recordings and the programs that have been in vain. Each lengthens the pauses.
        pause: The calls that are left until the next recording. The first call builds and compiles.
    """

    programs: dict[Program, int] = field(default_factory=dict)
    waiting: list[Recording] = field(default_factory=list)
    fault: str | None = None
    failures: int = 0
    pause: int = 1


class Programs:
    """Those of one run, and the memory that they all work in. One thread uses them at a time.

    Attributes:
        variants: By function and layout.
        replays: The number of calls that programs have answered.
        misses: The number that they have given up.
    """

    def __init__(self) -> None:
        self.variants: OrderedDict[Hashable, Variants] = OrderedDict()
        self.replays = 0
        self.misses = 0
        self._workspace = torch.empty(0, dtype=torch.uint8, device="cpu")

    def active(self) -> AbstractContextManager[Any]:
        return set_to(_ACTIVE, self)

    def call(self, function: Callable[..., Any], arguments: tuple[Any, ...], unseen: dict[str, Any]) -> Any:
        """The function's results, by a program if there is one that holds."""
        tensors: list[Tensor] = []
        numbers: list[float] = []
        structure = flatten(arguments, tensors, numbers)
        is_tracking = torch.is_grad_enabled()
        # Functions within it are a part of it.
        token = _ACTIVE.set(None)
        try:
            if is_tracking and any([each.requires_grad for each in tensors]):  # noqa: C419
                return function(*arguments, **unseen)
            layouts = tuple([(each.shape, each.stride(), each.dtype) for each in tensors])
            variants = self._variants((function, structure, layouts, is_tracking, torch.get_num_threads()))
            for program in tuple(variants.programs):
                try:
                    results = program(tensors, numbers, self._workspace.data_ptr())
                except Missed:
                    self._note_miss(variants, program)
                    continue
                self.replays += 1
                variants.programs = {program: 0} | variants.programs
                variants.programs[program] += 1
                return results
            if variants.pause:
                variants.pause -= 1
                return function(*arguments, **unseen)
            return self._recorded(variants, partial(function, **unseen), arguments)
        finally:
            _ACTIVE.reset(token)

    def _variants(self, key: Hashable) -> Variants:
        variants = self.variants[key] = self.variants.pop(key, None) or Variants()
        if len(self.variants) > _MOST_LAYOUTS:
            self.variants.popitem(last=False)
        return variants

    def _note_miss(self, variants: Variants, program: Program) -> None:
        """A program goes when it has cost more time than it has saved."""
        self.misses += 1
        variants.programs[program] = min(variants.programs[program], 20) - 2
        if variants.programs[program] < -4 or not program.is_valid:
            del variants.programs[program]
            variants.pause = 3**variants.failures
            variants.failures += 1

    def _recorded(self, variants: Variants, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        recording = Recording()
        results = []
        try:
            with watched_by(recording):
                results.append(recording.end(function(*recording.begin(arguments))))
        except Exception as error:  # If it is the function's own, that raises it again below.
            if recording.fault:
                raise
            recording.is_active = False
            recording.fault = f"it raised {error!r}"
        if recording.fault is None and any(map(recording.equals, variants.waiting)):
            program = Program(recording)
            if program.room > len(self._workspace):
                self._workspace = self._workspace.new_empty(program.room)
            variants.programs = dict([(program, 0), *variants.programs.items()][:_MOST_VARIANTS])
            variants.waiting.clear()
            variants.fault = None
            variants.failures -= 1
        else:
            variants.waiting = [*variants.waiting, recording][-_MOST_VARIANTS:] if not recording.fault else []
            variants.fault = recording.fault or "no two of its runs have been alike"
            variants.pause = 3**variants.failures - 1
            variants.failures += 1
        return results[0] if results else function(*arguments)
