"""The section of an axisymmetric flow, turned into a body."""

import math

import numpy as np
import pyvista
import torch

from torchfem_bq.base.exceptions import InputError, positive
from torchfem_bq.fem.lifting import turned
from torchfem_bq.output.pictures.section import surface_of

_SECTOR = 5  # degrees


def revolved(grid: pyvista.DataSet, degrees: float) -> pyvista.UnstructuredGrid:
    """Wedges about the z axis, from the x axis on. Vectors get the components along x, y and z."""
    if positive("revolve", degrees) > 360:
        raise InputError(f"a body turns by 360 degrees at most, not by {degrees:g}")
    section = surface_of(grid).triangulate()
    sectors = math.ceil(degrees / _SECTOR)
    planes = sectors + (degrees < 360)
    angles = torch.linspace(0, math.radians(degrees), sectors + 1, dtype=torch.float64, device="cpu")[:planes, None]

    def around(values: np.ndarray) -> np.ndarray:
        if values.ndim == 1:
            return np.tile(values, planes)
        return turned(torch.tensor(np.asarray(values).T, device="cpu"), angles).flatten(1).T.numpy()

    # VTK wants the first triangle of a wedge to face the second.
    triangles = section.regular_faces
    first, second, third = section.points[triangles].transpose(1, 0, 2)
    triangles = np.where(np.cross(second - first, third - first)[:, 2:] < 0, triangles, triangles[:, ::-1])
    layers = np.arange(sectors + 1)[:, None, None] % planes * section.n_points + triangles
    wedges = np.concatenate([layers[:-1], layers[1:]], 2).reshape(-1, 6)
    body = pyvista.UnstructuredGrid({pyvista.CellType.WEDGE: wedges}, around(section.points))
    body.point_data.update({name: around(section.point_data[name]) for name in grid.point_data})
    body.cell_data.update({name: np.tile(section.cell_data[name], sectors) for name in grid.cell_data})
    return body
