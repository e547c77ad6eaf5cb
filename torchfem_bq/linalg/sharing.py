"""Vectors whose entries are spread over the ranks of a team.

A rank holds the entries of its own cells, and all holders of an entry have its full value. A rank's share of an
integral or of a matrix becomes such a vector by `summed`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.linalg import products
from torchfem_bq.linalg.krylov import Map, euclidean
from torchfem_bq.linalg.team import ALONE, Team


class Sharing:
    """`ids`, rising, are this rank's entries among all `total`. Some are `common` with other ranks.

    The lowest rank that holds an entry `owns` it.
    """

    def __init__(self, team: Team, ids: Tensor, total: int) -> None:
        self.team, self.ids, self.total = team, ids, total
        self._shared: dict[int, Tensor] = {}
        self.owns, self.common = torch.ones_like(ids, dtype=torch.bool), torch.zeros_like(ids, dtype=torch.bool)
        self._adders: dict[tuple[torch.Size, torch.dtype], Callable[[Tensor], None]] = {}
        self._masks: dict[torch.dtype, Tensor] = {}
        for rank, theirs in enumerate(team.collect(ids.cpu()) if team.size > 1 else ()):
            if rank != team.rank and len(common := torch.isin(ids, theirs.to(ids.device)).nonzero()[:, 0]):
                self._shared[rank], self.common[common] = common, True
                self.owns[common] &= rank > team.rank
        self._owns_all = all(rank > team.rank for rank in self._shared)

    @classmethod
    def alone(cls, size: int, device: torch.device) -> "Sharing":
        return cls(ALONE, torch.arange(size, device=device), size)

    def summed(self, shares: Tensor) -> Tensor:
        """Add the neighbours' shares to this rank's, (..., entries), in place."""
        if self.team.size == 1:
            return shares
        kind = shares.shape[:-1], shares.dtype
        if kind not in self._adders:
            rows = len(self.ids) * torch.arange(kind[0].numel(), device=self.ids.device)[:, None]
            places = {rank: (rows + common).flatten() for rank, common in self._shared.items()}
            self._adders[kind] = self.team.adder(places, shares)
        self._adders[kind](shares)
        return shares

    def owned(self, vector: Tensor) -> Tensor:
        """The shares whose sum is `vector`: zero in the entries that other ranks own."""
        return vector if self._owns_all else vector * self._mask(vector.dtype)

    def _mask(self, dtype: torch.dtype) -> Tensor:
        if dtype not in self._masks:
            self._masks[dtype] = self.owns.to(dtype)
        return self._masks[dtype]

    def agreed(self, vector: Tensor) -> Tensor:
        """With the owners' values everywhere, perhaps in place. Holders may round apart, and gaps would grow."""
        return self.summed(self.owned(vector).contiguous())

    def dots(self, *pairs: tuple[Tensor, Tensor]) -> Tensor:
        """The inner products of pairs of vectors, or of equally high stacks of them, by one reduction."""
        if products.suits(pairs):
            return self.team.sum(products.weighted_products(pairs, self._mask(pairs[0][0].dtype)))
        if self.team.size == 1:
            return euclidean(*pairs)
        owned = {id(b): b for _, b in pairs}
        owned = {key: self.owned(b) for key, b in owned.items()}
        return self.team.sum(euclidean(*((a, owned[id(b)]) for a, b in pairs)))

    def repeated(self, solve: Map) -> Map:
        """A map of whole vectors as one of spread ones. Every rank does all of it, so it suits small problems."""

        def on_whole(vector: Tensor) -> Tensor:
            whole = vector.new_zeros(*vector.shape[:-1], self.total).index_copy_(-1, self.ids, self.owned(vector))
            return solve(self.team.sum(whole))[..., self.ids]

        return solve if self.team.size == 1 else on_whole

    def gathered(self, vector: Tensor, *, everywhere: bool = False) -> Tensor:
        """The whole vector. A team gets it on the CPU: on all its ranks, or else with no entries but on the leader."""
        if self.team.size == 1:
            return vector
        pieces = self.team.collect((self.ids[self.owns].cpu(), vector[..., self.owns].cpu()), everywhere=everywhere)
        whole = vector.new_empty(*vector.shape[:-1], self.total if pieces else 0, device="cpu")
        for ids, values in pieces:
            whole[..., ids] = values
        return whole

    def assembled(self, matrix: Any) -> Any:
        """The sum of all ranks' SciPy matrices, on every rank."""
        if self.team.size == 1:
            return matrix
        ids, matrix = self.ids.cpu().numpy(), matrix.tocoo()
        pieces = self.team.collect((matrix.data, ids[matrix.row], ids[matrix.col]))
        values, rows, columns = map(np.concatenate, zip(*pieces))
        return scipy.sparse.csr_array((values, (rows, columns)), (self.total, self.total))

    def summed_entries(self, values: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        """Add what the neighbours have in the same places of a matrix to `values`, (entries, ...), in place."""
        if self.team.size == 1:
            return values
        places, keys = {}, {}
        for rank, common in self._shared.items():
            held = torch.zeros_like(self.common).index_fill_(0, common, True)
            places[rank] = (held[rows] & held[columns]).nonzero()[:, 0]
            keys[rank] = self.ids[rows[places[rank]]] * self.total + self.ids[columns[places[rank]]]
        counts = self.team.swap({rank: mine.new_tensor([len(mine)]) for rank, mine in keys.items()})
        padded = {
            rank: torch.cat([mine, mine.new_full((max(int(counts[rank]) - len(mine), 0),), -1)])
            for rank, mine in keys.items()
        }
        both = {rank: places[rank][torch.isin(keys[rank], theirs)] for rank, theirs in self.team.swap(padded).items()}
        for rank, theirs in self.team.swap({rank: values[common] for rank, common in both.items()}).items():
            values[both[rank]] += theirs
        return values
