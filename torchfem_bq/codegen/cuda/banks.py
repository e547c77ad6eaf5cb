"""Arranging a cell kernel's scratch arrays and threads so that few of them meet in a bank of shared memory.

Shared memory has 128 bytes of banks. Threads that want different words of one bank at once take turns, each of which is
a *wavefront*. A sweep along a line of 8 points would need 8 of them, where 1 can do.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

WIDTH = 128  # bytes of all banks, and of a line of the cache

# By the words across the banks: how each of the next three bits of an index changes its bank, by exclusive or. With
# these, the lines along any axis of a grid with 4 or 8 points to a side begin in different banks.
_SWIZZLES = {32: (0b00101, 0b11010, 0b10100), 16: (0b0101, 0b1010, 0b1100)}


@dataclass(eq=False)
class Scratch:
    """An array with some `rows` and `places` for each cell. In a row, each cell's places follow each other.

    It is either padded, so that a cell takes an odd number of words, or else `swizzled`.
    """

    rows: int
    places: int
    swizzled: bool = False

    def stride(self, lanes: int) -> int:
        """The words from one cell to the next."""
        return self.places | int(lanes > 1 and not self.swizzled)

    def row_size(self, lanes: int, banks: int) -> int:
        words = lanes * self.stride(lanes)
        return -(-words // banks) * banks if self.swizzled else words

    def index(self, lanes: int, banks: int) -> str:
        """That of an entry by its `row`, `place` and `lane`, in words that both C and NumPy understand."""
        within = f"(lane * {self.stride(lanes)} + place)"
        bits = enumerate(_SWIZZLES[banks] if self.swizzled else (), banks.bit_length() - 1)
        flips = "".join(f" ^ ({within} >> {bit} & 1) * {mask}" for bit, mask in bits)
        return f"row * {self.row_size(lanes, banks)} + ({within}{flips})"

    def indices(self, row: Any, place: Any, lane: Any, lanes: int, banks: int) -> np.ndarray:
        """The values of that expression."""
        within = swizzled = lane * self.stride(lanes) + place
        for bit, mask in enumerate(_SWIZZLES[banks] if self.swizzled else (), banks.bit_length() - 1):
            swizzled = swizzled ^ (within >> bit & 1) * mask
        return row * self.row_size(lanes, banks) + swizzled


@dataclass(eq=False)
class Loop:
    """One whose `turns` a cell's threads share, perhaps for several `rows` at once.

    An *item* is one turn for one row and one cell. Items are numbered with the turns fastest, and then the cells.

    Attributes:
        accesses: By scratch array, the row and the place of each access, both (rows, 1, turns).
        fastest: "turns" or "cells" if it touches cell data that lie in this order, which its threads must then have.
        work: Its statements.
    """

    turns: int
    rows: int
    accesses: dict[Scratch, list[tuple[Any, Any]]] = field(default_factory=dict)
    fastest: str | None = None
    work: int = 0


class Arrangement:
    """For some `loops` on so many cells at once, in `lanes`. It sets which arrays are swizzled.

    Attributes:
        orders: For each loop, the item of each thread, and then of each thread again until all are done.
    """

    def __init__(self, loops: Sequence[Loop], lanes: int, itemsize: int) -> None:
        self._lanes = lanes
        self._banks = WIDTH // itemsize
        for array in dict.fromkeys(array for loop in loops for array in loop.accesses):
            users = [loop for loop in loops if array in loop.accesses]
            costs = []
            for array.swizzled in (False, True):
                costs.append(sum(self._best_order(loop, [array])[0] for loop in users))
            array.swizzled = costs[1] < costs[0]
        self.orders = [self._best_order(loop, list(loop.accesses))[1] for loop in loops]

    def _best_order(self, loop: Loop, arrays: list[Scratch]) -> tuple[int, np.ndarray]:
        """The wavefronts of a loop's accesses to some arrays, and the order of the items that gives those."""
        shape = loop.rows, self._lanes, loop.turns
        items = np.arange(np.prod(shape)).reshape(shape)
        orders = {"cells": items.transpose(0, 2, 1).ravel(), "turns": items.ravel()}
        lane = np.arange(self._lanes)[:, None]
        indices = [
            np.broadcast_to(array.indices(row, place, lane, self._lanes, self._banks), shape).ravel()
            for array in arrays
            for row, place in loop.accesses[array]
        ]
        if not indices:
            return 0, orders[loop.fastest or "turns"]
        candidates = [*orders.values(), *(_dealt(each % self._banks) for each in (indices[0], indices[-1]))]
        candidates = [orders[loop.fastest]] if loop.fastest else candidates
        costs = [wavefronts(np.array(indices)[:, order], self._banks) for order in candidates]
        return min(costs), candidates[np.argmin(costs)]


def wavefronts(indices: np.ndarray, banks: int) -> int:
    """For (accesses, items). As many threads as there are `banks` are served together."""
    indices = np.pad(indices, ((0, 0), (0, -indices.shape[1] % banks)), "edge")
    groups = np.sort(indices.reshape(-1, banks))
    is_new = np.diff(groups, prepend=-1) > 0
    slots = groups % banks + banks * np.arange(len(groups))[:, None]
    return int(np.bincount(slots[is_new], minlength=groups.size).reshape(groups.shape).max(1).sum())


def _dealt(banks: np.ndarray) -> np.ndarray:
    """The first item of each bank, then the second of each, and so on."""
    by_bank = np.argsort(banks, kind="stable")
    rounds = np.arange(len(banks)) - np.searchsorted(banks[by_bank], banks[by_bank])
    return by_bank[np.argsort(rounds, kind="stable")]
