"""Cutting a continuous space open along some facets, so that its functions may jump there."""

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchfem_bq.mesh.triangulation import Triangulation


def node_copies(mesh: Triangulation, numbers: Tensor, cuts: Tensor, support: Tensor) -> Tensor | None:
    """For each cell's nodes, which copy of the node the cell has, (nodes, cells). None if no node needs a second.

    `numbers` numbers the nodes of a continuous space, (nodes, cells). The cells around a node share one copy if they
    are linked by facets that are not among the `cuts`. So the nodes on the free edge of a cut stay whole. Only the
    cells of the `support`, (cells,), link others, and those outside of it keep copy 0.
    """
    first, second = mesh.inner
    here, there = (mesh.split(side)[0] for side in (first, second))
    linking = support[here] & support[there] & ~(torch.isin(first, cuts) | torch.isin(second, cuts))
    beside = torch.cat([here[~linking], there[~linking]])
    nodes = numbers.cpu().numpy()
    cells = np.broadcast_to(np.arange(nodes.shape[1]), nodes.shape)
    doubtful = np.isin(nodes, nodes[:, beside[support[beside]].cpu().numpy()]) & support.cpu().numpy()
    if not doubtful.any():
        return None

    # The graph has a vertex for each pair of a node and a cell.
    pairs, vertex = np.unique(nodes[doubtful] * nodes.shape[1] + cells[doubtful], return_inverse=True)
    linked = torch.stack([here, there])[:, linking].cpu().numpy()
    linked = linked[:, doubtful.any(0)[linked[0]]]
    ends = nodes[:, linked[0]] * nodes.shape[1] + linked[:, None]
    starts, stops = np.searchsorted(pairs, ends[:, np.isin(ends, pairs).all(0)])
    graph = coo_array((np.ones(len(starts), bool), (starts, stops)), (len(pairs),) * 2)
    count, group = connected_components(graph, directed=False)

    groups, place = np.unique(pairs // nodes.shape[1] * count + group, return_inverse=True)
    owners = groups // count
    rank = np.arange(len(groups)) - np.searchsorted(owners, owners)
    copies = np.zeros_like(nodes)
    copies[doubtful] = rank[place][vertex]
    return mesh.indices(copies) if copies.any() else None


def contact_copies(mesh: Triangulation, numbers: Tensor, cuts: Tensor, solid: Tensor) -> Tensor | None:
    """The same for a field in all cells. Two `solid` cells that a cut parts share no node by way of the others.

    Otherwise the rim of a contact would be a bridge that conducts as the solids do, and fades only as log h.
    """
    everywhere = node_copies(mesh, numbers, cuts, torch.ones_like(solid))
    in_solids = node_copies(mesh, numbers, cuts, solid)
    if in_solids is None:
        return everywhere
    first, second = mesh.inner
    is_cut = torch.isin(first, cuts) | torch.isin(second, cuts)
    here, there = (numbers[:, mesh.split(side[is_cut])[0]] for side in (first, second))
    in_solids = in_solids * torch.isin(numbers, here[(here[:, None] == there).any(1)])
    return in_solids if everywhere is None else everywhere * (in_solids.max() + 1) + in_solids


def with_copies(numbers: Tensor, copies: Tensor) -> tuple[Tensor, Tensor]:
    """The nodes' new `numbers`, and the old number of each. The further `copies` come after all old nodes."""
    count = int(numbers.max()) + 1
    keys, renumbered = (copies * count + numbers).unique(return_inverse=True)
    return renumbered, keys % count
