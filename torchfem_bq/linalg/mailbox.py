"""Compiled exchanges through shared memory. In NumPy they make a step on two ranks about 5 % longer.

A box is what one rank writes for one other: a semaphore that counts the messages, and two slots to use in turn. Both
ends send and then receive, so neither can be two messages ahead. `boxes` has a row for each rank, with the addresses
of the box to it and of the box from it, and the slot that was used last.

An exchange returns the number of `ranks` that it has `heard` from. If that is not all of them, it has changed no
values, and must be called again with that number. Its first call, with `UNSENT`, sends.
"""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy import ndarray

from torchfem_bq.linalg.compiling import compiled

LARGEST = 2**20  # bytes in a message. Only the pages that are used take memory.
_HEADER = 2**16  # bytes for the semaphore, so that a box is a whole number of pages on any machine
BOX = _HEADER + 2 * LARGEST
UNSENT = -1
OUT, IN, _TURN = range(3)
_TRIES = 50  # looks at a semaphore before Python gets its turn, to see to signals and to the other rank's health

_post = types.ExternalFunction("sem_post", types.intc(types.intp))
_take = types.ExternalFunction("sem_trywait", types.intc(types.intp))
_yield = types.ExternalFunction("sched_yield", types.intc())


@intrinsic
def _pointer(typing: Any, address: Any) -> Any:
    return types.voidptr(types.intp), lambda context, builder, _, values: builder.inttoptr(values[0], cgutils.voidptr_t)


@numba.njit
def _slot(boxes: ndarray, rank: int, side: int, count: int, like: ndarray) -> ndarray:
    return numba.carray(_pointer(boxes[rank, side] + _HEADER + boxes[rank, _TURN] * LARGEST), count, like.dtype)


@numba.njit
def _listen(boxes: ndarray, ranks: ndarray, heard: int) -> int:
    for _ in range(_TRIES):
        while heard < len(ranks) and _take(boxes[ranks[heard], IN]) == 0:
            heard += 1
        if heard == len(ranks):
            break
        _yield()
    return heard


@compiled
def add_shares(
    boxes: ndarray, ranks: ndarray, heard: int, lower: int, starts: ndarray, places: ndarray, values: ndarray
) -> int:
    """Swap `values[places[starts[k] : starts[k + 1]]]` with each `ranks[k]`, and add what comes in the same places.

    In the places after these, this rank's own values are added only after those of the first `lower` ranks.
    """
    if heard == UNSENT:
        for k, rank in enumerate(ranks):
            boxes[rank, _TURN] ^= 1
            common = places[starts[k] : starts[k + 1]]
            slot = _slot(boxes, rank, OUT, len(common), values)
            for i in range(len(common)):
                slot[i] = values[common[i]]
            _post(boxes[rank, OUT])
    heard = _listen(boxes, ranks, max(heard, 0))
    if heard == len(ranks):
        late = places[starts[len(ranks)] :]
        own = values[late]
        for place in late:
            values[place] = 0
        for k, rank in enumerate(ranks):
            common = places[starts[k] : starts[k + 1]]
            slot = _slot(boxes, rank, IN, len(common), values)
            for i in range(len(common)):
                values[common[i]] += slot[i]
            for i in range(len(late) if k + 1 == lower else 0):
                values[late[i]] += own[i]
    return heard


@compiled
def reduce(boxes: ndarray, ranks: ndarray, heard: int, own: int, largest: bool, mine: ndarray, result: ndarray) -> int:
    """The sum or the `largest` of all ranks' values, taken in their order. `ranks` lists all but `own`."""
    if heard == UNSENT:
        for rank in ranks:
            boxes[rank, _TURN] ^= 1
            slot = _slot(boxes, rank, OUT, len(mine), mine)
            for i in range(len(mine)):
                slot[i] = mine[i]
            _post(boxes[rank, OUT])
    heard = _listen(boxes, ranks, max(heard, 0))
    if heard == len(ranks):
        for rank in range(len(boxes)):
            terms = mine if rank == own else _slot(boxes, rank, IN, len(mine), mine)
            for i, term in enumerate(terms):
                result[i] = term if rank == 0 else np.maximum(result[i], term) if largest else result[i] + term
    return heard
