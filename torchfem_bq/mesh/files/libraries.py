"""Meshes to and from meshio and PyVista.

Named boundaries travel as facet cells, marked in "boundary:NAME". The cells of a region are marked in "region:NAME".
In NAME, the characters that XML reserves are written as in a URL.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import meshio
import numpy as np
import torch

from torchfem_bq.base.exceptions import InputError, notice
from torchfem_bq.base.text import xml_safe
from torchfem_bq.mesh.files.raw import Block, Group, Names, RawMesh, tagged_groups
from torchfem_bq.mesh.files.shapes import FACET_TYPES, VTK_NAMES, node_count, shape_of, type_name, vtk_order
from torchfem_bq.mesh.files.vtk_process import Piece, pieces_of
from torchfem_bq.mesh.triangulation import Triangulation

_MARK = "boundary:"
_REGION_MARK = "region:"
_ESCAPES = {"%": "%25", "&": "%26", "<": "%3C", ">": "%3E", '"': "%22"}  # Both put a name into XML as it is.
_MOST_TAGS = 1000  # An array with more values numbers the cells, and does not group them.
_USUAL_TAGS = ("gmsh:physical", "medit:ref", "CellEntityIds", "cell_tags", "netgen:index")
_NO_TAGS = re.compile(r"gmsh:|vtk[A-Z]|Global\w+Id|Pedigree\w+Id|(original|orig_extract)_\w*id|boundary:|region:")
_UNMARKED = 2**31  # DOLFIN gives the largest size_t to facets without a tag.
_VOXELS = {8: "quad", 11: "hexahedron"}  # VTK's pixel and voxel, whose vertices are in Basix's order
# VTK's types that come in any size, and meshio's for those sizes that have one.
_SIZED = {
    2: {1: "vertex"},
    4: {2: "line"},
    7: {3: "triangle", 4: "quad"},
    68: {2: "line", 3: "line3"},
    69: {3: "triangle", 6: "triangle6"},
    70: {4: "quad", 9: "quad9"},
    71: {4: "tetra", 10: "tetra10"},
    72: {8: "hexahedron", 27: "hexahedron27"},
    73: {6: "wedge"},
}


def from_meshio(mesh: Any) -> RawMesh:
    blocks = [(block.type, np.asarray(block.data, np.int64)) for block in mesh.cells]
    raw = with_marks(np.asarray(mesh.points, float), blocks, mesh.cell_data, _names(mesh))
    known = {group.name for group in raw.groups}
    for name, members in mesh.cell_sets.items():
        if name not in known and not name.startswith("gmsh:"):
            parts = [
                (kind, rows[np.asarray(some, int)]) for (kind, rows), some in zip(blocks, members) if some is not None
            ]
            raw.groups.append(Group(name, parts))
    raw.groups += [Group(name, nodes=np.asarray(nodes, np.int64)) for name, nodes in mesh.point_sets.items()]
    return raw


def _names(mesh: Any) -> Names:
    """meshio keeps MED's by family, and those of Gmsh and Netgen as name -> (tag, dimension)."""
    names: dict[tuple[int, int | None], list[str]] = {
        (int(tag), None): list(own) for tag, own in (getattr(mesh, "cell_tags", None) or {}).items()
    }
    for name, value in mesh.field_data.items():
        pairs = np.asarray(value)
        for tag, dim in pairs.reshape(-1, 2).tolist() if pairs.dtype.kind in "iuf" and pairs.shape[-1:] == (2,) else ():
            names.setdefault((tag, dim), []).append(name)
    # Of the Netgen indices that share a name, meshio keeps the last. So any name may have lost an unnamed, lower one.
    unnamed = [
        (tag, block.dim)
        for block, tags in zip(mesh.cells, mesh.cell_data.get("netgen:index", ()))
        for tag in np.unique(tags).tolist()
        if (tag, block.dim) not in names
    ]
    if doubtful := [key for key in names if any(tag < key[0] and dim == key[1] for tag, dim in unnamed)]:
        lost = ", ".join(repr(names.pop(key)[0]) for key in doubtful)
        advice = "so only their numbers are kept: bq.read_mesh reads Netgen's files whole"
        notice(f"meshio may have lost parts of the groups {lost}, {advice}")
    return names


def from_piece(piece: Piece) -> RawMesh:
    sizes = np.diff(piece.starts)
    blocks = []
    chosen = []
    for key in np.unique(piece.types.astype(np.int64) << 32 | sizes).tolist():
        number, size = key >> 32, key & 0xFFFFFFFF
        kind = _VOXELS.get(number) or VTK_NAMES.get(number) or _SIZED.get(number, {}).get(size)
        if kind is None:
            if number in (0, 2, 4):  # empty cells, and lists of vertices or lines
                continue
            raise InputError(
                f"VTK's cell type {number} with {size} nodes is not supported: use Lagrange cells of order 1 or 2, "
                "without polygons and polyhedra"
            )
        if size != node_count(kind):
            raise ValueError(f"a {kind} has {size} nodes")
        chosen.append(np.flatnonzero((piece.types == number) & (sizes == size)))
        rows = piece.nodes[piece.starts[chosen[-1], None] + np.arange(size)].astype(np.int64)
        blocks.append((kind, rows[:, shape_of(kind).corners] if number in _VOXELS else rows))
    data = {name: [values[cells] for cells in chosen] for name, values in piece.data.items()}
    return replace(with_marks(np.asarray(piece.points, float), blocks, data, {}), places=chosen)


def from_pyvista(dataset: Any) -> RawMesh:
    pieces = list(pieces_of(dataset.cast_to_unstructured_grid(), []))
    return from_piece(pieces[0]) if pieces else RawMesh(np.empty((0, 3)), [])


def with_marks(points: np.ndarray, blocks: list[Block], data: Mapping[str, Any], names: Names) -> RawMesh:
    """A mesh with the groups that its cell `data` mark: by an array for each, and by one array of tags."""
    groups = []
    for key, marks in data.items():
        if key.startswith((_MARK, _REGION_MARK)):
            members = [(kind, rows[np.ravel(on) != 0]) for (kind, rows), on in zip(blocks, marks)]
            groups.append(Group(_unescaped(key.partition(":")[2]), members))
    whole = [key for key, parts in data.items() if all(map(_is_whole, parts))]
    keys = [key for key in _USUAL_TAGS if key in whole] + [key for key in whole if not _NO_TAGS.match(key)]
    if keys:
        # The tag 0 marks what is in no group. Gmsh has a group 0, unless all elements have that number.
        has_zero = keys[0] == "gmsh:physical" and any(np.any(tags) for tags in data[keys[0]])
        for (kind, rows), tags in zip(blocks, map(np.ravel, data[keys[0]])):
            marked = ((tags != 0) | has_zero) & (np.abs(tags) < _UNMARKED - 1)
            if shape_of(kind).dim < 3 or len(np.unique(tags)) <= _MOST_TAGS:
                groups += tagged_groups((kind, rows[marked]), tags[marked], names)
    return RawMesh(points, blocks, groups)


def _is_whole(values: Any) -> bool:
    values = np.asarray(values)
    return values.dtype.kind in "biuf" and values.size == len(values) and bool((values == values.round()).all())


def _unescaped(name: str) -> str:
    return re.sub("|".join(_ESCAPES.values()), lambda match: unquote(match[0]), name)


def _escaped(name: str) -> str:
    return re.sub(r'[&<>"]|%(?=25|26|3C|3E|22)', lambda match: _ESCAPES[match[0]], xml_safe(name))


@torch.no_grad()
def to_meshio(mesh: Triangulation) -> Any:
    mesh = mesh.to("cpu", torch.float64).curved(min(mesh.order, 2))
    cells = mesh.cells.numpy()[:, vtk_order(mesh.cell_type, mesh.order)]
    blocks = [(type_name(mesh.cell_type, mesh.order), cells)]
    named = torch.cat([mesh.outer[:0], *mesh.boundaries.values()]).unique()
    if len(named):
        kind = FACET_TYPES[len(mesh.reference.facets[0])]
        blocks.append((kind, mesh.facet_vertices(named).numpy()[:, shape_of(kind).corners]))
    marks = {
        _MARK + _escaped(name): [np.zeros(len(mesh.cells), np.int8), torch.isin(named, facets).numpy().astype(np.int8)]
        for name, facets in mesh.boundaries.items()
        if len(facets)
    }
    for key, inside in region_marks(mesh).items():
        marks[_escaped(key)] = [inside, np.zeros(len(named), np.int8)][: len(blocks)]
    return meshio.Mesh(np.pad(mesh.points.numpy(), ((0, 0), (0, 3 - mesh.dim))), blocks, cell_data=marks)


def region_marks(mesh: Triangulation) -> dict[str, np.ndarray]:
    """The cell data that is 1 in a region, for each region."""
    numbers = np.arange(len(mesh.cells))
    return {
        _REGION_MARK + xml_safe(name): np.isin(numbers, cells.cpu().numpy()).astype(np.int8)
        for name, cells in mesh.regions.items()
    }


def to_pyvista(mesh: Triangulation) -> Any:
    import pyvista

    return pyvista.from_meshio(to_meshio(mesh))
