"""Reading fields at the same points again."""

import gc
import weakref

import numpy as np
import pytest
import torch
from support import CELL_TYPES, heated_layer, rough_box

import torchfem_bq as bq
from torchfem_bq.diagnostics import sampling


@pytest.fixture
def searches(monkeypatch):
    """The number of points in each search of the mesh."""
    counts = []
    locate = sampling.locate

    def counted(mesh, x):
        counts.append(len(x))
        return locate(mesh, x)

    monkeypatch.setattr(sampling, "locate", counted)
    return counts


def open_flow(mesh, method=None):
    return bq.Flow(mesh, bq.Fluid(1, 1), dict.fromkeys(mesh.boundaries, bq.Outflow()), method)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_later_states_are_read_without_a_search(cell_type, searches):
    flow = open_flow(rough_box(2, cell_type))
    inside = torch.rand(5, flow.mesh.dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    points = torch.cat([inside, flow.mesh.points[:5]]).view(2, 5, -1)
    x, y = points[..., 0], points[..., 1]
    for factor in (1, 2, 3):
        state = flow.state(temperature=f"{factor}*x*y", velocity=[f"{factor}*y^2", "x", 0][: flow.mesh.dim])
        assert torch.allclose(state.temperature(points), factor * x * y, atol=1e-12)
        assert torch.allclose(state.velocity(points.tolist())[..., :2], torch.stack([factor * y**2, x], -1), atol=1e-12)
    assert searches == [10]


def test_a_high_degree_is_read_exactly_on_the_simulated_gpu_too(gpu):
    for device in ("cpu", "gpu"):
        state = open_flow(bq.box([2, 1, 1]).to(device), bq.TaylorHood(degree=5)).state(temperature="x^5*y - z^4")
        points = torch.tensor([[0.5, 0.2, 0.1], [0.3, 0.7, 1.0], [0.9, 0.4, 0.6]], dtype=torch.float64)
        x, y, z = points.T
        for given in (points.tolist(), points.to(device)):
            assert state.temperature(given).tolist() == pytest.approx((x**5 * y - z**4).tolist())


def test_the_sensors_of_a_run_are_located_once(searches):
    simulation = bq.Simulation(*heated_layer(), step=0.05, kernels="torch")
    readings = []
    simulation.every(0.1, lambda state: readings.append(float(state.temperature([0.4, 0.3]))))
    simulation.run(end=0.4)
    assert len(set(readings)) == 4 and searches == [1]


@pytest.mark.parametrize("edited", [lambda points: points, torch.Tensor.numpy], ids=["torch", "numpy"])
def test_points_that_are_edited_in_place_are_located_anew(edited):
    temperature = open_flow(bq.box(3)).state(temperature="x + 10*y").temperature
    points = torch.tensor([[0.1, 0.2], [0.3, 0.4]], dtype=torch.float64)
    assert temperature(points).tolist() == pytest.approx([2.1, 4.3])
    edited(points)[1, 1] = 0.9
    assert temperature(points).tolist() == pytest.approx([2.1, 9.3])
    edited(points)[1, 1] = 1.5
    with pytest.raises(bq.InputError, match="outside the mesh"):
        temperature(points)


def test_a_reading_has_a_gradient_after_one_in_inference_mode():
    flow = open_flow(bq.box(3))
    with torch.inference_mode():
        flow.state(temperature="x").temperature([0.3, 0.7])
    slope = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    flow.state(temperature=lambda x: slope**2 * x).temperature([0.3, 0.7]).backward()
    assert float(slope.grad) == pytest.approx(1.2)


def test_a_scalar_is_nan_in_a_solid_and_that_spoils_no_gradient():
    mesh = bq.box(2).with_region("block", "x > 0.5")
    regions = {"block": bq.Region(solid=True, diffusivity=1)}
    flow = bq.Flow(mesh, bq.Fluid(1, 1), regions=regions, scalars={"salt": bq.Scalar(1)})
    level = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    state = flow.state(temperature=5, scalars={"salt": level})
    points = [[0.2, 0.3], [0.5, 0.3], [0.8, 0.3]]
    assert state.temperature(points).tolist() == pytest.approx([5, 5, 5])
    salt = state.scalars["salt"](points)
    assert salt.tolist() == pytest.approx([2, 2, np.nan], nan_ok=True)
    salt.square().nansum().backward()
    assert float(level.grad) == pytest.approx(8)


def test_a_discontinuous_field_reads_the_mean_of_the_cells_that_meet():
    flow = bq.Flow(bq.box(1, cell_type="triangle"), bq.Fluid(1, 1), method=bq.DG(degree=1))
    temperature = flow.state().temperature
    temperature.values.copy_(torch.tensor([1.0, 1, 1, 4, 4, 4]))
    values = temperature([[0.5, 0.5], *flow.mesh.points[flow.mesh.cells].mean(1).tolist()])
    assert values.tolist() == pytest.approx([2.5, 1, 4])


def test_only_the_latest_points_are_kept(monkeypatch, searches):
    monkeypatch.setattr(sampling, "_MOST_WEIGHTS", 3 * sampling._LEAST_WEIGHTS)
    temperature = open_flow(bq.box(2)).state(temperature="x").temperature
    for x in np.linspace(0.1, 0.9, 8):
        assert float(temperature([x, 0.5])) == pytest.approx(x)
        temperature([[0, 0], [1, 1]])
    temperature([0.1, 0.5])
    assert searches == [1, 2] + [1] * 8


def test_located_points_do_not_keep_their_mesh_alive():
    flow = open_flow(bq.box(2))
    flow.state().temperature([0.3, 0.3])
    mesh = weakref.ref(flow.mesh._triangulation)
    del flow
    gc.collect()
    assert mesh() is None
