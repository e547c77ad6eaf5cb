"""Many turns of a loop in one replay, such as the steps of a run with their control.

A turn is ordinary code that changes attributes of some objects, and returns a row of numbers. It is recorded by a
rehearsal, whose changes are taken back, and in which programs must answer for all `replayed` functions. A block ends
before the first turn in which one of its conditions fails. The caller then takes that turn as it would without blocks.

The attributes must keep their form, but for some opening turns. These are written out before the loop, and a block
takes either all of them or no turn at all.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import call
from typing import Any, NamedTuple

import torch

from torchfem_bq.replay.functions import Example, Programs
from torchfem_bq.replay.holders import Attributes, Holder, assign, attributes_of
from torchfem_bq.replay.numbers import value_of
from torchfem_bq.replay.program import Found, Given, Program
from torchfem_bq.replay.recording import Recording, Refused
from torchfem_bq.replay.trees import CARRIED, Structure, leaves, unflatten
from torchfem_bq.replay.watching import watched_by

Row = Mapping[str, Any]
Turn = Callable[..., tuple[Any, bool]]

MOST_TURNS = 256
WORTHWHILE = 50  # turns, whose time in Python is about that of recording them


class _Loop(NamedTuple):
    attributes: Attributes
    turns: int
    is_going: bool


@dataclass(frozen=True)
class _Columns:
    """The form of a row, and the types of its numbers."""

    structure: Structure
    kinds: tuple[type, ...]


class Block:
    """Up to `limit` turns, which `take` replays. So many are an `opening`, even beyond the limit.

    `turn(holders[0], *given)` returns its row, which is a tree of numbers, and whether another turn may follow. Blocks
    with other `holders` share the programs, so all that tells those apart must be among their changing attributes, the
    `given` or the `surroundings`. Autograd does not follow.

    Attributes:
        rows: Those of the turns that it has taken. They change nothing before `commit`.
        has_missed: Whether a condition has failed in the turn after those.
    """

    @torch.no_grad()
    def __init__(
        self,
        programs: Programs,
        turn: Turn,
        holders: Sequence[Holder],
        given: tuple[Any, ...],
        limit: int,
        opening: int = 0,
        surroundings: Any = None,
    ) -> None:
        self.programs = programs
        self.rows: list[Any] = []
        self.has_missed = False
        self._turn = turn
        self._holders = holders
        self._opening = opening
        self._limit = float(min(limit, MOST_TURNS))
        self._arguments = surroundings, attributes_of(holders), given, self._limit
        tensors, numbers, structure = leaves(self._arguments, CARRIED)
        self.given = Given(tensors, numbers)
        variants = programs.variants_of(turn, (opening, structure), tensors, pause=WORTHWHILE if opening else 1)
        assert variants is not None
        self.variants = variants

    def accept(self, program: Program, found: Found) -> None:
        """Keep what a replay has found."""
        last, columns = program.tree(found)
        kinds = columns.kinds
        self._attributes = last.attributes
        self.has_missed = last.is_going and last.turns < self._limit
        table = found.log[: last.turns * len(kinds)].reshape(-1, len(kinds)).tolist()
        self.rows = [unflatten(columns.structure, iter(()), map(call, kinds, row)) for row in table]

    def commit(self) -> None:
        """Give the holders their attributes after the last of the `rows`."""
        assign(self._holders, self._attributes)

    @torch.no_grad()
    def learn(self) -> None:
        """Record it if that is due, after no program has answered. Those of the functions in it must have settled."""
        programs = self.programs
        variants = self.variants
        is_settled = variants.unanswered == programs.unanswered
        variants.unanswered = programs.unanswered
        if is_settled and variants.is_due():
            recording, results = self._rehearsed()
            given = Given(self.given.tensors, [*self.given.numbers[:-1], self._opening + 1.0])
            if programs.learn(variants, recording, Example("a whole step", given, results), programs.members):
                variants.pause = WORTHWHILE

    def _rehearsed(self) -> tuple[Recording, Any]:
        """The recording, and the results of the opening and one more turn."""
        holders = self._holders
        recording = Recording(self.programs.device, rehearsal=True)
        results = None
        before = [dict(vars(each)) for each in holders]
        arguments = *self._arguments[:-1], self._opening + 1.0
        columns: set[_Columns] = set()

        def body(loop: _Loop) -> _Loop:
            assign(holders, loop.attributes)
            row, is_going = self._turn(holders[0], *given)
            for holder, earlier in zip(holders, before):
                for name in vars(holder).keys() - {*holder.changing}:
                    if name not in earlier or vars(holder)[name] is not earlier[name]:
                        recording.refuse(f"it changes {type(holder).__name__}.{name}")
            _, numbers, structure = leaves(row, CARRIED)
            columns.add(_Columns(structure, tuple(type(value_of(each)) for each in numbers)))
            if len(columns) > 1:
                recording.refuse("its rows differ in their form")
            recording.note(numbers, loop.turns, MOST_TURNS)
            return _Loop(attributes_of(holders), loop.turns + 1, is_going)

        try:
            with watched_by(recording):
                surroundings, attributes, given, limit = recording.begin(arguments, CARRIED)
                last = _Loop(attributes, 0, True)
                with self.programs.active(surroundings):
                    while last.is_going and last.turns < self._opening:
                        last = body(last)
                    if last.is_going:
                        last = recording.rescued(last._replace(is_going=True))
                        last = recording.looped(last, lambda loop: loop.is_going & (loop.turns < limit), [body])
                results = recording.end((last, *columns))
        except Exception as error:  # If it is the turn's own, the caller meets it next.
            recording.fail(str(error) if isinstance(error, Refused) else f"it raised {error!r}")
        finally:
            for holder, earlier in zip(holders, before):
                vars(holder).clear()
                vars(holder).update(earlier)
        return recording, results


def take(blocks: Sequence[Block]) -> None:
    """Replay the blocks. Those of one layout are replayed together. Some may take no turn."""
    alike = defaultdict(list)
    for block in blocks:
        alike[block.variants].append(block)
    for variants, waiting in alike.items():
        programs = waiting[0].programs
        for program in variants.candidates():
            for block, found in zip(waiting, program([each.given for each in waiting], programs.workspace)):
                if found:
                    block.accept(program, found)
                if block.rows:
                    variants.note_hit(program, len(block.rows))
                    programs.turns += len(block.rows)
            if not any(block.rows for block in waiting):
                variants.note_miss(program)
            if not (waiting := [block for block in waiting if not block.rows]):
                break
