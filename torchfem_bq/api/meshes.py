"""Meshes: made, read and changed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.expressions.coefficient import ScalarLike, VectorLike
from torchfem_bq.mesh import generators
from torchfem_bq.mesh.bisection import bisected
from torchfem_bq.mesh.files import libraries, reader
from torchfem_bq.mesh.files.convert import convert
from torchfem_bq.mesh.files.script import scripts_allowed
from torchfem_bq.mesh.periodicity import with_periodic
from torchfem_bq.mesh.triangulation import Triangulation


class Mesh:
    """Cells of one type, straight or curved, with named boundaries and regions.

    Get one from `box`, `cylinder`, `read_mesh`, `Mesh.from_meshio` or `Mesh.from_pyvista`. A mesh never changes: its
    methods return a new one. All that is built on a mesh takes its device and dtype.

    Examples:
        >>> mesh = bq.box(4, cell_type="triangle").refined()
        >>> mesh.dim, len(mesh.cells), sorted(mesh.boundaries)
        (2, 128, ['bottom', 'left', 'right', 'top'])
    """

    def __init__(self, triangulation: Triangulation) -> None:
        self._triangulation = triangulation

    def __repr__(self) -> str:
        return repr(self._triangulation)

    @property
    def points(self) -> Tensor:
        """The coordinates, (points, dim)."""
        return self._triangulation.points

    @property
    def cells(self) -> Tensor:
        """The points of each cell, (cells, nodes): its vertices, and then any further nodes, in Basix's order."""
        return self._triangulation.cells

    @property
    def cell_type(self) -> str:
        """One of "triangle", "quadrilateral", "tetrahedron" and "hexahedron"."""
        return self._triangulation.cell_type

    @property
    def dim(self) -> int:
        """The dimension, 2 or 3."""
        return self._triangulation.dim

    @property
    def order(self) -> int:
        """The polynomial degree of the cells' shape, which is 1 for straight cells."""
        return self._triangulation.order

    @property
    def boundaries(self) -> Mapping[str, Tensor]:
        """The facets of each named boundary, numbered as `cell * facets per cell + local facet`."""
        return self._triangulation.boundaries

    @property
    def regions(self) -> Mapping[str, Tensor]:
        """The numbers of the cells in each named region."""
        return self._triangulation.regions

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Mesh":
        """The mesh on another device, or in another precision.

        Args:
            device: Such as "cpu" or "cuda". By default it stays.
            dtype: `torch.float64` or `torch.float32`. By default it stays.

        Examples:
            >>> bq.box(2).to(dtype=torch.float32).points.dtype
            torch.float32
        """
        return Mesh(self._triangulation.to(device, dtype))

    def with_boundary(self, name: str, where: ScalarLike, *, inside: bool = False) -> "Mesh":
        """The mesh with one more named boundary. Its facets lose their other names.

        Args:
            name: The name of the boundary.
            where: A condition in x, y and z that the midpoints of its facets meet.
            inside: Search the facets between cells instead of the outer ones, as for a thin plate.

        Examples:
            >>> mesh = bq.box(4).with_boundary("heater", "y < 1e-9 and x < 0.5")
            >>> len(mesh.boundaries["heater"]), len(mesh.boundaries["bottom"])
            (2, 2)
        """
        return Mesh(self._triangulation.with_boundary(name, where, inside=inside))

    def with_region(self, name: str, where: ScalarLike) -> "Mesh":
        """The mesh with one more named region. A `Flow` gives it its properties.

        Args:
            name: The name of the region.
            where: A condition in x, y and z that its cells meet. One that cuts through cells is refused.

        Examples:
            >>> len(bq.box(4).with_region("floor", "y < 0.25").regions["floor"])
            4
        """
        return Mesh(self._triangulation.with_region(name, where))

    def with_periodic(self, first: str, second: str | None = None) -> "Mesh":
        """The mesh with two sides joined. One must be a translated copy of the other, facet by facet.

        Args:
            first: An axis such as "x", whose two ends are joined. Or the name of a boundary.
            second: The boundary to join with the boundary `first`.

        Examples:
            >>> sorted(bq.box(2).with_periodic("left", "right").boundaries)
            ['bottom', 'top']
        """
        return Mesh(with_periodic(self._triangulation, first, second))

    def axisymmetric(self) -> "Mesh":
        """This plane mesh as the section of a body of revolution: x is the radius, and y the axis.

        Vectors then have a third component, the swirl, which data may leave out. The axis needs no condition. Integrals
        and flows are those of the whole body.

        Examples:
            >>> pipe = bq.Flow(bq.box(2, size=[1, 3]).axisymmetric(), bq.Fluid(1))
            >>> round(float(bq.integral(pipe.state(), "1")) / torch.pi, 6)
            3.0
        """
        return Mesh(replace(self._triangulation, axisymmetric=True))

    def mapped(self, function: VectorLike, order: int = 2) -> "Mesh":
        """The mesh with every point moved. Steady results have gradients by the tensors that the function uses.

        Args:
            function: The new coordinates, as a vector in x, y and z.
            order: The least polynomial degree by which cells follow the map. 1 keeps them straight.

        Examples:
            >>> bq.box(2).mapped(["x", "y*(1 + x^2)"]).points.amax(0).tolist()
            [1.0, 2.0]
        """
        return Mesh(self._triangulation.mapped(function, order))

    def distorted(self, amount: float, seed: int = 0) -> "Mesh":
        """The mesh with each inner vertex moved in a random direction.

        Args:
            amount: The distance, as a fraction of the vertex's shortest edge.
            seed: That of the random directions.

        Examples:
            >>> mesh = bq.box(2)
            >>> round(float((mesh.distorted(0.2).points - mesh.points).norm()), 6)
            0.1
        """
        return Mesh(self._triangulation.distorted(amount, seed))

    def refined(self, times: int = 1) -> "Mesh":
        """The mesh with every cell cut into 2^dim. The shape of the domain stays as the old cells describe it.

        Args:
            times: How often to cut.

        Examples:
            >>> len(bq.box(2).refined(2).cells)
            64
        """
        return Mesh(self._triangulation.refined(times))

    def bisected(self, marked: Tensor) -> "Mesh":
        """The mesh with some triangles or tetrahedra halved, and as many others as keep it conforming.

        Args:
            marked: True for each cell that is to be halved, (cells,).

        Examples:
            >>> len(bq.box(1, cell_type="triangle").bisected(torch.tensor([True, False])).cells)
            4
        """
        return Mesh(bisected(self._triangulation, marked))

    @staticmethod
    def from_meshio(mesh: Any) -> "Mesh":
        """A mesh from meshio's. Sets and integer tags become boundaries on facet cells, and else regions.

        Args:
            mesh: A `meshio.Mesh`.

        Examples:
            >>> import meshio
            >>> bq.Mesh.from_meshio(meshio.Mesh([[0.0, 0], [1, 0], [0, 1]], [("triangle", [[0, 1, 2]])])).cell_type
            'triangle'
        """
        return Mesh(convert(libraries.from_meshio(mesh)))

    @staticmethod
    def from_pyvista(dataset: Any) -> "Mesh":
        """A mesh from PyVista's.

        Args:
            dataset: Any PyVista dataset of surface or volume cells.

        Examples:
            >>> import pyvista
            >>> len(bq.Mesh.from_pyvista(pyvista.ImageData(dimensions=(3, 3, 3))).cells)
            8
        """
        return Mesh(convert(libraries.from_pyvista(dataset)))

    def to_meshio(self) -> Any:
        """The mesh as a `meshio.Mesh` of order 2 at most. Named facets are cells too, marked in "boundary:NAME".

        Examples:
            >>> "boundary:top" in bq.box(2).to_meshio().cell_data
            True
        """
        return libraries.to_meshio(self._triangulation)

    def to_pyvista(self) -> Any:
        """The mesh as a `pyvista.UnstructuredGrid`, with the same cells as from `to_meshio`.

        Examples:
            >>> bq.box(2).to_pyvista().n_points
            9
        """
        return libraries.to_pyvista(self._triangulation)


def box(
    cells: int | Sequence[int],
    *,
    size: Sequence[float] | None = None,
    origin: Sequence[float] | None = None,
    cell_type: str | None = None,
    periodic: Sequence[str] = (),
    stretch: float | Sequence[float] = 0,
    crossed: bool = False,
) -> Mesh:
    """A rectangle or a cuboid. Three entries in `cells`, `size` or `origin`, or a 3D `cell_type`, make it a cuboid.

    Its boundaries are "left" and "right" (x), "bottom" and "top" (the last axis), and in 3D "front" and "back" (y).

    Args:
        cells: The number of cells along every axis, or along each.
        size: The length of each side. By default all are 1.
        origin: The lowest corner. By default it is 0.
        cell_type: "quadrilateral" or "hexahedron" by default. Or "triangle", "tetrahedron".
        periodic: Axes whose ends are joined, such as `["x"]`. They have no boundaries.
        stretch: How strongly the cells crowd toward the walls, for all axes or for each. 0 spaces them evenly, and 2
            suits thin boundary layers.
        crossed: Cut each rectangle into four triangles instead of two.

    Examples:
        >>> layer = bq.box([8, 4], size=[2, 1], periodic=["x"])
        >>> len(layer.cells), sorted(layer.boundaries)
        (32, ['bottom', 'top'])
    """
    options: dict[str, Any] = {"size": size, "origin": origin, "cell_type": cell_type, "periodic": periodic}
    return Mesh(generators.box(cells, stretch=stretch, crossed=crossed, **options))


def cylinder(cells: int, *, radius: float = 0.5, height: float = 1, stretch: float = 0, order: int = 2) -> Mesh:
    """An upright cylinder about the origin, with the boundaries "bottom", "top" and "side".

    Args:
        cells: n, for a mesh of 10 n^3 hexahedra.
        radius: That of the cylinder.
        height: That of the cylinder.
        stretch: How strongly the cells crowd toward the walls. 2 is the map (5.9) of Dallmann 2015.
        order: The polynomial degree by which the cells follow the circle.

    Examples:
        >>> len(bq.cylinder(2, stretch=2).cells)
        80
    """
    return Mesh(generators.cylinder(cells, radius=radius, height=height, stretch=stretch, order=order))


def read_mesh(
    path: str | PathLike[str],
    *,
    scale: float = 1.0,
    periodic: bool | None = None,
    facet_tags: str | PathLike[str] | None = None,
    allow_scripts: bool = False,
) -> Mesh:
    """The mesh in a file of Gmsh, Salome, Cubit, Fluent, OpenFOAM or others. Its groups become boundaries and regions.

    Args:
        path: The file, or an OpenFOAM case. Its format is told from its contents.
        scale: The factor on its coordinates, such as 0.001 for a file in millimetres.
        periodic: Whether to join the sides that a Gmsh file declares periodic. By default they get a notice.
        facet_tags: A second file that has the boundaries, as FEniCS writes one.
        allow_scripts: Whether to mesh a Gmsh script. It can run any command, so allow only one that you trust.

    Examples:
        >>> bq.box(2).to_pyvista().save("square.vtu")
        >>> bq.read_mesh("square.vtu", scale=0.001).points.amax(0).tolist()
        [0.001, 0.001]
    """
    with scripts_allowed(allow_scripts):
        return Mesh(reader.read_mesh(path, scale=scale, periodic=periodic, facet_tags=facet_tags))
