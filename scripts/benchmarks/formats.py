"""A box in each format that has a reader here, and the time that reading takes. The tests use these writers too."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import netcdf_file

import torchfem_bq as bq

# The vertices of the sides 1, 2, ... of Exodus' cells, which go round each side as seen from outside.
_SIDES = {3: "01 12 20", 4: "013 123 032 021", 8: "0154 1265 2376 0473 0321 4567"}


class Box:
    """`cells` are in VTK's order. `faces` have an `owner`, its `side`, and a `neighbour` or -1. Inner ones come first.

    `groups` has the places among the faces of each boundary, all in a row.
    """

    def __init__(self, cells: int, cell_type: str) -> None:
        mesh = bq.box(cells, size=[2.0, 1, 1][: 2 + (cell_type != "triangle")], cell_type=cell_type)
        converted = mesh.to_meshio()
        self.dim = mesh.dim
        self.points = converted.points + np.array([1000.1, 0, 0])
        self.cells = converted.cells[0].data.copy()
        if cell_type == "tetrahedron":
            mirrored = np.linalg.det(self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]) < 0
            self.cells[mirrored] = self.cells[mirrored][:, [1, 0, 2, 3]]
        sides = np.array([list(map(int, side)) for side in _SIDES[self.cells.shape[1]].split()])
        faces = self.cells[:, sides].reshape(-1, sides.shape[1])
        _, first, same = np.unique(np.sort(faces), axis=0, return_index=True, return_inverse=True)
        last = np.zeros_like(first)
        last[same.ravel()] = np.arange(len(faces))
        labels = np.where(first == last, np.where(self.points[faces[first], 0].max(1) < 1000.1001, 1, 2), 0)
        order = np.lexsort([first, labels])
        self.faces = faces[first[order]]
        self.owner, self.side = np.divmod(first[order], len(sides))
        self.neighbour = np.where(labels[order] == 0, last[order] // len(sides), -1)
        self.groups = {name: np.flatnonzero(labels[order] == label) for name, label in (("entrée", 1), ("wall", 2))}


def _lines(*columns: Any, form: str = "%d", around: str = "{}") -> str:
    table = np.column_stack(
        np.broadcast_arrays(*(each for column in columns for each in np.atleast_2d(np.transpose(column))))
    )
    line = around.format(" ".join([form] * table.shape[1])) + "\n"
    return (line * len(table)) % tuple(table.ravel().tolist())


def su2(box: Box, path: Path) -> None:
    kinds = {2: 3, 3: 5, 4: 9}[box.faces.shape[1]], {3: 5, 4: 10, 8: 12}[box.cells.shape[1]]
    text = f"% a box\nNDIME= {box.dim}\nNELEM= {len(box.cells)}\n{_lines(kinds[1], box.cells, range(len(box.cells)))}"
    text += f"NPOIN= {len(box.points)}\n{_lines(box.points[:, : box.dim], form='%r')}NMARK= 2\n"
    for name, own in box.groups.items():
        text += f"MARKER_TAG= {name}\nMARKER_ELEMS= {len(own)}\n{_lines(kinds[0], box.faces[own])}"
    path.write_text(text, "utf-8")


def netgen(box: Box, path: Path) -> None:
    """The walls have two indices."""
    faces = box.faces[box.neighbour < 0] + 1
    index = np.where(np.arange(len(faces)) < len(box.groups["entrée"]), 2, 1 + 2 * (np.arange(len(faces)) % 2))
    if box.dim == 2:
        text = f"surfaceelements\n{len(box.cells)}\n{_lines(2, 1, 0, 0, 3, box.cells + 1)}"
        text += f"edgesegmentsgi2\n{len(faces)}\n{_lines(index, 0, faces, -1, -1, 1, 0, 1, 0, 1, 0)}"
    else:
        text = f"surfaceelements\n{len(faces)}\n{_lines(1, index, 1, 0, faces.shape[1], faces)}"
        text += f"volumeelements\n{len(box.cells)}\n{_lines(1, box.cells.shape[1], box.cells + 1)}"
    text += f"points\n{len(box.points)}\n{_lines(box.points, form='%r')}"
    names = "materials\n1\n1 air\n\nbcnames\n3\n1\twall\n2\tentrée\n3\twall\n"
    path.write_text(f"mesh3d\ndimension\n{box.dim}\n# a box\n{text}{names}\nendmesh\n", "utf-8")


def unv(box: Box, path: Path) -> None:
    def dataset(number: int, body: str) -> str:
        return f"    -1\n{number:6}\n{body}    -1\n"

    def elements(labels: np.ndarray, descriptor: int, rows: np.ndarray) -> str:
        head = " ".join(["%d"] * 6) + "\n" + "0 1 1\n" * (descriptor == 11) + " ".join(["%d"] * rows.shape[1]) + "\n"
        table = np.column_stack([labels, np.tile([descriptor, 2, 1, 7, rows.shape[1]], (len(rows), 1)), rows + 1])
        return (head * len(rows)) % tuple(table.ravel().tolist())

    table = np.column_stack([np.arange(len(box.points)) + 1, box.points])
    nodes = ("%d 1 1 11\n%.16e %.16e %.16e\n" * len(table) % tuple(table.ravel().tolist())).replace("e", "D")
    outer = np.flatnonzero(box.neighbour < 0)
    body = elements(outer + 1, {2: 11, 3: 41, 4: 44}[box.faces.shape[1]], box.faces[outer])
    labels = len(box.faces) + 1 + np.arange(len(box.cells))
    body += elements(labels, {3: 41, 4: 111, 8: 115}[box.cells.shape[1]], box.cells)
    groups = ""
    for name, own in (box.groups | {"air": labels - 1}).items():
        entries = _lines(8, own + 1, 0, 0).splitlines()
        rows = (" ".join(entries[start : start + 2]) + "\n" for start in range(0, len(entries), 2))
        groups += f"1 0 0 0 0 0 0 {len(own)}\n{name}\n{''.join(rows)}"
    path.write_text(dataset(2411, nodes) + dataset(2412, body) + dataset(2467, groups), "utf-8")


def fluent(box: Box, path: Path, binary: bool = False) -> None:
    """The inner faces are a zone of mixed ones."""

    def section(kind: int, header: list[int], table: np.ndarray) -> bytes:
        head = " ".join(f"{number:x}" for number in header)
        if binary:
            numbers = table.astype("<f8" if kind == 10 else "<i4").tobytes()
            return f"(30{kind} ({head})(".encode() + numbers + f")\nEnd of Binary Section   30{kind})\n".encode()
        return f"({kind} ({head})(\n{_lines(table, form='%r' if kind == 10 else '%x')}))\n".encode()

    data = f'(0 "a box")\n(2 {box.dim})\n(10 (0 1 {len(box.points):x} 0))\n'.encode()
    data += section(10, [1, 1, len(box.points), 1, box.dim], box.points[:, : box.dim])
    table = np.column_stack([box.faces, box.owner, box.neighbour]) + 1
    inner = table[box.neighbour >= 0]
    data += section(13, [3, 1, len(inner), 2, 0], np.insert(inner, 0, box.faces.shape[1], 1))
    for zone, (name, own) in enumerate(box.groups.items(), 10):
        data += section(13, [zone, own[0] + 1, own[-1] + 1, 3, box.faces.shape[1]], table[own])
        data += f"(45 ({zone} wall {name})())\n".encode()
    path.write_bytes(data + f"(12 (2 1 {len(box.cells):x} 1 0))\n(39 (2 fluid air 1)())\n".encode())


def exodus(box: Box, path: Path) -> None:
    def names(*given: str) -> np.ndarray:
        return np.array([name.encode() for name in given], "S33").view("S1").reshape(-1, 33)

    arrays = {f"coord{axis}": values for axis, values in zip("xyz"[: box.dim], box.points.T)}
    arrays |= {"connect1": box.cells + 1, "eb_prop1": np.array([7]), "eb_names": names("air")}
    arrays |= {"ss_prop1": np.array([10, 20]), "ss_names": names(*box.groups)}
    for place, own in enumerate(box.groups.values(), 1):
        arrays |= {f"elem_ss{place}": box.owner[own] + 1, f"side_ss{place}": box.side[own] + 1}
    with netcdf_file(path, "w") as file:
        for name, values in arrays.items():
            for axis, length in enumerate(values.shape):
                file.createDimension(f"{name}_{axis}", length)
            kind = {"f": "d", "i": "i", "S": "c"}[values.dtype.kind]
            file.createVariable(name, kind, [f"{name}_{axis}" for axis in range(values.ndim)])[:] = values
        file.variables["connect1"].elem_type = {3: "TRI3", 4: "TETRA4", 8: "HEX8"}[box.cells.shape[1]]


def med(box: Box, path: Path) -> None:
    """The walls are two families."""
    outer = box.faces[box.neighbour < 0]
    tags = np.where(np.arange(len(outer)) < len(box.groups["entrée"]), -1, -2 - np.arange(len(outer)) % 2)
    kinds = {2: "SE2", 3: "TR3", 4: "QU4"}[outer.shape[1]], {3: "TR3", 4: "TE4", 8: "HE8"}[box.cells.shape[1]]
    with h5py.File(path, "w") as file:
        step = file.create_group("ENS_MAA/box/-01-01")
        step.create_dataset("NOE/COO", data=box.points.T.ravel()).attrs["NBR"] = len(box.points)
        for kind, rows, families in zip(kinds, (outer, box.cells), (tags, np.full(len(box.cells), -4))):
            step.create_dataset(f"MAI/{kind}/NOD", data=rows.T.ravel() + 1).attrs["NBR"] = len(rows)
            step[f"MAI/{kind}/FAM"] = families
        for number, name in enumerate(["entrée", "wall", "wall", "air"], 1):
            family = file.create_group(f"FAS/box/ELEME/FAM_{number}")
            family.attrs["NUM"] = -number
            family["GRO/NOM"] = np.frombuffer(name.encode().ljust(80), np.int8)[None]


def openfoam(box: Box, path: Path) -> None:
    """Its names are ASCII."""
    inner = box.neighbour[box.neighbour >= 0]
    patches = (
        f"{name.replace('é', 'e')} {{ type wall; nFaces {len(own)}; startFace {own[0]}; }}\n"
        for name, own in box.groups.items()
    )
    labels = f"{len(box.cells)}\n(\n{_lines(range(len(box.cells)))})"
    lists = {
        "points": ("vectorField", len(box.points), _lines(box.points, form="%r", around="({})")),
        "faces": ("faceList", len(box.faces), _lines(box.faces, around=f"{box.faces.shape[1]}({{}})")),
        "owner": ("labelList", len(box.faces), _lines(box.owner)),
        "neighbour": ("labelList", len(inner), _lines(inner)),
        "boundary": ("polyBoundaryMesh", 2, "".join(patches)),
        "cellZones": ("regIOobject", 1, f"air {{ type cellZone; cellLabels List<label> {labels}; }}\n"),
    }
    (path / "constant/polyMesh").mkdir(parents=True)
    for name, (kind, count, body) in lists.items():
        head = f"FoamFile\n{{\n version 2.0;\n format ascii;\n class {kind};\n object {name};\n}}\n"
        (path / "constant/polyMesh" / name).write_text(f"{head}\n{count}\n(\n{body})\n")


WRITERS: dict[str, Callable[[Box, Path], None]] = {
    **{each.__name__: each for each in (su2, netgen, unv, fluent, exodus, med, openfoam)},
    "binary fluent": lambda box, path: fluent(box, path, binary=True),
}


def reading() -> dict[str, Any]:
    """The seconds for 24,576 tetrahedra and for 10.5 times as many, each the best of two."""
    boxes = [Box(cells, "tetrahedron") for cells in (16, 35)]
    results = {}
    for name, write in WRITERS.items():
        seconds = []
        for box in boxes:
            with tempfile.TemporaryDirectory() as folder:
                write(box, Path(folder, "box"))
                seconds.append(min(_seconds(Path(folder, "box")) for _ in range(2)))
        results[name] = {"small_s": seconds[0], "large_s": seconds[1], "ratio": seconds[1] / seconds[0]}
    return results


def _seconds(path: Path) -> float:
    began = time.perf_counter()
    bq.read_mesh(path)
    return time.perf_counter() - began
