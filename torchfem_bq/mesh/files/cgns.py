"""CGNS files. VTK reads their zones, sections and most boundary conditions, but skips those that Gmsh writes."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchfem_bq.mesh.files import by_vtk
from torchfem_bq.mesh.files.raw import RawMesh
from torchfem_bq.text import decode

Conditions = dict[tuple[str, ...], list[str]]  # by base, zone and section, the conditions that cover it


def read(path: Path) -> RawMesh:
    return by_vtk.read("CGNS", path, path.stat().st_size, partial(_names, path))


def _names(path: Path, places: list[list[str]]) -> list[list[str]]:
    """A piece's place is its base, its zone, and "Internal", or else "Patches" or "Surfaces" and its name."""
    covering = _conditions(path)
    return [
        [zone] if kind == "Internal" else covering.get((base, zone, *name), name) if kind == "Surfaces" else name
        for base, zone, kind, *name in ([*place, "Internal"][: max(len(place), 3)] for place in places)
    ]


def _conditions(path: Path) -> Conditions:
    """Those that VTK skips, in a file that is HDF5. Each has its family's names, or else its own."""
    import h5py

    covering: Conditions = defaultdict(list)
    if not h5py.is_hdf5(path):
        return covering
    with h5py.File(path, "r") as file:
        for base_name, base in _children(file, "CGNSBase_t"):
            for zone_name, zone in _children(base, "Zone_t"):
                ranges = {name: each["ElementRange/ data"][()].ravel() for name, each in _children(zone, "Elements_t")}
                for name, condition in _children(zone.get("ZoneBC", {}), "BC_t"):
                    if "GridLocation" not in condition or _text(condition["GridLocation"]) != "CellCenter":
                        continue
                    family = _text(condition["FamilyName"]) if "FamilyName" in condition else name
                    names = [_text(each) for _, each in _children(base.get(family, {}), "FamilyName_t")] or [family]
                    for section in (section for section, ends in ranges.items() if _covers(condition, *ends)):
                        covering[base_name, zone_name, section] += names
    return dict(covering)


def _covers(condition: Any, first: int, last: int) -> bool:
    if "PointRange" in condition:
        low, high = condition["PointRange/ data"][()].ravel()[:2]
        return bool(low <= first and last <= high)
    members = np.unique(condition["PointList/ data"][()]) if "PointList" in condition else np.empty(0)
    return bool(((first <= members) & (members <= last)).sum() == last - first + 1)


def _children(node: Any, label: str) -> Iterator[tuple[str, Any]]:
    return ((name, each) for name, each in node.items() if each.attrs.get("label") == label.encode())


def _text(node: Any) -> str:
    return decode(node[" data"][()].tobytes()).strip("\0 ")
