import meshio
import numpy as np
import pytest
import pyvista
from support import CELL_TYPES, heated_layer, simulate

import torchfem_bq as bq
from torchfem_bq.output.grid import Grid


@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_vtk_interpolates_the_file_as_the_solver_does(cell_type, degree, tmp_path):
    mesh = bq.box(2, cell_type=cell_type)
    mesh = mesh.mapped(["x + 0.1*y^2", "y", "z"][: mesh.dim])
    flow = bq.Flow(mesh, bq.Fluid(1, 1), dict.fromkeys(mesh.boundaries, bq.Outflow()), bq.TaylorHood(degree=degree))
    last = "xyz"[mesh.dim - 1]
    state = flow.state(
        velocity=["y", "x*y", "1"][: mesh.dim], pressure="y", temperature=f"sin(4*x + 3*y)*cos(5*{last})"
    )
    Grid(flow._model).write(state._solution.gathered(), tmp_path / "state.vtu")
    for grid in (pyvista.read(tmp_path / "state.vtu"), bq.to_pyvista(state)):
        cell, weights, place = grid.GetCell(1), np.zeros(grid.GetCell(1).GetNumberOfPoints()), np.zeros(3)
        cell.InterpolateFunctions([0.13, 0.29, 0.41], weights)
        nodes = [cell.GetPointId(i) for i in range(len(weights))]
        place = (weights @ grid.points[nodes])[: mesh.dim]
        assert weights @ grid["temperature"][nodes] == pytest.approx(float(state.temperature(place.tolist())), abs=1e-9)
        assert np.allclose(grid["pressure"], grid.points[:, 1]) and grid["velocity"].shape == (grid.n_points, 3)
    assert set(meshio.read(tmp_path / "state.vtu").point_data) == {"velocity", "vorticity", "pressure", "temperature"}


def test_plot_returns_a_plotter_with_the_field_and_its_streamlines():
    plotter = bq.plot(simulate(*heated_layer(), step=0.5, end=1), off_screen=True)
    assert isinstance(plotter, pyvista.Plotter)
    assert plotter.meshes[0].active_scalars_name == "temperature" and plotter.meshes[-1].n_lines > 100


@pytest.mark.parametrize("size", [[1, 1, 10], [10, 1, 1], [5, 5, 1]])
def test_a_long_box_fills_the_window_above_the_colour_bar(size):
    flow = bq.Flow(bq.box([2, 2, 2], size=size), bq.Fluid(1, 1))
    plotter = bq.plot(flow.state(temperature="x"), off_screen=True, window_size=[400, 400])
    seen = []
    for corner in flow.mesh.points.tolist():
        plotter.renderer.SetWorldPoint(*corner, 1)
        plotter.renderer.WorldToView()
        seen.append(plotter.renderer.GetViewPoint())
    x, y, _ = np.transpose(seen)
    assert abs(x).max() < 1 and -0.8 < y.min() < y.max() < 1 and max(np.ptp(x), np.ptp(y)) > 1.5
