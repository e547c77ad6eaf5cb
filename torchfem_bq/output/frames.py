"""Reading a field file back into the coefficients that it was written from."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import meshio
import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.fem.element import Element
from torchfem_bq.fem.function import Function
from torchfem_bq.linalg.scatter import Scatter
from torchfem_bq.mesh.bisection import bisected
from torchfem_bq.mesh.reference import Array
from torchfem_bq.mesh.triangulation import Triangulation
from torchfem_bq.output.grid import BY_CELL, file_order


@dataclass(frozen=True, eq=False)
class Frame:
    """One file that a `Grid` has written. Its cells are those of the mesh, in the same order."""

    path: Path
    content: meshio.Mesh

    @classmethod
    def read(cls, path: Path) -> "Frame":
        try:
            content = meshio.vtu.read(path)
            (_,) = content.cells
        except MemoryError:
            raise
        except Exception as error:  # A damaged file can fail anywhere in the parser, and with any error.
            raise InputError(f"{path} is damaged, or is no field file") from error
        return cls(path, content)

    @property
    def cell_count(self) -> int:
        return len(self.content.cells[0])

    def is_on(self, mesh: Triangulation) -> bool:
        """Whether its cells have the vertices of the mesh's."""
        ours = self._corners(mesh)
        theirs = mesh.points[mesh.vertices].cpu().numpy()
        return ours.shape == theirs.shape and bool(np.abs(ours - theirs).max() <= self._rounding(mesh))

    def adapted(self, mesh: Triangulation) -> Triangulation:
        """The mesh, bisected until it has the cells of this file. Their order does not depend on the way there."""
        centres = KDTree(self._corners(mesh).mean(1))
        while mesh.reference.simplex and len(mesh.cells) < self.cell_count:
            distances = centres.query(mesh.points[mesh.vertices].mean(1).cpu().numpy())[0]
            marked = torch.from_numpy(distances > self._rounding(mesh))
            if not marked.any():
                break
            mesh = bisected(mesh, marked)
        return mesh

    def is_averaged(self, name: str, like: Function) -> bool:
        """Whether a discontinuous field has lost its jumps, as in the files of earlier releases."""
        return like.space.broken and BY_CELL.format(name) not in self.content.cell_data

    def field(self, name: str, like: Function) -> Function:
        """The field of that name, in the space and on the support of another."""
        space = like.space
        local = self._local(name, like).to(space.points.device)
        # Solid cells do not count: they have the fluid's values at the surface, and zeros within.
        counted = torch.ones_like(local[0]) if like.support is None else torch.ones_like(local[0]) * like.support
        scatter = Scatter(space.dofs, space.size)
        coefficients = scatter(local * counted) / scatter(counted).clamp(min=1)
        return Function(space, coefficients.to(space.points), like.support)

    def _local(self, name: str, like: Function) -> Tensor:
        """Each cell's coefficients in float64, (components, functions, cells)."""
        element = like.space.element
        components = len(like.coefficients)
        if (exact := self.content.cell_data.get(BY_CELL.format(name))) is not None:
            return torch.tensor(exact[0], dtype=torch.float64).T.reshape(components, element.size, -1)
        if name not in self.content.point_data:
            raise InputError(f"{self.path} has no {name}, so it does not belong to the folder's case")
        cells = self.content.cells[0].data
        values = self.content.point_data[name].reshape(len(self.content.points), -1).T[:components]
        return torch.from_numpy(_to_coefficients(element, cells.shape[1]) @ values[:, cells.T])

    def _corners(self, mesh: Triangulation) -> Array:
        """(cells, vertices, dim), in the mesh's order of a cell's vertices."""
        count = len(mesh.reference.vertices)
        vertices = self.content.cells[0].data[:, :count]
        if vertices.shape[1] == count:
            vertices = vertices[:, file_order(mesh.reference, 2)[:count].argsort()]
        return self.content.points[vertices, : mesh.dim]

    def _rounding(self, mesh: Triangulation) -> float:
        """A distance that rounding does not reach, in the precision of the file or of the mesh."""
        eps = max(float(np.finfo(self.content.points.dtype).eps), torch.finfo(mesh.points.dtype).eps)
        return eps**0.75 * float(mesh.points.abs().max())


@cache
def _to_coefficients(element: Element, nodes: int) -> Array:
    """The matrix from a cell's values at so many `nodes` in a file to the element's coefficients.

    The file's polynomials contain the element's, bubbles included, so least squares give those back exactly.
    """
    cell = element.cell
    degree = 2
    while len(cell.nodes(degree)) < nodes:
        degree += 1
    return np.linalg.pinv(element.tabulate(cell.nodes(degree)[file_order(cell, degree)])[0])
