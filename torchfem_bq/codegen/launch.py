"""A kernel's launch on any device, as a recording sees it."""

from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol


class Code:
    """A compiled kernel.

    `kinds` has a letter for each word of the parameters: "P" for a tensor, "q" for a whole number, "d" for a real one.
    """

    def __init__(self, kinds: str) -> None:
        self.kinds = kinds
        self._tensors = [place for place, kind in enumerate(kinds) if kind == "P"]

    def announced(self, words: list[Any], shares: int) -> list[Any]:
        """Tell a recorder of a launch. Return its words with addresses in the place of tensors."""
        if recorder := RECORDER.get():
            recorder.launched(Launch(self, words, shares))
        plain = words.copy()  # The words may be all that keeps a tensor alive.
        for place in self._tensors:
            plain[place] = words[place].data_ptr()
        return plain


class Launch(NamedTuple):
    """A kernel with its arguments. The `shares` of its work go to the CPU's threads, or to a GPU's blocks."""

    code: Code
    words: list[Any]
    shares: int


class Recorder(Protocol):
    def launched(self, launch: Launch) -> None:
        """It is told of each launch beforehand, and leaves plain numbers in the words."""

    def suspended(self) -> AbstractContextManager[None]:
        """Within this, nothing is recorded."""


RECORDER: ContextVar[Recorder | None] = ContextVar("recorder", default=None)
