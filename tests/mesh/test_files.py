"""One small file for each kind of fault that mesh files have."""

from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import pyvista
from support import CELL_TYPES

import torchfem_bq as bq
from torchfem_bq.fem.quadrature import cell_quadrature, facet_quadrature, invert, mapping

DATA = Path(__file__).parents[1] / "data"
USUAL = {"inlet": 2, "wall": 4}
pytestmark = pytest.mark.filterwarnings("ignore::torchfem_bq.Notice")


def facts(mesh):
    assert (invert(mapping(mesh._triangulation, None, mesh._triangulation.reference.vertices)[1])[1] > 0).all()
    volume = round(float(cell_quadrature(mesh._triangulation, 6).weights.sum()), 9)
    return volume, {name: len(facets) for name, facets in mesh.boundaries.items()}


@pytest.mark.parametrize(
    ("name", "groups"),
    [
        *((name, USUAL) for name in ("ok", "cw", "saveall4.1", "param4.1", "part2.2")),
        ("overlap2.2", USUAL | {"all": 8, "4": 2}),
        ("overlap4.1", USUAL | {"all": 8, "4": 2}),
        ("negative4.1", {"wall": 4}),
        ("samename4.1", {"a": 2}),
        ("sametag4.1", {"inlet": 2}),
        ("latin14.1", {"entrée": 2}),
        *((name, {"entrée 入口": 2}) for name in ("utf84.1", "bom2.2", "bom4.1", "crlf4.1")),
    ],
)
def test_gmsh_files_keep_every_group(name, groups):
    assert facts(bq.read_mesh(DATA / f"{name}.msh", scale=2)) == (4, groups)


def test_utf_16_unused_points_and_plane_abaqus_elements(tmp_path):
    (tmp_path / "wide.txt").write_text((DATA / "ok.msh").read_text(), "utf-16")
    assert facts(bq.read_mesh(tmp_path / "wide.txt")) == (1, USUAL)
    orphan = bq.read_mesh(DATA / "orphan.msh")
    assert len(orphan.cells.unique()) == len(orphan.points)
    volume, groups = facts(bq.read_mesh(DATA / "g2.inp"))
    assert volume == 1 and groups.items() >= USUAL.items()


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_binary_files_with_numbers_and_periodic_sides(version):
    path = DATA / f"periodic-binary{version}.msh"
    mesh = bq.read_mesh(path, periodic=False)
    assert facts(mesh) == (2, {"walls": 8, "7": 2}) and mesh.order == 2
    # Gmsh leaves the $Periodic section out of this file in format 2.2.
    for joined in [mesh.with_periodic("x")] + ([bq.read_mesh(path, periodic=True)] if version == "4.1" else []):
        state = bq.solve_steady(bq.Flow(joined, bq.Fluid(1, force=[2, 0]), {1: bq.Wall()}))
        assert bq.errors(state, velocity=["y*(1 - y)", 0])["velocity_h1"] < 1e-8
    with pytest.raises(bq.InputError, match="do not match"):
        mesh.with_periodic("walls", "7")
    with pytest.raises(bq.InputError, match="periodic must be True or False"):
        bq.read_mesh(path, periodic=["x"])


def test_names_that_lost_their_facets_are_explained():
    with pytest.warns(bq.Notice, match="SaveAll"):
        mesh = bq.read_mesh(DATA / "saveall2.2.msh", periodic=False)
    with pytest.raises(bq.InputError, match=r"no facets.*SaveAll"):
        bq.Flow(mesh, bq.Fluid(1), {"walls": bq.Wall()})


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (DATA / "nosurf4.1.msh", "Physical Surface"),
        (DATA / "empty.msh", "is empty"),
        (DATA / "trunc.msh", "cut off"),
        (DATA / "junk.msh", "not one of the mesh formats"),
        ("MFEM mesh v1.0\n", "MFEM"),
        ("*Heading\n*Instance, name=a\n*Instance, name=b\n", "instances"),
        ("<VTKFile>\nrubbish", "damaged"),
        ("*Node\n1,0,0\n2,1,0\n3,0,1\n4,.2,.2\n*Element,type=CPE3\n1,1,2,3\n2,2,3,4\n", "tangled"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(content, cause, tmp_path):
    (tmp_path / "mesh").write_bytes(content.read_bytes() if isinstance(content, Path) else content.encode())
    with pytest.raises(bq.InputError, match=cause):
        bq.read_mesh(tmp_path / "mesh")


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_curved_meshes_survive_meshio_pyvista_and_their_files(cell_type, tmp_path):
    box = bq.box(2, cell_type=cell_type)
    mesh = box.mapped(["x*(1 + y^2)", "y", "z"][: box.dim])
    mesh.to_meshio().write(tmp_path / "mesh.vtu")
    meshio.Mesh(mesh.to_meshio().points, mesh.to_meshio().cells[:1]).write(tmp_path / "mesh.msh", "gmsh", binary=False)
    converted = bq.Mesh.from_meshio(mesh.to_meshio()), bq.Mesh.from_pyvista(mesh.to_pyvista())
    for copy in (*converted, bq.read_mesh(tmp_path / "mesh.vtu")):
        assert facts(copy) == facts(mesh)
    assert facts(bq.read_mesh(tmp_path / "mesh.msh"))[0] == facts(mesh)[0]


def test_serendipity_cells_and_voxels():
    curved = bq.box(1, cell_type="hexahedron").mapped(["x*(1 + y^2)", "y", "z"]).to_meshio()
    serendipity = meshio.Mesh(curved.points, [("hexahedron20", curved.cells[0].data[:, :20])])
    assert facts(bq.Mesh.from_meshio(serendipity))[0] == pytest.approx(4 / 3)
    assert facts(bq.Mesh.from_pyvista(pyvista.ImageData(dimensions=(3, 4, 2))))[0] == 6


@pytest.mark.parametrize("suffix", ["mesh", "vtk", "xdmf"])
def test_mixed_cells_are_split_to_match_and_keep_their_tags(suffix, tmp_path):
    cube = [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
    points = np.array([*cube, [0.5, 0.5, 2], [2, 0, 0], [2, 0, 1]], float)
    cells = [("hexahedron", [range(8)]), ("wedge", [[1, 9, 2, 5, 10, 6]]), ("quad", [[0, 1, 2, 3]])]
    meshio.Mesh(points, cells, cell_data={"tag": [[0], [0], [5]]}).write(tmp_path / f"mixed.{suffix}")
    with pytest.warns(bq.Notice, match="split into tetrahedron"):
        mesh = bq.read_mesh(tmp_path / f"mixed.{suffix}")
    assert facts(mesh) == (1.5, {"5": 2})
    assert float(facet_quadrature(mesh._triangulation, mesh._triangulation.outer, 1).weights.sum()) == pytest.approx(
        7 + 2**0.5
    )
    assert facts(bq.Mesh.from_meshio(meshio.Mesh(points, [*cells, ("pyramid", [[4, 5, 6, 7, 8]])])))[
        0
    ] == pytest.approx(11 / 6)


def test_xdmf_tag_grids_and_abaqus_surfaces(tmp_path):
    with h5py.File(tmp_path / "m.h5", "w") as store:
        store["x"] = [[0.0, 0], [1, 0], [0, 1]]
    (tmp_path / "m.xdmf").write_text("""<Xdmf Version="3.0"><Domain>
        <Grid><Topology TopologyType="Triangle"><DataItem Dimensions="1 3">0 1 2</DataItem></Topology>
        <Geometry><DataItem Dimensions="3 2" Format="HDF">m.h5:/x</DataItem></Geometry></Grid>
        <Grid><Topology TopologyType="PolyLine"><DataItem Dimensions="2 2">0 1 1 2</DataItem></Topology>
        <Attribute Center="Cell"><DataItem Dimensions="2 1">4 0</DataItem></Attribute></Grid></Domain></Xdmf>""")
    assert facts(bq.read_mesh(tmp_path / "m.xdmf")) == (0.5, {"4": 1})
    (tmp_path / "m.inp").write_text(
        "*Node\n5,0,0\n6,2,0\n7,2,1\n8,0,1\n*Element, type=CPE4R\n9,5,6,7,8\n*Elset, elset=_e, generate\n9,9,1\n"
        "*Nset, nset=Floor\n5,6\n*Surface, type=ELEMENT, name=Outlet\n_e, S2\n"
    )
    mesh = bq.read_mesh(tmp_path / "m.inp")
    assert facts(mesh) == (2, {"Floor": 1, "Outlet": 1})
    assert (mesh.points[mesh._triangulation.facet_vertices(mesh.boundaries["Outlet"]), 0] == 2).all()


def test_a_group_inside_the_domain_is_no_wall_until_it_gets_a_condition():
    points = [[x, y] for y in (0, 1) for x in (0, 1, 2)]
    cells = [("quad", [[0, 1, 4, 3], [1, 2, 5, 4]]), ("line", [[1, 4], [0, 3], [2, 5]])]
    sets = {"plate": [[], [0]], "ends": [[], [1, 2]]}
    mesh = bq.Mesh.from_meshio(meshio.Mesh(points, cells, cell_sets=sets)).refined()
    cold = {"ends": bq.Wall(temperature=0)}
    free = bq.solve_steady(bq.Flow(mesh, bq.Fluid(1, 1, heat_source=2), cold))
    held = bq.solve_steady(bq.Flow(mesh, bq.Fluid(1, 1), cold | {"plate": bq.Wall(temperature=3)}))
    assert float(free.temperature([1, 0.3])) == pytest.approx(1)
    assert float(held.temperature([1.5, 0.3])) == pytest.approx(1.5) and float(
        bq.heat_flow(held, "plate")
    ) == pytest.approx(6)
