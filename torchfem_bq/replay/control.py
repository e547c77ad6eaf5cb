"""A recording's arithmetic on numbers and its jumps, as one kernel that a single thread of a GPU runs.

A graph cannot jump, so it has all kernels, and those in the way are skipped: each returns at once unless register 0 is
zero. A jump puts its target there, and the instruction at the target clears it. A loop is unrolled.
"""

import math
import operator
from dataclasses import dataclass, field
from typing import NamedTuple

import torch

from torchfem_bq.codegen.cuda.source import Program, Source, operand
from torchfem_bq.replay.instructions import MISS, Call, Jump, Run, Word
from torchfem_bq.replay.numbers import select
from torchfem_bq.replay.recording import Recording

# By name, the result from the operands a, b and c. Products are rounded as the host rounds them, and not fused.
_ARITHMETIC = {
    operator.add.__name__: "{a} + {b}",
    operator.sub.__name__: "{a} - {b}",
    operator.mul.__name__: "__dmul_rn({a}, {b})",
    operator.truediv.__name__: "{a} / {b}",
    operator.pow.__name__: "{b} == 0.5 ? sqrt({a}) : {b} == 2 ? __dmul_rn({a}, {a}) : pow({a}, {b})",
    operator.lt.__name__: "{a} < {b}",
    operator.le.__name__: "{a} <= {b}",
    operator.eq.__name__: "{a} == {b}",
    operator.ne.__name__: "{a} != {b}",
    operator.and_.__name__: "{a} != 0 && {b} != 0",
    operator.or_.__name__: "{a} != 0 || {b} != 0",
    select.__name__: "{a} != 0 ? {b} : {c}",
    math.floor.__name__: "floor({a})",
    math.ceil.__name__: "ceil({a})",
    round.__name__: "rint({a})",
    math.log10.__name__: "log10({a})",
    "store_behind": "r[{target} + (long long){a}] = {b}",
    "move": "{a}",
    "load_float64": "*(double*){a}",
    "load_bool": "*(bool*){a}",
    "load_float32": "*(float*){a}",
    "store_float64": "((double*){a})[(long long){b}] = {c}",
    "store_float32": "((float*){a})[(long long){b}] = {c}",
}


class Address(NamedTuple):
    """It goes into a `target` register, or without one it is the next that a segment's launch is given."""

    target: int | None
    word: Word


@dataclass(eq=False)
class Segment:
    """Instructions on numbers that follow each other. They are the case `number` of the kernel, if they have `lines`.

    `addresses` are the same in every replay, so the host works them out. One that `exits` ends with a loop's test.
    """

    number: int
    lines: list[str] = field(default_factory=list)
    addresses: list[Address] = field(default_factory=list)
    exits: bool = False

    @property
    def given(self) -> int:
        """The number of addresses that its launch is given."""
        return sum(each.target is None for each in self.addresses)


class Repeated(NamedTuple):
    """The `parts` of the recording's loop with this `number`. `overflow` says that it would take more turns."""

    number: int
    parts: list["Part"]
    overflow: Segment


Part = Segment | Repeated | Run | Call


class Control:
    """The `parts` of a recording, and the `program` of its segments.

    Attributes:
        stays: The register that is 0 just after a loop has been left.
        turns: For each loop, the register with the most turns that it has begun.
        registers: The number of all.
    """

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self.stays = recording.registers
        self.registers = self.stays + 1 + len(recording.loops)
        self.turns = range(self.stays + 1, self.registers)
        self._segments: list[Segment] = []
        self._tops = {loop.top: number for number, loop in enumerate(recording.loops)}
        self._targets = {each.target for each in recording.instructions if isinstance(each, Jump)} - self._tops.keys()
        self._pointers = {*recording.sizes, *recording.constants, *(view[0] for view in recording.arguments.tensors)}
        self.parts = self._parts(0, len(recording.instructions), None)
        self.most_given = max((each.given for each in self._segments), default=0)

    @property
    def program(self) -> Program:
        """Its parameters are the registers, a segment's number, the turns begun in its loop, and its addresses."""
        source = Source(torch.float64)
        source.body.append(f"double* const __restrict__ r = {source.field('registers', 'double*')};")
        source.body += ["int skip = r[0];", f"switch ({source.field('segment')}) {{"]
        source.field("begun")
        for place in range(self.most_given):
            source.field(f"address{place}", "char*")
        for segment in self._segments:
            source.body += [f"case {segment.number}:", *segment.lines, "break;"]
        source.body += ["}", "r[0] = skip;"]
        return source.program(1)

    @staticmethod
    def overflowed(status: float) -> int | None:
        """From register 0, the loop that had too few turns, if one had."""
        return MISS - 1 - int(status) if status < MISS else None

    def _parts(self, start: int, stop: int, loop: int | None) -> list[Part]:
        """Of a range of instructions, which may be the body of a `loop`."""
        recording = self._recording
        parts: list[Part] = []

        def segment() -> Segment:
            if not (parts and isinstance(parts[-1], Segment) and not parts[-1].exits):
                parts.append(self._new_segment())
            assert isinstance(parts[-1], Segment)
            return parts[-1]

        place = start
        while True:
            if place in self._targets:
                segment().lines.append(f"if (skip == {place}) skip = 0;")
            if place == stop:
                return parts
            instruction = recording.instructions[place]
            if (inner := self._tops.get(place, loop)) != loop:
                assert inner is not None
                overflow = self._new_segment()
                overflow.lines.append(f"if (!skip) skip = {MISS - 1 - inner};")
                top, place = recording.loops[inner][:2]
                parts.append(Repeated(inner, self._parts(top, place, inner), overflow))
            elif isinstance(instruction, Jump):
                self._jump(segment(), instruction, loop)
            elif isinstance(instruction, Run) and isinstance(instruction.code, str):
                self._compute(segment(), instruction.code, instruction.words)
            else:
                parts.append(instruction)
            place += 1

    def _new_segment(self) -> Segment:
        self._segments.append(Segment(len(self._segments)))
        return self._segments[-1]

    def _jump(self, segment: Segment, jump: Jump, loop: int | None) -> None:
        condition = _number(jump.condition)
        if loop is not None and jump.target == self._recording.loops[loop].bottom + 1:
            turns = f"r[{self.turns[loop]}]"
            segment.lines.append(f"if (!skip && {turns} < p.begun) {turns} = p.begun;")
            segment.lines.append(f"r[{self.stays}] = skip || {condition} != 0;")
            segment.exits = True
        segment.lines.append(f"if (!skip && {condition} == 0) skip = {jump.target};")

    def _compute(self, segment: Segment, function: str, words: list[Word]) -> None:
        target = words[0].offset // 8
        a, b, c = map(_number, words[1:])
        if words[1].register in self._pointers:
            if function == "move":
                self._pointers.add(target)
                segment.addresses.append(Address(target, words[1]))
                return
            a = f"p.address{segment.given}"
            segment.addresses.append(Address(None, words[1]))
        result = _ARITHMETIC[function].format(target=target, a=a, b=b, c=c)
        segment.lines.append(f"if (!skip) r[{target}] = {result};")


def _number(word: Word) -> str:
    return operand(word.real) if word.register is None else f"r[{word.register}]"
