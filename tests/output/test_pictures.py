import numpy as np
import pytest
import pyvista
from PIL import Image

import torchfem_bq as bq
from torchfem_bq.output.pictures import render
from torchfem_bq.output.pictures.charts import history_chart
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
    assert np.linalg.norm(np.diff(section.outlines, axis=1), axis=2).sum() == pytest.approx(10)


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
