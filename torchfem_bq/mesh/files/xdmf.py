"""XDMF files with tag grids, as FEniCSx writes them. meshio reads only files with a single grid."""

import os
import re
import xml.etree.ElementTree as ElementTree
from pathlib import Path

import meshio
import numpy as np
from meshio.xdmf.common import xdmf_to_meshio_type

from torchfem_bq.exceptions import InputError
from torchfem_bq.mesh.files.libraries import from_meshio, with_marks
from torchfem_bq.mesh.files.raw import RawMesh
from torchfem_bq.mesh.files.shapes import node_count

_TYPES = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}


def read(path: Path, text: bytes) -> RawMesh:
    """A file of facet tags alone may have no points."""
    root = ElementTree.fromstring(text)
    for data in data_files(path, text):
        if not data.is_file():
            raise InputError(f"its data file {data} is missing")
    grids = [grid for grid in root.iterfind("Domain/Grid") if grid.find("Topology") is not None]
    # A series in time has the mesh in its first step.
    grids = grids or root.findall("Domain/Grid/Grid[Topology]")[:1]
    if not grids:
        raise InputError("the file has no grid with a topology")
    geometries = [each for grid in grids if (each := grid.find("Geometry[DataItem]")) is not None]
    if len({(each.findtext("DataItem") or "").strip() for each in geometries}) > 1:
        raise InputError("the file has several meshes: write one of them to a file of its own")
    raw = RawMesh(_data(geometries[0], path).astype(float) if geometries else np.empty((0, 3)), [])
    for grid in grids:
        (topology,) = grid.findall("Topology")
        kind = (topology.get("TopologyType") or topology.attrib["Type"]).lower()
        if kind == "mixed":
            return from_meshio(meshio.xdmf.read(path))
        rows = _data(topology, path).astype(np.int64).reshape(-1, node_count(_TYPES[kind]))
        attributes = grid.findall("Attribute[@Center='Cell']")
        tags = {each.get("Name", ""): [_data(each, path)] for each in attributes}
        raw.blocks.append((_TYPES[kind], rows))
        raw.groups += with_marks(raw.points, raw.blocks[-1:], tags, {}).groups
    return raw


def data_files(path: Path, text: bytes) -> list[Path]:
    items = (item for item in ElementTree.fromstring(text).iter("DataItem") if item.get("Format") in ("HDF", "Binary"))
    names = dict.fromkeys(re.sub(r":[^:]*$", "", (item.text or "").strip()) for item in items)
    return [Path(os.path.normpath(path.parent / name)) for name in names]


def _data(parent: ElementTree.Element, path: Path) -> np.ndarray:
    import h5py

    (item,) = parent.findall("DataItem")
    text = (item.text or "").strip()
    if item.get("Format") == "Binary":
        kind = {"Int": "i", "UInt": "u"}.get(item.get("DataType") or item.get("NumberType") or "", "f")
        return np.fromfile(path.parent / text, f"{kind}{item.get('Precision', '4')}").reshape(_shape(item))
    if item.get("Format") != "HDF":
        return np.array(text.split(), float).reshape(_shape(item))
    file, _, name = text.rpartition(":")
    with h5py.File(path.parent / file, "r") as store:
        return store[name][()].reshape(_shape(item))


def _shape(item: ElementTree.Element) -> list[int]:
    return list(map(int, item.attrib["Dimensions"].split()))
