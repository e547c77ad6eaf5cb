"""VTK's readers, which take the whole process down with some damaged files. So they run in one of their own.

It gets a format's name, a path, and a file for the `Piece`s that it finds. It imports neither torch nor PyVista.
"""

import json
import re
import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_LEGACY_FAULTS = r"Error reading|Unexpected|premature|Unsupported|Cannot read"
_READERS = {
    "VTK": ("vtkIOLegacy", "vtkGenericDataObjectReader"),
    "VTK XML": ("vtkIOXML", "vtkXMLGenericDataObjectReader"),
    "VTKHDF": ("vtkIOHDF", "vtkHDFReader"),
    "CGNS": ("vtkIOCGNSReader", "vtkCGNSReader"),
    "OpenFOAM": ("vtkIOGeometry", "vtkOpenFOAMReader"),
}


class Piece(NamedTuple):
    """A VTK dataset in arrays. `names` lead to it from the top of its file, and `data` are its cells' scalars."""

    names: list[str]
    points: np.ndarray
    types: np.ndarray
    starts: np.ndarray
    nodes: np.ndarray
    data: dict[str, np.ndarray]


def pieces_of(dataset: Any, names: list[str]) -> Iterator[Piece]:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkVersion
    from vtkmodules.vtkCommonDataModel import vtkCompositeDataSet
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    if dataset is None:
        return
    if dataset.IsA("vtkMultiBlockDataSet"):
        for place in range(dataset.GetNumberOfBlocks()):
            name = dataset.GetMetaData(place).Get(vtkCompositeDataSet.NAME()) if dataset.HasMetaData(place) else None
            yield from pieces_of(dataset.GetBlock(place), [*names, _text(name or "")])
    elif dataset.IsA("vtkPartitionedDataSet"):
        for place in range(dataset.GetNumberOfPartitions()):
            yield from pieces_of(dataset.GetPartition(place), names)
    elif dataset.IsA("vtkDataSet") and dataset.GetNumberOfCells():
        if not dataset.IsA("vtkUnstructuredGrid"):
            cast = vtkAppendFilter()
            cast.AddInputData(dataset)
            cast.SetOutputPointsPrecision(1)  # double
            cast.Update()
            dataset = cast.GetOutput()
        cells = dataset.GetCells()
        is_new = (vtkVersion.GetVTKMajorVersion(), vtkVersion.GetVTKMinorVersion()) >= (9, 6)
        types = dataset.GetCellTypes() if is_new else dataset.GetCellTypesArray()
        parts = dataset.GetPoints().GetData(), types, cells.GetOffsetsArray(), cells.GetConnectivityArray()
        arrays = filter(None, map(dataset.GetCellData().GetArray, range(dataset.GetCellData().GetNumberOfArrays())))
        data = {_text(each.GetName() or ""): vtk_to_numpy(each) for each in arrays if each.GetNumberOfComponents() == 1}
        points, types, starts, nodes = map(vtk_to_numpy, parts)
        yield Piece(names, points, types, starts, nodes, data)


def load(file: Path) -> list[Piece]:
    with np.load(file, allow_pickle=False) as archive:
        arrays = (archive[f"arr_{place}"] for place in range(len(archive.files)))
        index = json.loads(next(arrays).tobytes())
        return [
            Piece(names, next(arrays), next(arrays), next(arrays), next(arrays), {key: next(arrays) for key in keys})
            for names, keys in index
        ]


def _save(pieces: list[Piece], file: Path) -> None:
    index = json.dumps([[piece.names, list(piece.data)] for piece in pieces]).encode()
    np.savez(
        file, np.frombuffer(index, np.uint8), *(array for each in pieces for array in (*each[1:5], *each.data.values()))
    )


def _text(name: str | bytes) -> str:
    return name if isinstance(name, str) else name.decode("cp1252", "replace")


def _read_cgns(path: str) -> list[Piece]:
    """Its sections of facets count in a zone whose conditions do not cover them. VTK cannot read both at once."""
    pieces = _read("CGNS", path, "Patches")
    surfaces = [piece for piece in _read("CGNS", path, "Surfaces") if "Surfaces" in piece.names[2:3]]

    def count(among: list[Piece], *place: str) -> int:
        return sum(len(piece.types) for piece in among if piece.names[:3] == list(place))

    def is_covered(base: str, zone: str, *_: str) -> bool:
        return count(pieces, base, zone, "Patches") >= count(surfaces, base, zone, "Surfaces")

    return pieces + [piece for piece in surfaces if not is_covered(*piece.names)]


def _read(kind: str, path: str, facets: str = "") -> list[Piece]:
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    vtkOutputWindow.SetInstance(said := vtkStringOutputWindow())
    module, name = _READERS[kind]
    reader = getattr(import_module(f"vtkmodules.{module}"), name)()
    reader.SetFileName(path)
    reader.UpdateInformation()
    _configure(kind, reader, facets)
    reader.Update()
    for message in re.split(r"(?m)^(?=ERROR|Warning|Generic Warning)", _text(said.GetOutput() or "")):
        if message.startswith("ERROR") or (kind == "VTK" and re.search(_LEGACY_FAULTS, message)):
            sys.exit(re.sub(r"^.*?line \d+\s*(\w+ \(\w+\): )?", "", " ".join(message.split()))[:200])
        print(message)
    return list(pieces_of(reader.GetOutputDataObject(0), []))


def _configure(kind: str, reader: Any, facets: str) -> None:
    """Have it read all groups, and no fields."""
    if kind == "VTK":
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    elif kind == "CGNS":
        reader.EnableAllBases()
        reader.SetLoadBndPatch(facets == "Patches")
        if hasattr(reader, "SetLoadSurfacePatch"):  # VTK 9.4 has none.
            reader.SetLoadSurfacePatch(facets == "Surfaces")
    elif kind == "OpenFOAM":
        reader.SetCreateCellToPoint(False)
        reader.DisableAllCellArrays()
        reader.DisableAllPointArrays()
        for patch in map(reader.GetPatchArrayName, range(reader.GetNumberOfPatchArrays())):
            reader.SetPatchArrayStatus(patch, not patch.startswith("group/"))


if __name__ == "__main__":
    if sys.platform == "linux":
        import resource

        hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
        resource.setrlimit(resource.RLIMIT_DATA, (int(sys.argv[4]) if hard < 0 else min(int(sys.argv[4]), hard), hard))
    kind, path, result = sys.argv[1:4]
    _save(_read_cgns(path) if kind == "CGNS with patches" else _read(kind, path), Path(result))
