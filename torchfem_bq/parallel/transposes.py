"""Moving a vector into a matrix of which each rank has some whole columns, or some whole rows, and back.

Each move is one round of messages, in which every rank may send to every other.
"""

import torch
from torch import Tensor

from torchfem_bq.parallel.communicator import Communicator
from torchfem_bq.parallel.index_map import IndexMap


class Transposes:
    """For vectors (components, entries) on an `index_map`. `places` has the whole vector's entry in each of the matrix.

    An entry may occur several times in one column. The ranks' parts of the matrix are (rows, components, columns).

    Attributes:
        rows: Those that this rank has whole.
    """

    def __init__(self, index_map: IndexMap, places: Tensor) -> None:
        self._communicator = communicator = index_map.communicator
        self._heights, self._widths = (_shares(count, communicator.size) for count in places.shape)
        first = sum(self._heights[: communicator.rank])
        self.rows = slice(first, first + self._heights[communicator.rank])
        own = places.split(self._widths, 1)[communicator.rank].flatten().to(index_map.ids.device)
        self._gather = _Transfer(communicator, torch.where(index_map.owns, index_map.ids, -1), own, index_map.total)
        self._scatter = _Transfer(communicator, own, index_map.ids, index_map.total)

    def columns_of(self, vector: Tensor) -> Tensor:
        return self._gather(vector).view(len(vector), sum(self._heights), -1).transpose(0, 1)

    def vector_of(self, columns: Tensor) -> Tensor:
        return self._scatter(columns.transpose(0, 1).flatten(1))

    def to_rows(self, columns: Tensor) -> Tensor:
        height = self._heights[self._communicator.rank]
        shapes = [(height, columns.shape[1], width) for width in self._widths]
        return _joined(self._communicator.all_to_all(columns.split(self._heights), shapes), 2)

    def to_columns(self, rows: Tensor) -> Tensor:
        width = self._widths[self._communicator.rank]
        shapes = [(height, rows.shape[1], width) for height in self._heights]
        return _joined(self._communicator.all_to_all(rows.split(self._widths, 2), shapes), 0)


class _Transfer:
    """It brings each rank the entries that it has `wanted`, from the one rank that has `offered` them.

    Both have numbers below `total`. An entry that is not offered has -1.
    """

    def __init__(self, communicator: Communicator, offered: Tensor, wanted: Tensor, total: int) -> None:
        self._communicator = communicator
        slots = torch.arange(len(offered), device=offered.device)
        slot_of = slots.new_full((total + 1,), -1).scatter_reduce_(0, offered + 1, slots, "amax")[1:]
        asked = [slot_of[each.to(offered.device)] for each in communicator.gather_objects(wanted.cpu())]
        self._sent = [each[each >= 0] for each in asked]
        filled = communicator.gather_objects([(each >= 0).nonzero()[:, 0].cpu() for each in asked])
        arriving = [each[communicator.rank] for each in filled]
        self._counts = list(map(len, arriving))
        self._order = torch.cat(arriving).argsort().to(offered.device) if communicator.size > 1 else None

    def __call__(self, values: Tensor) -> Tensor:
        pieces = [values.index_select(1, places) for places in self._sent]
        arrived = _joined(self._communicator.all_to_all(pieces, [(len(values), count) for count in self._counts]), 1)
        return arrived if self._order is None else arrived.index_select(1, self._order)


def _shares(count: int, ranks: int) -> list[int]:
    return [(count + rank) // ranks for rank in range(ranks)]


def _joined(pieces: list[Tensor], axis: int) -> Tensor:
    return torch.cat(pieces, axis) if len(pieces) > 1 else pieces[0]
