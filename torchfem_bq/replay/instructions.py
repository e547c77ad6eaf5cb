"""What a recording consists of. All that can differ from one replay to the next lies in numbered registers.

A register holds a real number, or the address of a tensor's storage. Register 0 holds that of the registers.
"""

import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from torchfem_bq.codegen.launch import Code
from torchfem_bq.replay.trees import Structure

MISS = -1  # the target of a jump that gives the replay up


class Word(NamedTuple):
    """A kernel's parameter: the 64 bits in a `register` plus an `offset`, or without a register the offset alone."""

    register: int | None
    offset: int = 0

    @classmethod
    def of(cls, number: float) -> "Word":
        return cls(None, struct.unpack("q", struct.pack("d", number))[0])

    @property
    def real(self) -> float:
        """The number that it was made `of`."""
        return struct.unpack("d", struct.pack("q", self.offset))[0]


ALWAYS = Word.of(0.0)  # the condition of a jump that is always taken


class View(NamedTuple):
    """A tensor that begins so many bytes after the address in a register."""

    register: int
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: torch.dtype

    @property
    def size(self) -> int:
        """The bytes from its first entry to the end of its last."""
        entries = 1 + sum((length - 1) * stride for length, stride in zip(self.shape, self.strides))
        return entries * self.dtype.itemsize if all(self.shape) else 0


class Tree(NamedTuple):
    """Arguments or results. Each of the `numbers` comes with its type."""

    structure: Structure
    tensors: tuple[View, ...]
    numbers: tuple[tuple[Word, type], ...]


class Run(NamedTuple):
    """A launch of a kernel, or of the driver's function with this name.

    Its parameters are the `offsets`, to which each of the `relocations` adds a register at one place.
    """

    code: Code | str
    offsets: tuple[int, ...]
    relocations: tuple[tuple[int, int], ...]
    shares: int = 1

    @classmethod
    def of(cls, code: Code | str, words: Sequence[Any], shares: int = 1) -> "Run":
        """From its parameters, each a `Word` or a whole number."""
        offsets = list(words)
        relocations = []
        for place, word in enumerate(words):
            if type(word) is Word:
                register, offsets[place] = word
                if register is not None:
                    relocations.append((place, register))
        return cls(code, tuple(offsets), tuple(relocations), shares)

    @property
    def words(self) -> list[Word]:
        registers = dict(self.relocations)
        return [Word(registers.get(place), offset) for place, offset in enumerate(self.offsets)]


class Jump(NamedTuple):
    """Go to the instruction `target` if the `condition` is zero."""

    condition: Word
    target: int


class Call(NamedTuple):
    """An interruption, for a function in Python. Its results are copied to their places."""

    function: Callable[..., Any]
    arguments: Tree
    results: Tree


class Loop(NamedTuple):
    """Its first and its last instruction. `state` has the bytes of each tensor that it changes, by register."""

    top: int
    bottom: int
    state: dict[int, int]


Instruction = Run | Jump | Call
