"""Meshes to and from meshio and PyVista.

Named boundaries travel as facet cells, marked in "boundary:NAME". The cells of a region are marked in "region:NAME".
"""

from collections.abc import Mapping, Sequence
from typing import Any

import meshio
import numpy as np
import torch

from torchfem_bq.exceptions import InputError
from torchfem_bq.mesh.files.raw import Block, Group, RawMesh
from torchfem_bq.mesh.files.shapes import VTK_TYPES, shape_of, to_ours, type_name
from torchfem_bq.mesh.triangulation import Triangulation

_MARK = "boundary:"
_REGION_MARK = "region:"
_MOST_TAGS = 1000  # An array with more values numbers the cells, and does not group them.
_USUAL_TAGS = ("gmsh:physical", "medit:ref", "CellEntityIds")
_VOXELS = {8: "quad", 11: "hexahedron"}  # VTK's pixel and voxel, whose vertices are in Basix's order


def from_meshio(mesh: Any) -> RawMesh:
    blocks = [(block.type, np.asarray(block.data, np.int64)) for block in mesh.cells]
    raw = _with_marks(np.asarray(mesh.points, float), blocks, mesh.cell_data, mesh.field_data)
    known = {group.name for group in raw.groups}
    for name, members in mesh.cell_sets.items():
        if name not in known and not name.startswith("gmsh:"):
            parts = [
                (kind, rows[np.asarray(some, int)]) for (kind, rows), some in zip(blocks, members) if some is not None
            ]
            raw.groups.append(Group(name, None, None, parts))
    raw.groups += [
        Group(name, None, None, nodes=np.asarray(nodes, np.int64)) for name, nodes in mesh.point_sets.items()
    ]
    return raw


def from_pyvista(dataset: Any) -> RawMesh:
    grid = dataset.cast_to_unstructured_grid()
    names = {number: name for name, number in VTK_TYPES.items()} | _VOXELS
    blocks = []
    chosen = []
    for kind in np.unique(grid.celltypes).tolist():
        if kind not in names:
            raise InputError(f"VTK's cell type {kind} is not supported: use cells of order 1 or 2, without polyhedra")
        chosen.append(np.flatnonzero(grid.celltypes == kind))
        starts = np.asarray(grid.GetCells().GetOffsetsArray())
        rows = np.asarray(grid.cell_connectivity)[starts[chosen[-1], None] + np.arange(np.diff(starts)[chosen[-1][0]])]
        blocks.append((names[kind], rows[:, shape_of(names[kind]).corners] if kind in _VOXELS else rows))
    data = {name: [np.asarray(values)[cells] for cells in chosen] for name, values in grid.cell_data.items()}
    return _with_marks(np.asarray(grid.points, float), blocks, data, {})


def _with_marks(points: np.ndarray, blocks: list[Block], data: Mapping[str, Any], names: Mapping[str, Any]) -> RawMesh:
    groups = [
        Group(
            key.partition(":")[2],
            None,
            None,
            [(kind, rows[np.ravel(on) != 0]) for (kind, rows), on in zip(blocks, marks)],
        )
        for key, marks in data.items()
        if key.startswith((_MARK, _REGION_MARK))
    ]
    whole = [key for key, parts in data.items() if all(np.size(v) == len(v) and (v == v.round()).all() for v in parts)]
    tags = [key for key in _USUAL_TAGS if key in whole]
    tags += [key for key in whole if not key.startswith(("gmsh:", _MARK, _REGION_MARK))]
    return RawMesh(points, blocks, groups + (tag_groups(blocks, data[tags[0]], names) if tags else []))


def tag_groups(blocks: Sequence[Block], tags: Sequence[np.ndarray], names: Mapping[str, Any]) -> list[Group]:
    """A group for each positive tag. `names` are as meshio keeps Gmsh's: name -> (tag, dimension)."""
    named = {tuple(np.ravel(value).tolist()): name for name, value in names.items()}
    groups: dict[tuple[int, int], Group] = {}
    for (kind, rows), values in zip(blocks, map(np.ravel, tags)):
        dim = shape_of(kind).dim
        found = np.unique(values[values > 0]).astype(int).tolist()
        for tag in found if dim < 3 or len(found) <= _MOST_TAGS else ():
            groups.setdefault((tag, dim), Group(named.get((tag, dim)), tag, dim)).blocks.append(
                (kind, rows[values == tag])
            )
    return list(groups.values())


def to_meshio(mesh: Triangulation) -> Any:
    mesh = mesh.to("cpu", torch.float64).curved(min(mesh.order, 2))
    kind = type_name(mesh.cell_type, mesh.order)
    blocks = [(kind, mesh.cells.numpy()[:, to_ours(shape_of(kind), mesh.cells.shape[1], mesh.order).argmax(0)])]
    named = torch.cat([mesh.outer[:0], *mesh.boundaries.values()]).unique()
    if len(named):
        kind = ["line", "triangle", "quad"][len(mesh.reference.facets[0]) - 2]
        blocks.append((kind, mesh.facet_vertices(named).numpy()[:, shape_of(kind).corners]))
    marks = {
        _MARK + name: [np.zeros(len(mesh.cells), np.int8), torch.isin(named, facets).numpy().astype(np.int8)]
        for name, facets in mesh.boundaries.items()
        if len(facets)
    }
    for key, inside in region_marks(mesh).items():
        marks[key] = [inside, np.zeros(len(named), np.int8)][: len(blocks)]
    return meshio.Mesh(np.pad(mesh.points.numpy(), ((0, 0), (0, 3 - mesh.dim))), blocks, cell_data=marks)


def region_marks(mesh: Triangulation) -> dict[str, np.ndarray]:
    """The cell data that is 1 in a region, for each region."""
    numbers = np.arange(len(mesh.cells))
    return {
        _REGION_MARK + name: np.isin(numbers, cells.cpu().numpy()).astype(np.int8)
        for name, cells in mesh.regions.items()
    }


def to_pyvista(mesh: Triangulation) -> Any:
    import pyvista

    return pyvista.from_meshio(to_meshio(mesh))
