"""XDMF files with tag grids, as FEniCSx writes them. meshio reads only files with a single grid."""

import os
import xml.etree.ElementTree as ElementTree
from pathlib import Path

import meshio
import numpy as np
from meshio.xdmf.common import xdmf_to_meshio_type

from torchfem_bq.exceptions import InputError
from torchfem_bq.mesh.files.libraries import from_meshio, tag_groups
from torchfem_bq.mesh.files.raw import RawMesh

_TYPES = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}


def read(path: Path) -> RawMesh:
    grids = [grid for grid in ElementTree.parse(path).iterfind("Domain/Grid") if grid.find("Topology") is not None]
    for data in data_files(path):
        if not data.is_file():
            raise InputError(f"its data file {data} is missing")
    if len(grids) == 1:
        return from_meshio(meshio.xdmf.read(path))
    if sum(grid.find("Geometry") is not None for grid in grids) != 1:
        raise InputError("the file must hold exactly one grid with a geometry")

    raw = RawMesh(np.empty((0, 3)), [])
    for grid in grids:
        (topology,) = grid.findall("Topology")
        block = _TYPES[topology.attrib["TopologyType"].lower()], _data(topology, path).astype(np.int64)
        if (geometry := grid.find("Geometry")) is not None:
            raw.points = _data(geometry, path).astype(float)
            raw.blocks = [block]
        for attribute in grid.findall("Attribute[@Center='Cell']")[:1]:
            raw.groups += tag_groups([block], [_data(attribute, path)], {})
    return raw


def data_files(path: Path) -> list[Path]:
    items = (item for item in ElementTree.parse(path).iter("DataItem") if item.get("Format") == "HDF")
    names = dict.fromkeys((item.text or "").strip().rpartition(":")[0] for item in items)
    return [Path(os.path.normpath(path.parent / name)) for name in names]


def _data(parent: ElementTree.Element, path: Path) -> np.ndarray:
    import h5py

    (item,) = parent.findall("DataItem")
    text = (item.text or "").strip()
    shape = list(map(int, item.attrib["Dimensions"].split()))
    if item.get("Format") != "HDF":
        return np.array(text.split(), float).reshape(shape)
    file, _, name = text.rpartition(":")
    with h5py.File(path.parent / file, "r") as store:
        return store[name][()].reshape(shape)
