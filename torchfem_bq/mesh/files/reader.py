"""Reading a mesh file, whose format is told from its contents."""

import re
import warnings
from dataclasses import replace
from os import PathLike
from pathlib import Path

import meshio
import numpy as np

from torchfem_bq.exceptions import InputError, Notice, concerning, positive
from torchfem_bq.mesh.files import abaqus, gmsh, xdmf
from torchfem_bq.mesh.files.convert import convert
from torchfem_bq.mesh.files.libraries import from_meshio
from torchfem_bq.mesh.files.raw import RawMesh
from torchfem_bq.mesh.periodicity import joined
from torchfem_bq.mesh.triangulation import Triangulation
from torchfem_bq.text import decode, is_wide

_SUPPORTED = "Gmsh (2.2, 4.1), VTU, VTK, XDMF, Medit and Abaqus"
_SIGNS = {
    "Gmsh": rb"\$MeshFormat|\$NOD",
    "VTU": rb"<VTKFile",
    "VTK": rb"(?i)^\s*# vtk DataFile",
    "XDMF": rb"<Xdmf",
    "Medit": rb"MeshVersionFormatted",
    "MFEM": rb"^MFEM",
    "HDF5": rb"^\x89HDF",
    "Fluent": rb"^\s*\(\d+ ",
    "Abaqus": rb"(?im)^\*(node|heading|part)",
    "a Gmsh script": rb"(?m)^\s*(Point\s*\(|SetFactory)",
}
_ADVICE = {"HDF5": "give its .xdmf file", "a Gmsh script": "mesh it first, as with `gmsh -2 FILE.geo`"}


def read_mesh(path: str | PathLike[str], *, scale: float = 1.0, periodic: bool | None = None) -> Triangulation:
    """Read a Gmsh, VTU, VTK, XDMF, Medit or Abaqus file, and multiply its coordinates by `scale`.

    Groups of facets become boundaries, by name or else by number. `periodic` says whether to join the sides that a
    Gmsh file declares periodic.
    """
    if not isinstance(periodic, bool | None):
        raise InputError(f"periodic must be True or False, not {periodic!r}: join other sides with mesh.with_periodic")
    with concerning(str(path)):
        raw = _read(Path(path))
        mesh = convert(replace(raw, points=raw.points * positive("scale", scale)))
        shifts = np.unique(np.round(raw.shifts, 12), axis=0) * scale
        if periodic and not len(shifts):
            raise InputError("the file declares no periodic translation: name the axes or the pairs of boundaries")
        if periodic is None and len(shifts):
            warnings.warn(f"{path} declares periodic sides: set periodic = true to join them", Notice, stacklevel=2)
        for shift in shifts if periodic else ():
            mesh = joined(mesh, mesh.outer, mesh.outer, mesh.tensor(shift[: mesh.dim]))
    return mesh


def files_of(path: Path) -> list[Path]:
    """A mesh file, and those that it refers to."""
    with path.open("rb") as file:
        is_xdmf = re.search(_SIGNS["XDMF"], file.read(20_000))
    return [path, *(xdmf.data_files(path) if is_xdmf else ())]


def _read(path: Path) -> RawMesh:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the mesh file: {error.strerror}") from None
    if is_wide(data) or b"\n" not in data[:1000]:
        data = decode(data).encode()
    if not data.strip():
        raise InputError("the file is empty")
    start = data[:20_000].removeprefix(b"\xef\xbb\xbf")
    kind = next((kind for kind, sign in _SIGNS.items() if re.search(sign, start)), None)
    if kind == "VTU" and len(re.findall(rb"<Piece\b", data)) > 1:
        raise InputError("the file has several pieces: merge them, as with pyvista.read(file).clean().save(file)")
    readers = {
        "Gmsh": lambda: gmsh.read(data),
        "VTU": lambda: from_meshio(meshio.vtu.read(path)),
        "VTK": lambda: from_meshio(meshio.vtk.read(path)),
        "XDMF": lambda: xdmf.read(path),
        "Medit": lambda: from_meshio(meshio.medit.read(path)),
        "Abaqus": lambda: abaqus.read(decode(data)),
    }
    if kind not in readers:
        what = f"this is {kind}, not" if kind else "this is not"
        raise InputError(f"{what} one of the mesh formats {_SUPPORTED}: {_ADVICE.get(kind or '', 'convert it to one')}")
    try:
        return readers[kind]()
    except InputError:
        raise
    except Exception as error:  # A damaged file can fail anywhere in a parser, and with any error.
        raise InputError(f"this {kind} file is damaged or cut off ({str(error) or type(error).__name__})") from error
