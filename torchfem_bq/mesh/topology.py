"""Numbering of the edges, faces and nodes that cells share."""

import numpy as np
import torch
from basix.finite_element import FiniteElement
from torch import Tensor

from torchfem_bq.mesh.reference import ReferenceCell


def number_entities(vertices: Tensor) -> tuple[Tensor, int]:
    """Give equal sets of vertices, (..., vertices), one number. Returns the numbers, (...), and their count."""
    columns = vertices.sort(dim=-1).values.unbind(-1)
    base = int(vertices.max()) + 1
    numbers = torch.zeros_like(columns[0]) if len(columns) == 1 else columns[0]
    for column in columns[1:] or columns:
        numbers = torch.unique(numbers * base + column, return_inverse=True)[1]
    return numbers, int(numbers.max()) + 1


def number_nodes(vertices: Tensor, cell: ReferenceCell, element: FiniteElement) -> Tensor:
    """Number the nodes of a Lagrange element on cells given by their vertices. Returns (cells, nodes)."""
    numbers = vertices.new_empty(len(vertices), element.dim)
    weights = cell.shape_functions(1, np.asarray(element.points))
    marks = np.sqrt([2.0, 3.0, 5.0, 7.0])
    start = 0
    for dim, (entities, nodes) in enumerate(zip(cell.entities, element.entity_dofs)):
        count = len(nodes[0])
        if count == 0:
            continue
        corners = vertices[:, entities]
        if dim == cell.dim:
            entity = torch.arange(len(vertices), device=vertices.device)[:, None]
            total = len(vertices)
        else:
            entity, total = number_entities(corners)
        place = torch.arange(count, device=vertices.device)
        if count > 1 and dim < cell.dim:
            # Neighbours see an edge or face in different orientations, but agree on the order of its vertices'
            # numbers. Interpolating one irrational mark for each rank gives a node the same key from every side.
            local = np.stack([weights[np.ix_(*pair)] for pair in zip(nodes, entities)])
            keys = np.einsum("env,cev->cen", local, marks[corners.argsort(-1).argsort(-1).cpu().numpy()])
            place = torch.as_tensor(keys.argsort(-1).argsort(-1), device=vertices.device)
        numbers[:, nodes] = start + entity[..., None] * count + place
        start += total * count
    return numbers


def at_nodes(numbers: Tensor, values: Tensor) -> Tensor:
    """Values on each cell, (cells, nodes, ...), as one for each of the nodes that `numbers` names.

    Cells round differently, so the last one counts. Assigning by index would leave that to the timing of threads.
    """
    places = torch.arange(numbers.numel(), device=numbers.device)
    last = numbers.new_zeros(int(numbers.max()) + 1).scatter_reduce_(0, numbers.flatten(), places, "amax")
    return values.flatten(0, 1)[last]


def outer_facets(vertices: Tensor, cell: ReferenceCell) -> Tensor:
    """The facets that belong to one cell only, each as `cell * facets per cell + local facet`."""
    numbers = number_entities(vertices[:, cell.facets])[0].flatten()
    return (torch.bincount(numbers)[numbers] == 1).nonzero()[:, 0]


def inner_facets(vertices: Tensor, cell: ReferenceCell) -> tuple[Tensor, Tensor]:
    """The two sides of each facet that two cells share."""
    numbers, facets = number_entities(vertices[:, cell.facets])[0].flatten().sort(stable=True)
    shared = numbers[:-1] == numbers[1:]
    return facets[:-1][shared], facets[1:][shared]


def find_facets(vertices: Tensor, cell: ReferenceCell, wanted: Tensor) -> Tensor:
    """A facet for each row of vertices in `wanted`, or -1 where there is none."""
    facets = vertices[:, cell.facets].flatten(0, 1)
    is_wanted = wanted.new_zeros(int(torch.cat([vertices.flatten(), wanted.flatten()]).max()) + 1, dtype=torch.bool)
    candidates = is_wanted.index_fill_(0, wanted.flatten(), True)[facets].all(1).nonzero()[:, 0]
    numbers, count = number_entities(torch.cat([facets[candidates], wanted]))
    found = numbers.new_full((count,), -1).scatter_reduce_(0, numbers[: len(candidates)], candidates, "amax")
    return found[numbers[len(candidates) :]]
