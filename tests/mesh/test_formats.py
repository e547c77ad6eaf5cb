"""The formats of other programs: small files that are written here, and some that Gmsh and Netgen wrote."""

import gzip
import json
import random
import shutil
import sys
from contextlib import suppress
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import pyvista
from benchmarks.formats import WRITERS, Box
from support import command

import torchfem_bq as bq
from torchfem_bq.mesh.files.faces import cells_of
from torchfem_bq.runs.describe import describe_mesh

DATA = Path(__file__).parents[1] / "data/formats"
TEXT = ["su2", "netgen", "unv", "fluent"]
CASES = [(name, kind) for name in WRITERS for kind in ("triangle", "tetrahedron", "hexahedron")]
CASES.remove(("openfoam", "triangle"))


def measures(mesh):
    """The volume, and the area and the mean x of each boundary."""
    state = bq.Flow(mesh, bq.Fluid(1)).state()
    found = {
        name: [bq.integral(state, 1, boundary=name), bq.mean(state, "x", boundary=name)] for name in mesh.boundaries
    }
    return float(bq.integral(state, 1)), {name: list(map(float, pair)) for name, pair in found.items()}


def same(first, second):
    named = [{name: facets.tolist() for name, facets in mesh.boundaries.items()} for mesh in (first, second)]
    return first.points.equal(second.points) and first.cells.equal(second.cells) and named[0] == named[1]


@pytest.mark.parametrize(("name", "cell_type"), CASES)
def test_a_box_far_from_the_origin_keeps_its_digits_and_its_names(name, cell_type, tmp_path):
    WRITERS[name](Box(2, cell_type), tmp_path / "box")
    mesh = bq.read_mesh(tmp_path / "box")
    volume, found = measures(mesh)
    inlet = "entree" if name == "openfoam" else "entrée"
    assert found.keys() == {inlet, "wall"} and (volume, *found[inlet]) == pytest.approx((2, 1, 1000.1), rel=1e-10)
    assert found["wall"][0] == pytest.approx(5 if mesh.dim == 2 else 9) and mesh.cell_type == cell_type
    assert name == "su2" or len(mesh.regions["air"]) == len(mesh.cells)


@pytest.mark.parametrize("name", TEXT)
def test_text_reads_alike_in_any_encoding_with_any_line_ends_and_gzipped(name, tmp_path):
    WRITERS[name](Box(2, "tetrahedron"), tmp_path / "box")
    text = (tmp_path / "box").read_text("utf-8")
    forms = [
        text.replace("\n", end).encode(code) for end in ("\r\n", "\r") for code in ("utf-8-sig", "utf-16", "cp1252")
    ]
    for data in (*forms, gzip.compress(forms[0])):
        (tmp_path / "other").write_bytes(data)
        assert same(bq.read_mesh(tmp_path / "other"), bq.read_mesh(tmp_path / "box"))


def test_an_openfoam_case_is_found_from_any_of_its_paths_and_is_copied_with_its_run(tmp_path):
    WRITERS["openfoam"](Box(2, "hexahedron"), tmp_path / "case")
    folder = tmp_path / "case/constant/polyMesh"
    whole = bq.read_mesh(tmp_path / "case")
    (folder / "points.gz").write_bytes(
        gzip.compress((folder / "points").read_text().replace("\n", "\r\n").encode("utf-16"))
    )
    (folder / "points").unlink()
    (folder / "boundary").write_text(
        (folder / "boundary").read_text().replace("type wall", "type empty", 1), "utf-8-sig"
    )
    (tmp_path / "case/a.foam").touch()
    for path in (tmp_path / "case/a.foam", folder, folder / "faces"):
        with pytest.warns(bq.Notice, match="'entree' is of the type empty"):
            assert same(bq.read_mesh(path), whole)
    (tmp_path / "case.toml").write_text("mesh.file = 'case'\nfluid.viscosity = 1\noutput.pictures = false")
    bq.run_case(tmp_path / "case.toml", out=tmp_path / "run", quiet=True)
    shutil.rmtree(tmp_path / "case")
    assert bq.run_case(tmp_path / "run", resume=True, quiet=True)["cells"] == 8


@pytest.mark.parametrize(
    "name", ["hexahedra.med", "hexahedra.cgns", "serendipity.unv", "tetrahedra.unv", "tetrahedra.vol"]
)
def test_curved_cells_of_other_programs_fill_their_cylinder(name):
    """Each has a radius and a height of 1, and its floor at z = 0."""
    volume, found = measures(bq.read_mesh(DATA / f"{name}.gz"))
    assert (volume, found["floor"][0], found["rest"][0]) == pytest.approx((np.pi, np.pi, 3 * np.pi), rel=0.005)


def test_prisms_and_pyramids_are_found_from_their_faces():
    triangles = np.array([[0, 1, 2], [5, 4, 3], [0, 6, 1], [1, 6, 4], [4, 6, 3], [3, 6, 0]])
    quadrilaterals = np.array([[3, 4, 1, 0], [1, 2, 5, 4], [5, 2, 0, 3]])
    sides = np.array([[1, 0]] * 2 + [[0, 2]] * 4), np.array([[1, 2], [1, 0], [0, 1]])
    found = {
        kind: rows.tolist() for (kind, rows), _ in cells_of([*zip((triangles, quadrilaterals), sides)]) if len(rows)
    }
    assert found == {"wedge": [[0, 1, 2, 3, 4, 5]], "pyramid": [[3, 4, 1, 0, 6]]}


def damaged(data, chance):
    place = chance.randrange(len(data))
    junk = chance.choice([b"9", b"-", b"\xff\xff\xff\x7f", b"99999999999", b" ", b"\n", b"(", b"nan", b"1e308"])
    return chance.choice(
        [data[:place], data[:place] + junk + data[place + len(junk) :], data[:place] + data[place + 9 :]]
    )


@pytest.mark.parametrize("name", [*WRITERS, "cgns", "vtu"])
def test_a_damaged_file_is_refused_or_is_still_a_mesh(name, tmp_path):
    path = tmp_path / "box"
    if name == "cgns":
        path.write_bytes(gzip.decompress((DATA / "hexahedra.cgns.gz").read_bytes()))
    elif name == "vtu":
        bq.box(2).to_meshio().write(path, "vtu", binary=False)
    else:
        WRITERS[name](Box(2, "hexahedron"), path)
    files = sorted(file for file in tmp_path.rglob("*") if file.is_file())
    chance = random.Random(0)
    rounds = 5 if name in ("openfoam", "cgns", "vtu") else 60  # VTK reads those in a process of its own.
    read = 0
    for _ in range(rounds):
        file = chance.choice(files)
        data = file.read_bytes()
        file.write_bytes(damaged(data, chance))
        with suppress(bq.InputError):
            json.dumps(describe_mesh(path), allow_nan=False)
            read += 1
        file.write_bytes(data)
    assert read < rounds
    files[0].write_bytes(files[0].read_bytes()[: files[0].stat().st_size // 2])
    with pytest.raises(bq.InputError):
        bq.read_mesh(path)


def test_vtk_s_flavours_pieces_and_original_ids(tmp_path):
    mesh = bq.box(2).with_boundary('R&D "<1%26>"', "x < 1e-9")
    grid = mesh.to_pyvista().extract_cells(range(12))
    grid.field_data["note"] = ["text"]
    grid.save(tmp_path / "a.vtk")
    grid.save(tmp_path / "a.vtu")
    mesh.to_meshio().write(tmp_path / "b.vtu")
    for name in ("a.vtk", "a.vtu", "b.vtu"):
        copy = bq.read_mesh(tmp_path / name)
        assert copy.boundaries.keys() == mesh.boundaries.keys() and not copy.regions
    halves = {
        name: pyvista.ImageData(dimensions=(2, 3, 2), origin=(x, 0, 0)) for x, name in enumerate(["air", "steel"])
    }
    pyvista.MultiBlock(halves | {"floor": pyvista.ImageData(dimensions=(3, 3, 1))}).save(tmp_path / "c.vtm")
    facts = describe_mesh(tmp_path / "c.vtm")
    assert (facts["boundaries"], facts["regions"], facts["unnamed"]) == ({"floor": 4}, {"air": 2, "steel": 2}, 12)


def test_facet_tags_come_from_a_second_file_with_its_own_order_of_points(tmp_path):
    points = np.array([[0.0, 0], [2, 0], [0, 1], [2, 1]])
    meshio.Mesh(points, [("triangle", [[0, 1, 3], [0, 3, 2]])]).write(tmp_path / "mesh.xdmf")
    tags = {"f": [np.array([3, 2**64 - 1], np.uint64)]}
    meshio.Mesh(points[::-1], [("line", [[0, 2], [0, 3]])], cell_data=tags).write(tmp_path / "tags.xdmf")
    mesh = bq.read_mesh(tmp_path / "mesh.xdmf", facet_tags=tmp_path / "tags.xdmf")
    assert measures(mesh)[1] == {"3": pytest.approx([1, 2])}
    (tmp_path / "case.toml").write_text("mesh = {file = 'mesh.xdmf', facet_tags = 'tags.xdmf'}\nfluid.viscosity = 1")
    bq.run_case(tmp_path / "case.toml", {"output.pictures": False}, out=tmp_path / "run", quiet=True)
    assert len(list((tmp_path / "run/mesh-copy").iterdir())) == 4
    meshio.Mesh(points * 2, [("line", [[0, 2], [0, 3]])], cell_data=tags).write(tmp_path / "tags.xdmf")
    with pytest.raises(bq.InputError, match="not those of the mesh"):
        bq.read_mesh(tmp_path / "mesh.xdmf", facet_tags=tmp_path / "tags.xdmf")


def gmsh_file(path, tags, names=""):
    """A square whose sides have these tags. Each element has a section of its own."""
    rows = [f"1 2 {tag} 1 {side + 1} {(side + 1) % 4 + 1}" for side, tag in enumerate(tags)] + ["3 2 0 1 1 2 3 4"]
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n{names}\n$EndPhysicalNames\n"
    text += "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n"
    path.write_text(text + "".join(f"$Elements\n1\n1 {row}\n$EndElements\n" for row in rows))
    return {name: len(facets) for name, facets in bq.read_mesh(path).boundaries.items()}


def test_no_group_is_lost_for_its_number(tmp_path):
    assert gmsh_file(tmp_path / "a", [0, 0, -3, 3]) == {"0": 2, "-3": 1, "3": 1}
    assert gmsh_file(tmp_path / "a", [0, 0, 0, 0]) == {}
    with pytest.warns(bq.Notice, match="called '#2'"):
        assert gmsh_file(tmp_path / "a", [2, 2, 2, 7], '1 7 "2"') == {"2": 1, "#2": 3}


def test_meshio_s_names_keep_all_their_tags_or_are_given_up(tmp_path):
    WRITERS["netgen"](Box(2, "triangle"), tmp_path / "box.vol")
    with pytest.warns(bq.Notice, match="may have lost parts of the groups .*'wall'"):
        assert bq.Mesh.from_meshio(meshio.read(tmp_path / "box.vol")).boundaries.keys() == {"1", "2", "3"}
    cells = [("triangle", [[0, 1, 2]]), ("line", [[0, 1], [1, 2], [2, 0]])]
    salome = meshio.Mesh([[0.0, 0], [1, 0], [0, 1]], cells, cell_data={"cell_tags": [[0], [-1, -2, -3]]})
    salome.cell_tags = {-1: ["wall"], -2: ["wall", "hot"]}
    assert {name: len(own) for name, own in bq.Mesh.from_meshio(salome).boundaries.items()} == {
        "wall": 2,
        "hot": 1,
        "-3": 1,
    }


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.msh", "3 1 3\n0 0 1\n1 0 1\n", "FreeFem.*savemesh"),
        ("a.mphtxt", "# Created by COMSOL Multiphysics\n", "COMSOL.*NASTRAN"),
        ("a.msh", "$NOD\n3\n", "version 1.*gmsh FILE"),
        ("a.xml", "<?xml?>\n<dolfin>", "DOLFIN.*facet_tags"),
        ("a.stl", "\0" * 90, "a surface"),
        ("a.step", "ISO-10303-21;\n", "CAD"),
    ],
)
def test_other_formats_are_refused_by_name_with_a_route(name, text, words, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(bq.InputError, match=words):
        bq.read_mesh(tmp_path / name)


def test_the_mesh_command_gives_the_quality_and_refuses_what_a_run_would(tmp_path):
    corners = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
    middles = (corners + np.roll(corners, -1, 0)) / 2

    def described(lift):
        points = np.vstack([corners, middles + np.outer([1, 0, 0], [0, lift])])
        meshio.Mesh(points, [("triangle6", [range(6)])]).write(tmp_path / "a.xdmf")
        return describe_mesh(tmp_path / "a.xdmf")["quality"]

    assert list(described(0).values()) == pytest.approx([1] * 5)
    assert described(0.1)["jacobian_ratio"] == pytest.approx(1 - 0.2 / 0.75**0.5)
    with pytest.raises(bq.InputError, match=r"tangled.*HighOrderOptimize"):
        described(0.7)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the script's command is that of a POSIX shell")
def test_a_gmsh_script_runs_only_when_allowed_and_its_run_keeps_the_mesh(tmp_path):
    script = f'SystemCall "touch {tmp_path}/ran";\nSetFactory("OpenCASCADE");\nRectangle(1) = {{0, 0, 0, 2, 1}};\n'
    (tmp_path / "a.geo").write_text(
        script + 'Mesh.MeshSizeMin = 1;\nPhysical Curve("lid") = {3};\nPhysical Surface(1) = {1};\n'
    )
    (tmp_path / "a.toml").write_text("mesh.file = 'a.geo'\nfluid.viscosity = 1\noutput.pictures = false")
    for attempt in (
        lambda: bq.read_mesh(tmp_path / "a.geo"),
        lambda: bq.run_case(tmp_path / "a.toml", out=tmp_path / "run"),
    ):
        with pytest.raises(bq.InputError, match="--allow-scripts"):
            attempt()
    assert not (tmp_path / "ran").exists()
    try:
        import gmsh  # noqa: F401
    except (ImportError, OSError):
        pytest.skip("Gmsh, or a system library that it needs, is not installed")
    assert command("run", tmp_path / "a.toml", "--allow-scripts", "--out", tmp_path / "run").returncode == 0
    assert (tmp_path / "ran").exists() and "lid" in bq.run_case(tmp_path / "run", resume=True, quiet=True)["force"]
    assert measures(bq.read_mesh(tmp_path / "a.geo", allow_scripts=True))[0] == pytest.approx(2)


def cgns_file(path, zone_type, zone_size, points, sections, conditions):
    """It is the smallest that CGNS's library opens."""

    def node(parent, name, label, data=None):
        child = parent.create_group(name, track_order=True)
        data = np.frombuffer(data.encode(), np.int8) if isinstance(data, str) else data
        data = None if data is None else np.asarray(data)
        kind = "MT" if data is None else {1: "C1", 4: "I4", 8: "R8"}[data.itemsize] if name[:4] != "CGNS" else "R4"
        for key, text, size in (("name", name, 33), ("label", label, 33), ("type", kind, 3)):
            child.attrs[key] = np.array(text, f"S{size}")
        child.attrs["flags"] = np.int32([1])
        if data is not None:
            child[" data"] = data
        return child

    with h5py.File(path, "w") as file:
        for key, text, size in (
            ("name", "HDF5 MotherNode", 33),
            ("label", "Root Node of HDF5 File", 33),
            ("type", "MT", 3),
        ):
            file.attrs[key] = np.array(text, f"S{size}")
        file[" format"] = np.frombuffer(b"IEEE_LITTLE_32\0", np.int8)
        node(file, "CGNSLibraryVersion", "CGNSLibraryVersion_t", np.float32([3.4]))
        zone = node(node(file, "Base", "CGNSBase_t", np.int32([2, 2])), "air", "Zone_t", np.int32(zone_size))
        node(zone, "ZoneType", "ZoneType_t", zone_type)
        grid = node(zone, "GridCoordinates", "GridCoordinates_t")
        for axis, values in zip("XY", points):
            node(grid, f"Coordinate{axis}", "DataArray_t", np.array(values, float))
        for name, (kind, ends, nodes) in sections.items():
            section = node(zone, name, "Elements_t", np.int32([kind, 0]))
            node(section, "ElementRange", "IndexRange_t", np.int32(ends))
            node(section, "ElementConnectivity", "DataArray_t", np.int32(nodes))
        listed = node(zone, "ZoneBC", "ZoneBC_t")
        for name, (location, key, members) in conditions.items():
            condition = node(listed, name, "BC_t", "BCWall")
            node(condition, "GridLocation", "GridLocation_t", location)
            node(condition, key, "IndexRange_t" if key == "PointRange" else "IndexArray_t", np.int32(members))
    return measures(bq.read_mesh(path))[1]


def test_cgns_conditions_of_any_kind_keep_their_names(tmp_path):
    expected = {"inlet": pytest.approx([1, 0]), "floor": pytest.approx([2, 1])}
    ranges = {
        "inlet": ("Vertex", "PointRange", [[1, 1], [1, 2]]),
        "floor": ("JFaceCenter", "PointRange", [[1, 1], [2, 1]]),
    }
    grid = np.meshgrid([0, 1, 2], [0, 1])
    assert cgns_file(tmp_path / "a", "Structured", [[3, 2], [2, 1], [0, 0]], grid, {}, ranges) == expected
    sections = {"cells": (7, [1, 1], [1, 2, 3, 4]), "edges": (3, [2, 4], [1, 2, 2, 3, 4, 1])}
    lists = {"inlet": ("EdgeCenter", "PointList", [[4]]), "floor": ("Vertex", "PointList", [[1], [2]])}
    assert (
        cgns_file(tmp_path / "b", "Unstructured", [[4], [1], [0]], [[0, 2, 2, 0], [0, 0, 1, 1]], sections, lists)
        == expected
    )


def test_a_cut_list_of_patches_is_refused_and_zones_have_labels_of_any_size(tmp_path):
    WRITERS["openfoam"](Box(2, "hexahedron"), tmp_path)
    folder = tmp_path / "constant/polyMesh"
    head = b'FoamFile { format binary; arch "LSB;label=64;scalar=64"; }\n1\n(air { cellLabels List<label> 3('
    (folder / "cellZones").write_bytes(head + np.array([1, 5, 6], "<i8").tobytes() + b"); })")
    assert len(bq.read_mesh(tmp_path).regions["air"]) == 3
    (folder / "boundary").write_text((folder / "boundary").read_text().partition("\nwall")[0])
    with pytest.raises(bq.InputError, match="no end"):
        bq.read_mesh(tmp_path)
