"""A mesh as a file has it, in meshio's terms."""

from dataclasses import dataclass, field

import numpy as np

from torchfem_bq.exceptions import InputError
from torchfem_bq.mesh.reference import Array
from torchfem_bq.mesh.simplices import Indices

Block = tuple[str, Indices]  # meshio's name of a cell type, and rows of points in VTK's order


@dataclass
class Group:
    """Elements, or else `nodes`, that have a name, a number or both."""

    name: str | None
    number: int | None
    dim: int | None
    blocks: list[Block] = field(default_factory=list)
    nodes: Indices | None = None


@dataclass
class RawMesh:
    """`shifts` are the translations under which the file says that it is periodic."""

    points: Array
    blocks: list[Block]
    groups: list[Group] = field(default_factory=list)
    shifts: list[Array] = field(default_factory=list)


class Labels:
    """Finds the rows of the labels that a file gives its nodes, which may have gaps and any order."""

    def __init__(self, labels: Indices) -> None:
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]

    def __call__(self, labels: Indices) -> Indices:
        places = np.searchsorted(self._sorted, labels).clip(max=len(self._sorted) - 1)
        missing = self._sorted[places] != labels
        if missing.any():
            raise InputError(f"an element refers to node {labels[missing][0]}, which the file does not have")
        return self._order[places]
