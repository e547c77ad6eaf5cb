"""From a [mesh] table to a mesh."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.case.schema import MeshTable
from torchfem_bq.mesh.files.reader import files_of, read_mesh
from torchfem_bq.mesh.generators import box, cylinder
from torchfem_bq.mesh.periodicity import with_periodic
from torchfem_bq.mesh.triangulation import Triangulation

_OWN_KEYS = {
    "box": ("cells", "stretch", "size", "origin", "cell_type", "crossed", "periodic"),
    "cylinder": ("cells", "stretch", "radius", "height", "periodic"),
    "file": ("scale", "periodic", "facet_tags"),
}
_FILE_KEYS = ("file", "facet_tags")
Admit = Callable[[str, int], None]  # is told the type and number of the cells before they are made, and may refuse


def build_mesh(table: MeshTable, degree: int, admit: Admit, *, nested: bool = False) -> Triangulation:
    """If `nested`, the last refinement of a generated shape halves its stretched cells, which keeps them together."""
    if (table.shape is None) == (table.file is None):
        raise InputError('give either shape = "box" or "cylinder", or a file')
    source = table.shape or "file"
    for other, keys in _OWN_KEYS.items():
        if stray := [key for key in table.given(*keys) if key not in _OWN_KEYS[source]]:
            raise InputError(f"{stray[0]} belongs to a {other}, not to a {source}")
    order = max(degree, 2) if table.order is None else table.order
    factor = 2 ** min(table.refine, 30)
    if table.file:
        # Sides that the case names take the place of those that the file declares.
        declared = False if isinstance(table.periodic, list) else table.periodic
        mesh = read_mesh(table.file, periodic=declared, **table.given("scale", "facet_tags"))
        admit(mesh.cell_type, len(mesh.cells) * factor**mesh.dim)
        mesh = mesh.refined(table.refine)
    else:
        last = int(nested and table.refine > 0)
        mesh = _generated(table, order, factor >> last, admit).refined(last)
    for entry in table.periodic if isinstance(table.periodic, list) and source != "box" else ():
        mesh = with_periodic(mesh, *([entry] if isinstance(entry, str) else entry))
    if table.distort:
        mesh = mesh.distorted(table.distort, table.seed)
    mesh = mesh if table.map is None else mesh.mapped(table.map, order)
    return replace(mesh, axisymmetric=True) if table.axisymmetric else mesh


def _generated(table: MeshTable, order: int, factor: int, admit: Admit) -> Triangulation:
    """Refining before the stretch and the map puts the new points on the true shape."""
    if table.cells is None:
        raise InputError("cells is missing. A run can choose them, if solver.accuracy is given")
    if table.periodic is True:
        raise InputError('periodic = true is for Gmsh files: name the axes, as in periodic = ["x"]')
    if table.shape == "cylinder":
        if isinstance(table.cells, list):
            raise InputError("a cylinder takes one number of cells, n, and has 10 n^3")
        admit("hexahedron", 10 * (table.cells * factor) ** 3)
        return cylinder(table.cells * factor, order=order, **table.given("stretch", "radius", "height"))
    options = table.given("stretch", "size", "origin", "cell_type", "crossed")
    options["periodic"] = table.periodic or ()
    single = box([1] * len(table.cells) if isinstance(table.cells, list) else 1, **options)
    cells = [n * factor for n in (table.cells if isinstance(table.cells, list) else [table.cells] * single.dim)]
    admit(single.cell_type, len(single.cells) * math.prod(cells))
    return box(cells, **options)


def mesh_files(table: MeshTable) -> dict[Path, Path]:
    """All that the mesh is read from. Each is under its place in a copy, where they lie as they do now."""
    given = [Path(path) for path in table.given(*_FILE_KEYS).values()]
    files = [file for path in given for file in files_of(path)]
    root = Path(os.path.commonpath([each.parent for each in (*given, *files)])) if files else Path()
    return {file.relative_to(root): file for file in files}


def with_mesh_in(folder: str, tables: dict[str, Any], files: Mapping[Path, Path]) -> dict[str, Any]:
    """A case's tables, with the paths of the copies of its `mesh_files` in a `folder`."""
    mesh = dict(tables["mesh"])
    if files:
        place, file = next(iter(files.items()))
        root = file.parents[len(place.parts) - 1]
        mesh |= {key: (folder / Path(mesh[key]).relative_to(root)).as_posix() for key in _FILE_KEYS if key in mesh}
    return tables | {"mesh": mesh}
