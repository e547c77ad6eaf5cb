"""OpenFOAM cases. VTK reads their cells and patches, but rounds their points to float32."""

import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from torchfem_bq.exceptions import InputError, Notice
from torchfem_bq.mesh.files import by_vtk
from torchfem_bq.mesh.files.formats import unpacked
from torchfem_bq.mesh.files.numbers import decimal
from torchfem_bq.mesh.files.raw import RawMesh
from torchfem_bq.text import decode, is_wide

_NEEDED = ("points", "faces", "owner", "neighbour", "boundary")
_NO_WALLS = {
    "empty": 'velocity = "slip"',
    "symmetry": 'velocity = "slip"',
    "symmetryPlane": 'velocity = "slip"',
    "wedge": 'velocity = "slip"',
    "cyclic": "mesh.periodic",
}


def files_of(path: Path) -> list[Path]:
    """Those of the mesh, from the folder of a case, its .foam file, its polyMesh folder, or a file in that."""
    case = path if path.is_dir() else path.parent
    for folder in (case / "constant/polyMesh", case / "polyMesh", case):
        found = {name: _file(folder, name) for name in (*_NEEDED, "cellZones", "faceZones")}
        if found["faces"] or found["points"]:
            if missing := [name for name in _NEEDED if not found[name]]:
                raise InputError(f"the OpenFOAM mesh in {folder} lacks its file {missing[0]!r}")
            return list(filter(None, found.values()))
    raise InputError(
        "there is no OpenFOAM mesh in constant/polyMesh here. Run blockMesh or reconstructParMesh, or give the "
        "polyMesh folder of one region"
    )


def read(path: Path) -> RawMesh:
    contents = {file.name.removesuffix(".gz"): _contents(file) for file in files_of(path)}
    with tempfile.TemporaryDirectory() as case:
        Path(case, "constant/polyMesh").mkdir(parents=True)
        for name, data in contents.items():
            Path(case, "constant/polyMesh", name).write_bytes(data)
        Path(case, "case.foam").touch()
        raw = by_vtk.read("OpenFOAM", Path(case, "case.foam"), sum(map(len, contents.values())), _names)
    exact = _points(contents["points"])
    raw.points = exact[KDTree(exact.astype(np.float32)).query(raw.points)[1]]
    patches = re.findall(r"([^\s{}()]+)\s*\{[^{}]*?\btype\s+(\w+)\s*;", contents["boundary"].decode(errors="replace"))
    for name, kind in (patch for patch in patches if patch[1] in _NO_WALLS):
        advice = f"here it is a no-slip wall until it gets {_NO_WALLS[kind]}"
        warnings.warn(f"OpenFOAM's patch {name!r} is of the type {kind}, but {advice}", Notice, stacklevel=2)
    return raw


def _names(places: list[list[str]]) -> list[list[str]]:
    return [[] if place == ["internalMesh"] else place[-1:] for place in places]


def _file(folder: Path, name: str) -> Path | None:
    return next((file for file in (folder / name, folder / f"{name}.gz") if file.is_file()), None)


def _contents(file: Path) -> bytes:
    data = unpacked(file)
    return data if _is_binary(data) and not is_wide(data) else decode(data).encode()


def _is_binary(data: bytes) -> bool:
    return bool(re.search(rb"format\s+binary", data[:5000]))


def _points(data: bytes) -> np.ndarray:
    body = data[data.index(b"}", data.index(b"FoamFile")) :]
    start = re.search(rb"(?m)^\s*(\d+)\s*\(", body)
    if start is None:
        raise ValueError("its points have no count")
    count = int(start[1])
    if _is_binary(data):
        kind = "<f4" if b"scalar=32" in data[:5000] else "<f8"
        return np.frombuffer(body, kind, 3 * count, start.end()).astype(float).reshape(count, 3)
    return decimal(re.sub(rb"//.*|[()]", b" ", body[start.end() :])).reshape(count, 3)
