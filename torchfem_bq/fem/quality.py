"""How well a mesh's cells are shaped."""

import numpy as np
import torch

from torchfem_bq.fem.quadrature import invert, mapping
from torchfem_bq.mesh.triangulation import Triangulation


def quality(mesh: Triangulation) -> dict[str, float]:
    """The worst of each measure, and the extremes of the cells' diameters.

    The "shape" is 1 for a square, a cube or an equilateral simplex, and 0 for a flat cell: the determinant of the
    Jacobian from such a cell over the mean square of its singular values, to the same power. The
    "jacobian_ratio" is a cell's least determinant over its largest, which is 1 if it is affine and below 0 if it is
    tangled. The "aspect_ratio" is its longest edge over its shortest.
    """
    cell = mesh.reference
    jacobian = mapping(mesh, None, cell.nodes(2 * mesh.order - 1 + (mesh.order > 1)))[1]
    determinant = invert(jacobian)[1]
    determinant = determinant * determinant.sum(0).sign()
    # The metric of the ideal cell, in the reference cell's axes.
    ideal = (np.eye(mesh.dim) + 1) / 2 if cell.simplex else np.eye(mesh.dim)
    squares = torch.einsum("dapc,ab,dbpc->pc", jacobian, mesh.tensor(np.linalg.inv(ideal)), jacobian) / mesh.dim
    shape = (determinant.clamp(min=0) / np.sqrt(np.linalg.det(ideal))) ** (2 / mesh.dim) / squares
    ends = mesh.points[mesh.vertices[:, cell.entities[1]]]
    edges = (ends[:, :, 0] - ends[:, :, 1]).norm(dim=-1)
    measures = {
        "shape": shape.min(),
        "jacobian_ratio": (determinant.amin(0) / determinant.amax(0)).min(),
        "aspect_ratio": (edges.amax(1) / edges.amin(1)).max().nan_to_num(),
        "smallest": mesh.diameters.min(),
        "largest": mesh.diameters.max(),
    }
    return {name: float(value) for name, value in measures.items()}
