"""A state as a VTK grid: curved, and at the full degree of its fields."""

import html
import re
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING

import meshio
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfem_bq.diagnostics.temperature import with_liquid_fraction
from torchfem_bq.fem.basis import sum_of_products
from torchfem_bq.fem.cuts import contact_copies, node_copies, with_copies
from torchfem_bq.fem.function import Function
from torchfem_bq.fem.quadrature import invert, mapping, metric
from torchfem_bq.fem.revolution import revolved_gradient
from torchfem_bq.flow.forms import curl
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.linalg.scatter import Scatter
from torchfem_bq.mesh.files.libraries import region_marks
from torchfem_bq.mesh.files.shapes import VTK_NAMES, VTK_TYPES, type_name, vtk_order
from torchfem_bq.mesh.files.vtk_lagrange import LAGRANGE_TYPES
from torchfem_bq.mesh.reference import Indices, ReferenceCell
from torchfem_bq.mesh.topology import number_nodes

if TYPE_CHECKING:
    import pyvista

BY_CELL = "coefficients:{}"  # the cell data of a discontinuous field, whose point data have lost the jumps


def to_pyvista(state: Solution) -> "pyvista.UnstructuredGrid":
    """A grid with each field and the "vorticity" as point data, and with the regions as cell data."""
    return Grid(state.model).pyvista(with_liquid_fraction(state).gathered())


class Grid:
    """The points and cells for the fields of one flow, on its whole mesh. Periodic copies of a node stay apart.

    So do the two sides of a plate and of a contact resistance, so that a jump across it shows.
    """

    def __init__(self, model: Model) -> None:
        mesh = model.mesh.global_mesh
        cell = model.mesh.reference
        self._mesh = mesh
        self._solved = set(model.fields)
        self._degree = max(*(each.space.element.full_degree for each in model.transported), mesh.order, 2)
        self._nodes = cell.nodes(self._degree)
        self._numbers = number_nodes(mesh.vertices, cell, cell.lagrange(self._degree))
        if any(equation.space.copies is not None for equation in model.fields.values()):
            fluid = model.materials.global_fluid
            plain = replace(mesh, periodic=()), self._numbers.T
            cuts = [node_copies(*plain, model.plates, fluid)]
            cuts += [contact_copies(*plain, model.contacts, ~fluid)] if len(model.contacts) else []
            for copies in (each for each in cuts if each is not None):
                self._numbers = with_copies(self._numbers, copies.T)[0]
        self._sum = Scatter(self._numbers.T, int(self._numbers.max()) + 1)
        self._points = self._merged(mesh.positions(self._nodes).permute(2, 1, 0))
        # More programs read VTK's quadratic cells than its Lagrange cells.
        self._type = VTK_TYPES[type_name(cell.name, 2)] if self._degree == 2 else LAGRANGE_TYPES[cell.name]
        self._cells = self._numbers.cpu().numpy()[:, vtk_order(cell.name, self._degree)]
        self._cell_data = region_marks(mesh)
        if model.materials.solids:
            self._cell_data["solid"] = (~model.materials.global_fluid).cpu().numpy().astype(np.int8)

    def pyvista(self, fields: Mapping[str, Function]) -> "pyvista.UnstructuredGrid":
        import pyvista

        cells = np.column_stack([np.full(len(self._cells), self._cells.shape[1]), self._cells])
        grid = pyvista.UnstructuredGrid(cells.ravel(), np.full(len(cells), self._type), self._points)
        grid.point_data.update(self._data(fields))
        grid.cell_data.update(self._cell_data)
        return grid

    def write(self, fields: Mapping[str, Function], path: str | PathLike[str]) -> None:
        cells = self._numbers.cpu().numpy()[:, file_order(self._mesh.reference, self._degree)]
        kind = VTK_NAMES.get(self._type, f"VTK_LAGRANGE_{self._mesh.cell_type.upper()}")
        cell_data = {xml_escaped(name): [marks] for name, marks in self._cell_data.items()}
        for key, field in fields.items():
            if field.space.broken and key in self._solved:
                local = field.coefficients.detach()[:, field.space.dofs].flatten(0, 1).T
                cell_data[xml_escaped(BY_CELL.format(key))] = [local.contiguous().cpu().numpy()]
        point_data = {xml_escaped(name): values for name, values in self._data(fields).items()}
        meshio.vtu.write(path, meshio.Mesh(self._points, [(kind, cells)], point_data, cell_data))

    def _data(self, fields: Mapping[str, Function]) -> dict[str, NDArray[np.floating]]:
        data = {name: self._sampled(field)[:, 0] for name, field in fields.items()}
        if "velocity" in fields:
            data["vorticity"] = self._vorticity(fields["velocity"], data["velocity"])
        supports = {name: field.support for name, field in fields.items()}
        return {name: self._merged(values, supports.get(name)) for name, values in data.items()}

    def _vorticity(self, velocity: Function, values: Tensor) -> Tensor:
        x, jacobian = mapping(self._mesh, None, self._nodes)
        inverse, determinant = invert(jacobian)
        # A cell may be flat at a corner, where it then adds nothing.
        geometry = metric(self._mesh, x, inverse.nan_to_num(0, 0, 0), determinant)
        slopes = self._sampled(velocity, slice(1, None))
        grad = sum_of_products(slopes[:, :, None].unbind(1), geometry["inverse_jacobian"].unbind(0))
        if not self._mesh.axisymmetric:
            return curl(grad)
        # The radius, the axis and the swirl are a left-handed set.
        return -curl(revolved_gradient(grad, values, geometry["curvature"]))

    def _sampled(self, field: Function, kinds: slice = slice(1)) -> Tensor:
        """Values or reference derivatives, (components, kinds, nodes, cells)."""
        table = self._mesh.tensor(field.space.element.tabulate(self._nodes)[kinds])
        return table @ field.coefficients.detach()[:, None, field.space.dofs]

    def _merged(self, values: Tensor, support: Tensor | None = None) -> NDArray[np.floating]:
        """From (components, nodes, cells) to (points,) or, padded with zeros, (points, 3).

        Jumps are averaged. Outside of the cells of a `support`, the result is 0.
        """
        counted = torch.ones_like(values[0]) if support is None else torch.ones_like(values[0]) * support
        merged = self._sum(values * counted) / self._sum(counted).clamp(min=1)
        array = merged.detach().cpu().numpy()
        return array[0] if len(array) == 1 else np.pad(array.T, ((0, 0), (0, 3 - len(array)))).copy()


def xml_escaped(name: str) -> str:
    """meshio puts an array's name into the file as it is."""
    escaped = re.sub(r"[\t\n\r]", lambda match: f"&#{ord(match[0])};", html.escape(name))
    return escaped.encode("ascii", "xmlcharrefreplace").decode()


def file_order(cell: ReferenceCell, degree: int) -> Indices:
    """Our number for each node of a cell in a file."""
    order = vtk_order(cell.name, degree).copy()
    if degree > 2 and cell.name == "hexahedron":
        # meshio writes version 0.1 of the format, in which the last two edges of this cell are swapped.
        edges = 8 + 10 * (degree - 1) + np.arange(2 * (degree - 1))
        order[edges] = order[np.roll(edges, degree - 1)]
    return order
