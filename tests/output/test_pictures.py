import numpy as np
import pytest
import pyvista
from PIL import Image

import torchfem_bq as bq
from torchfem_bq.output.pictures import render
from torchfem_bq.output.pictures.charts import history_chart
from torchfem_bq.output.pictures.frame import frame
from torchfem_bq.output.pictures.request import Request, parse_size
from torchfem_bq.output.pictures.section import Section, coloured, liveliest_slice
from torchfem_bq.runs.stability import analyse


@pytest.fixture(scope="module")
def roll():
    """It turns in the planes x = constant."""
    mesh = bq.box([2, 2, 2], size=[1, 2, 3])
    velocity = [0.01, "1.5 - z", "y - 1"]
    flow = bq.Flow(mesh, bq.Fluid(1, 1), dict.fromkeys(mesh.boundaries, bq.Wall(velocity=velocity)))
    grid = bq.to_pyvista(flow.state(velocity=velocity, temperature="x + 10*y + 100*z"))
    coloured(grid, None)
    return grid


@pytest.mark.parametrize(("plane", "x"), [("x", 0.5), ("X = 0.2", 0.2), ("x=1", 1)])
def test_a_slice_has_the_values_and_the_motion_on_its_plane(plane, x, roll):
    section = Section.of(roll, plane)
    y, z, _ = section.surface.points.T
    assert (section.axes, section.place) == ("yz", f"x = {x}") and liveliest_slice(roll) == "x"
    assert section.surface["temperature"] == pytest.approx(x + 10 * y + 100 * z, abs=1e-4)
    assert section.surface["velocity"][:, 0] == pytest.approx(1.5 - z, abs=1e-5)
    assert length(section.outlines) == pytest.approx(10)


def test_bad_slices_fields_and_sizes_are_refused(roll):
    for plane, cause in (("q=1", "such as"), ("x=two", "such as"), ("x=2", "spans x = 0 to 1"), ("x=nan", "outside")):
        with pytest.raises(bq.InputError, match=cause):
            Section.of(roll, plane)
    with pytest.raises(bq.InputError, match="no slices"):
        Section.of(pyvista.Plane(), "x")
    with pytest.raises(bq.InputError, match="--size"):
        parse_size("99999x5")


def test_the_history_marks_the_mean_and_is_not_scaled_by_the_start():
    times = np.geomspace(1e-6, 10, 200)
    history = {"time": times, "heat_flow_$hot": 3 + times**-0.5, "rms_velocity": np.minimum(times, 2)}
    heat, speed = history_chart(history, 5).axes
    assert heat.get_ylim()[1] < 6 and speed.get_ylim()[0] <= 0
    mean = speed.lines[-1]
    assert list(mean.get_ydata()) == pytest.approx([2, 2]) and mean.get_xdata()[0] == times[times >= 5][0]


def test_stability_modes_are_drawn_at_the_size_asked_for(tmp_path):
    analyse("onset", {"n": 2}, None, 1, tmp_path)
    render.render_modes(tmp_path, Request(size=(801, 333)))
    picture = np.asarray(Image.open(tmp_path / "mode_1.png"), int)
    redness = picture[..., 0] - picture[..., 2]
    assert picture.shape == (333, 801, 3) and (redness > 50).mean() > 0.02 and (tmp_path / "state.png").exists()


def length(segments):
    return np.linalg.norm(np.diff(segments, axis=1), axis=2).sum()


def at_rest(mesh, temperature, degree=2, **options):
    flow = bq.Flow(mesh, bq.Fluid(1, 1), method=bq.TaylorHood(degree=degree), **options)
    grid = bq.to_pyvista(flow.state(temperature=temperature))
    coloured(grid, None)
    return grid


@pytest.mark.parametrize("plane", ["z=0.3", "z=0.5", "z=0.25", "z=0"])
def test_a_slice_through_nodes_and_along_faces_outlines_a_solid_and_nothing_else(plane):
    mesh = bq.box([4, 2, 2], cell_type="tetrahedron").with_region("fin", "(x > 0.25)*(x < 0.5)*(y < 0.5)")
    grid = at_rest(mesh, "x", regions={"fin": bq.Region(solid=True, diffusivity=1)})
    section = Section.of(grid, plane)
    surface = section.surface
    assert surface.is_all_triangles and surface.area == pytest.approx(1)
    assert surface.compute_cell_sizes()["Area"] @ surface["solid"] == pytest.approx(0.125)
    assert length(section.outlines) == pytest.approx(4 + 1.5)


@pytest.mark.parametrize("cell_type", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("degree", [2, 3])
def test_a_slice_follows_curved_cells_and_their_fields_between_the_nodes(cell_type, degree):
    """One cube, bent into a parabola. Straight lines between nodes of degree 2 would miss by 1/16."""
    mesh = bq.box([1, 1, 1], cell_type=cell_type).mapped(["x", "y + x*(1 - x)", "z"])
    surface = Section.of(at_rest(mesh, "x^2 + z", degree), "z=0.3").surface
    x, y, _ = surface.points.T
    assert surface["temperature"] == pytest.approx(x**2 + 0.3, abs=0.008)
    assert np.abs(y - x * (1 - x) - 0.5).max() == pytest.approx(0.5, abs=0.008) and surface.area == pytest.approx(1)
    assert np.unique(x.round(6)).size > 2 * degree + 1


@pytest.mark.parametrize(("name", "level"), [("temperature", 0), ("temperature", 0.5), ("speed", 1)])
def test_streamlines_stand_out_from_any_colour(name, level):
    surface = pyvista.Plane(i_resolution=1, j_resolution=1).triangulate()
    surface["velocity"] = np.tile([1.0, 0.3, 0], (4, 1))
    surface["speed"] = surface["temperature"] = np.full(4, 1.0)
    limits = dict.fromkeys(["speed", "temperature"], (1 - level, 2 - level))
    picture = frame(None, Section(surface), name, "", (1800,), limits).convert("L")
    middle = np.asarray(picture, int)[picture.height // 3 : picture.height // 2, 300:600]
    assert np.abs(middle - np.median(middle)).max() > 100
