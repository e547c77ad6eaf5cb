"""Many turns of a loop in one replay, such as the steps of a run with their control.

A turn is ordinary code that changes attributes of some objects, and returns a row of numbers. It is recorded by a
rehearsal, whose changes are taken back, and in which programs must answer for all `replayed` functions. A block ends
before the first turn in which one of its conditions fails. The caller then takes that turn as it would without blocks.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import torch

from torchfem_bq.replay.functions import Example, Programs
from torchfem_bq.replay.numbers import value_of
from torchfem_bq.replay.program import Missed
from torchfem_bq.replay.recording import Recording, Refused
from torchfem_bq.replay.trees import CARRIED, flatten
from torchfem_bq.replay.watching import watched_by

Row = Mapping[str, Any]

MOST_TURNS = 256
WORTHWHILE = 50  # turns, whose time in Python is about that of recording them


class Holder(Protocol):
    """An object that a turn changes."""

    @property
    def changing(self) -> tuple[str, ...]:
        """The names of those attributes, each a tree that keeps its form."""


class _Loop(NamedTuple):
    attributes: list[list[Any]]
    turns: int
    is_going: bool


class Blocks:
    """`turns` counts those that blocks have taken."""

    def __init__(self, programs: Programs) -> None:
        self._programs = programs
        self._logs: dict[int, torch.Tensor] = {}  # by the length of a row
        self._unanswered = -1
        self._has_missed = False
        self.turns = 0

    def run(
        self, turn: Callable[..., tuple[Row, bool]], holders: Sequence[Holder], given: tuple[Any, ...], limit: int
    ) -> list[Row]:
        """Take up to `limit` turns, and perhaps none. Return their rows.

        `turn(*given)` returns its row, and whether another may follow. It is a part of the layout, as the `given` are.
        """
        programs = self._programs
        is_settled = programs.unanswered == self._unanswered
        self._unanswered = programs.unanswered
        if self._has_missed or not is_settled:
            self._has_missed = False
            return []
        attributes = _attributes(holders)
        arguments = attributes, given, float(min(limit, MOST_TURNS))
        tensors: list[torch.Tensor] = []
        numbers: list[float] = []
        structure: Hashable = flatten(arguments, tensors, numbers, CARRIED)
        if (variants := programs.variants_of(turn, structure, tensors)) is None:
            return []
        for program in variants.candidates():
            with suppress(Missed):
                last, columns = program(tensors, numbers, programs.workspace)
                if last.turns:
                    variants.note_hit(program, last.turns)
                    _assign(holders, last.attributes)
                    self._has_missed = last.is_going and last.turns < arguments[2]
                    self.turns += last.turns
                    table = self._logs[len(columns)][: last.turns].tolist()
                    return [{name: kind(value) for (name, kind), value in zip(columns, row)} for row in table]
            variants.note_miss(program)
        if variants.is_due():
            recording, results = self._rehearsed(turn, holders, arguments)
            if programs.learn(variants, recording, Example("a whole step", tensors, [*numbers[:-1], 1.0], results)):
                variants.pause = WORTHWHILE
        return []

    def _rehearsed(
        self, turn: Callable[..., tuple[Row, bool]], holders: Sequence[Holder], arguments: Any
    ) -> tuple[Recording, Any]:
        """The recording, and the results of one turn."""
        device = self._programs.device
        recording = Recording(device, rehearsal=True)
        results = None
        before = [dict(vars(each)) for each in holders]
        columns: list[tuple[str, type]] = []

        def body(loop: _Loop) -> _Loop:
            _assign(holders, loop.attributes)
            row, is_going = turn(*given)
            for holder, earlier in zip(holders, before):
                for name in vars(holder).keys() - {*holder.changing}:
                    if name not in earlier or vars(holder)[name] is not earlier[name]:
                        recording.refuse(f"it changes {type(holder).__name__}.{name}")
            columns.extend((name, type(value_of(value))) for name, value in row.items())
            if len(row) not in self._logs:
                with recording.suspended():
                    self._logs[len(row)] = torch.empty(MOST_TURNS, len(row), dtype=torch.float64, device=device)
            recording.log(self._logs[len(row)], loop.turns, row.values())
            return _Loop(_attributes(holders), loop.turns + 1, is_going)

        try:
            with watched_by(recording), self._programs.active():
                attributes, given, limit = recording.begin(arguments, CARRIED)
                start = _Loop(attributes, 0, True)
                last = recording.looped(start, lambda loop: loop.is_going & (loop.turns < limit), [body])
                recording.rescue = len(recording.instructions)
                results = recording.end((last, columns))
        except Exception as error:  # If it is the turn's own, the caller meets it next.
            recording.fail(str(error) if isinstance(error, Refused) else f"it raised {error!r}")
        finally:
            for holder, earlier in zip(holders, before):
                vars(holder).clear()
                vars(holder).update(earlier)
        return recording, results


def _attributes(holders: Sequence[Holder]) -> list[list[Any]]:
    return [[getattr(holder, name) for name in holder.changing] for holder in holders]


def _assign(holders: Sequence[Holder], attributes: list[list[Any]]) -> None:
    for holder, values in zip(holders, attributes):
        for name, value in zip(holder.changing, values):
            setattr(holder, name, value)
