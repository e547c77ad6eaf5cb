"""Dealing a mesh's cells out to the ranks of a team."""

import warnings
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfem_bq.exceptions import InputError, Notice
from torchfem_bq.linalg.sharing import Sharing
from torchfem_bq.linalg.team import Team

if TYPE_CHECKING:
    from torchfem_bq.mesh.mesh import Mesh

# METIS keeps the best of several tries. These take about a second, and share up to a quarter fewer facets than one.
_CELLS_TRIED, _MOST_TRIES = 2_000_000, 50


@dataclass(eq=False)
class Part:
    """Where a rank's mesh lies in the `whole` one, which is on the CPU, and is needed only to set up and to write."""

    whole: "Mesh | None"
    cells: Sharing
    facets_per_cell: int
    outer: Tensor

    def local(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """This rank's numbers for some cells of the whole mesh, and which of them it has at all."""
        ids = self.cells.ids
        cells = cells.to(ids.device)
        places = torch.searchsorted(ids, cells).clamp(max=len(ids) - 1)
        return places, ids[places] == cells

    def facets(self, facets: Tensor) -> Tensor:
        """This rank's among some facets of the whole mesh."""
        cells, here = self.local(facets // self.facets_per_cell)
        return (cells * self.facets_per_cell + facets.to(cells.device) % self.facets_per_cell)[here]


def partitioned(whole: "Mesh", team: Team, device: torch.device, dtype: torch.dtype) -> "Mesh":
    """This rank's cells, on its device. The cells that were cut from one stay together."""
    if team.size == 1:
        return whole.to(device, dtype)
    whole = whole.to("cpu", dtype)
    group = 2**whole.dim if whole.nested and len(whole.cells) >= team.size * 2**whole.dim else 1
    if len(whole.cells) < team.size:
        raise InputError(f"{len(whole.cells)} cells are too few for {team.size} ranks")
    ranks = team.collect(team.lead(_ranks, whole, group, team.size))[0]
    assert ranks is not None
    ids = torch.from_numpy(np.flatnonzero(np.repeat(ranks, group) == team.rank))
    used, cells = whole.cells[ids].unique(return_inverse=True)
    part = Part(whole, Sharing(team, ids.to(device), len(whole.cells)), len(whole.reference.facets), whole.outer)
    part.outer = part.facets(whole.outer)
    return replace(
        whole,
        points=whole.points[used].to(device),
        cells=cells.to(device),
        boundaries={name: part.facets(facets) for name, facets in whole.boundaries.items()},
        periodic=(),
        nested=group > 1,
        part=part,
    )


def _ranks(mesh: "Mesh", group: int, size: int) -> NDArray[np.int64]:
    """The rank of each group of cells."""
    count = len(mesh.cells) // group
    in_order = np.arange(count) * size // count
    if find_spec("pymetis") is None:
        warnings.warn(
            "the cells are dealt out in their order: pip install pymetis for fewer messages", Notice, stacklevel=2
        )
        return in_order
    import pymetis

    first, second = (mesh.split(facets)[0].numpy() // group for facets in mesh.inner)
    apart = first != second
    graph = scipy.sparse.coo_array((np.ones(apart.sum()), (first[apart], second[apart])), (count, count))
    graph = (graph + graph.T).tocsr()
    options = pymetis.Options(ncuts=min(max(_CELLS_TRIED // count, 1), _MOST_TRIES))
    ranks = np.asarray(pymetis.part_graph(size, pymetis.CSRAdjacency(graph.indptr, graph.indices), options=options)[1])
    # On a handful of cells, METIS may leave a rank with none.
    return ranks if len(np.unique(ranks)) == size else in_order
