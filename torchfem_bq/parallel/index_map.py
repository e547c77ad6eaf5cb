"""Vectors whose entries are spread over the ranks of a communicator.

A rank holds the entries of its own cells, and all holders of an entry have its full value. A rank's share of an
integral or of a matrix becomes such a vector by `halo_sum`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.codegen.formula import Sums
from torchfem_bq.codegen.pointwise import pointwise
from torchfem_bq.parallel.communicator import SERIAL, Communicator


def euclidean(*pairs: tuple[Tensor, Tensor]) -> Tensor:
    """The inner product of each pair of vectors (components, dofs). Stacks of vectors give all their products."""
    if all(a.ndim == b.ndim == 2 and not a.is_complex() for a, b in pairs):
        return _products(pairs)
    flat = ((a.flatten(-2), b.flatten(-2)) for a, b in pairs)
    return torch.stack([a.conj() @ b.t() for a, b in flat])


@pointwise
def _products(pairs: Any) -> Any:
    return Sums(*(a * b for a, b in pairs))


class IndexMap:
    """`ids`, rising, are this rank's entries among all `total`. Some are `common` with other ranks.

    The lowest rank that holds an entry `owns` it.
    """

    def __init__(self, communicator: Communicator, ids: Tensor, total: int) -> None:
        self.communicator = communicator
        self.ids = ids
        self.total = total
        self._shared: dict[int, Tensor] = {}
        self.owns = torch.ones_like(ids, dtype=torch.bool)
        self.common = torch.zeros_like(ids, dtype=torch.bool)
        self._masks: dict[torch.dtype, Tensor] = {}
        for rank, theirs in enumerate(communicator.gather_objects(ids.cpu()) if communicator.size > 1 else ()):
            if rank != communicator.rank and len(common := torch.isin(ids, theirs.to(ids.device)).nonzero()[:, 0]):
                self._shared[rank] = common
                self.common[common] = True
                self.owns[common] &= rank > communicator.rank
        self._halo = self.common.nonzero()[:, 0] if communicator.size > 1 else ids[:0]
        self._owns_all = all(rank > communicator.rank for rank in self._shared)

    @classmethod
    def serial(cls, size: int, device: torch.device) -> "IndexMap":
        return cls(SERIAL, torch.arange(size, device=device), size)

    def among(self, entries: Tensor) -> "IndexMap":
        """That of some of this rank's `entries`, in rising order, and of those that the other ranks name."""
        ids = self.ids[entries]
        everyone = torch.cat(self.communicator.gather_objects(ids.cpu())).unique().to(ids.device)
        return IndexMap(self.communicator, torch.searchsorted(everyone, ids), len(everyone))

    def halo_sum(self, shares: Tensor) -> Tensor:
        """Add the neighbours' shares to this rank's, (..., entries), in place."""
        if self.communicator.size == 1:
            return shares
        own = {rank: shares[..., common] for rank, common in self._shared.items()}
        mine = shares[..., self._halo]
        if self.communicator.is_postponing:
            shares[..., self._halo] = torch.nan

        def add(theirs: dict[int, Tensor]) -> None:
            """All holders add in the order of the ranks. If they rounded apart, a Krylov method could blow up."""
            shares[..., self._halo] = 0
            for rank in sorted([*theirs, self.communicator.rank]):
                if rank == self.communicator.rank:
                    shares[..., self._halo] += mine
                else:
                    shares[..., self._shared[rank]] += theirs[rank]

        self.communicator.exchange(own, then=add)
        return shares

    def owned(self, vector: Tensor) -> Tensor:
        """The shares whose sum is `vector`: zero in the entries that other ranks own."""
        return vector if self._owns_all else vector * self.weights(vector.dtype)

    def weights(self, dtype: torch.dtype) -> Tensor:
        """1 in the entries that this rank owns, and 0 in the others. It is a single 1 if it owns all."""
        if dtype not in self._masks:
            self._masks[dtype] = self.ids.new_ones(1, dtype=dtype) if self._owns_all else self.owns.to(dtype)
        return self._masks[dtype]

    def ghost_update(self, vector: Tensor) -> Tensor:
        """With the owners' values everywhere, perhaps in place. Holders may round apart, and gaps would grow."""
        return self.halo_sum(self.owned(vector).contiguous())

    def dots(self, *pairs: tuple[Tensor, Tensor]) -> Tensor:
        """The inner products of pairs of vectors, or of equally high stacks of them, by one reduction."""
        if self.communicator.size == 1:
            return euclidean(*pairs)
        owned = {id(b): b for _, b in pairs}
        owned = {key: self.owned(b) for key, b in owned.items()}
        return self.communicator.sum(euclidean(*((a, owned[id(b)]) for a, b in pairs)))

    def repeated(self, solve: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """A map of whole vectors as one of spread ones. Every rank does all of it, so it suits small problems."""

        def on_whole(vector: Tensor) -> Tensor:
            whole = vector.new_zeros(*vector.shape[:-1], self.total).index_copy_(-1, self.ids, self.owned(vector))
            return solve(self.communicator.sum(whole))[..., self.ids]

        return solve if self.communicator.size == 1 else on_whole

    def gathered(self, vector: Tensor, *, everywhere: bool = False) -> Tensor:
        """The whole vector. On several ranks it is on the CPU, and is empty but on the root or `everywhere`."""
        if self.communicator.size == 1:
            return vector
        pieces = self.communicator.gather_objects(
            (self.ids[self.owns].cpu(), vector[..., self.owns].cpu()), everywhere=everywhere
        )
        whole = vector.new_empty(*vector.shape[:-1], self.total if pieces else 0, device="cpu")
        for ids, values in pieces:
            whole[..., ids] = values
        return whole

    def assembled(self, matrix: Any) -> Any:
        """The sum of all ranks' SciPy matrices, on every rank."""
        if self.communicator.size == 1:
            return matrix
        ids = self.ids.cpu().numpy()
        matrix = matrix.tocoo()
        pieces = self.communicator.gather_objects((matrix.data, ids[matrix.row], ids[matrix.col]))
        values, rows, columns = map(np.concatenate, zip(*pieces))
        return scipy.sparse.csr_array((values, (rows, columns)), (self.total, self.total))

    def share(self, whole: Any) -> Any:
        """This rank's share of such a sum. An entry goes to the lowest rank that holds its row and its column."""
        if self.communicator.size == 1:
            return whole
        ids = self.ids.cpu().numpy()
        own = scipy.sparse.coo_array(whole[ids][:, ids])
        for rank, common in self._shared.items():
            if rank < self.communicator.rank:
                held = np.isin(np.arange(len(ids)), common.cpu().numpy())
                own.data[held[own.row] & held[own.col]] = 0
        own.eliminate_zeros()
        return own

    def halo_sum_entries(self, values: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        """Add what the neighbours have in the same places of a matrix to `values`, (entries, ...), in place."""
        if self.communicator.size == 1:
            return values
        places = {}
        keys = {}
        for rank, common in self._shared.items():
            held = torch.zeros_like(self.common).index_fill_(0, common, True)
            places[rank] = (held[rows] & held[columns]).nonzero()[:, 0]
            keys[rank] = self.ids[rows[places[rank]]] * self.total + self.ids[columns[places[rank]]]
        counts = self.communicator.exchange({rank: mine.new_tensor([len(mine)]) for rank, mine in keys.items()})
        padded = {
            rank: torch.cat([mine, mine.new_full((max(int(counts[rank]) - len(mine), 0),), -1)])
            for rank, mine in keys.items()
        }
        both = {
            rank: places[rank][torch.isin(keys[rank], theirs)]
            for rank, theirs in self.communicator.exchange(padded).items()
        }
        for rank, theirs in self.communicator.exchange({rank: values[common] for rank, common in both.items()}).items():
            values[both[rank]] += theirs
        return values
