"""Dealing a mesh's cells out to the ranks."""

from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import scipy.sparse
import torch

from torchfem_bq.base.exceptions import InputError, notice
from torchfem_bq.mesh.reference import Indices
from torchfem_bq.mesh.triangulation import Part, Triangulation
from torchfem_bq.parallel.communicator import Communicator
from torchfem_bq.parallel.index_map import IndexMap

# METIS keeps the best of several tries. These take about a second, and share up to a quarter fewer facets than one.
_CELLS_TRIED = 2_000_000
_MOST_TRIES = 50


def partitioned(
    whole: Triangulation, communicator: Communicator, device: torch.device, dtype: torch.dtype
) -> Triangulation:
    """This rank's cells, on its device. The cells that were cut from one stay together."""
    if communicator.size == 1:
        return whole.to(device, dtype)
    whole = whole.to("cpu", dtype)
    group = 2**whole.dim if whole.nested and len(whole.cells) >= communicator.size * 2**whole.dim else 1
    if len(whole.cells) < communicator.size:
        raise InputError(f"{len(whole.cells)} cells are too few for {communicator.size} ranks")
    ranks = communicator.from_root(_ranks, whole, group, communicator.size)
    ids = torch.from_numpy(np.flatnonzero(np.repeat(ranks, group) == communicator.rank))
    used, cells = whole.cells[ids].unique(return_inverse=True)
    numbering = IndexMap(communicator, ids.to(device), len(whole.cells))
    part = Part(whole, numbering, len(whole.reference.facets), whole.outer, whole.axis)
    part.outer = part.facets(whole.outer)
    part.axis = part.facets(whole.axis)
    return replace(
        whole,
        points=whole.points[used].to(device),
        cells=cells.to(device),
        boundaries={name: part.facets(facets) for name, facets in whole.boundaries.items()},
        regions={name: torch.isin(ids, cells).nonzero()[:, 0].to(device) for name, cells in whole.regions.items()},
        periodic=(),
        nested=group > 1,
        part=part,
    )


def _ranks(mesh: Triangulation, group: int, size: int) -> Indices:
    """The rank of each group of cells."""
    count = len(mesh.cells) // group
    in_order = np.arange(count) * size // count
    if find_spec("pymetis") is None:
        notice("the cells are dealt out in their order: pip install pymetis for fewer messages")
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
