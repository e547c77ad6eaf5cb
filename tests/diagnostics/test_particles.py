"""Particles in given velocities, also in ones that no flow could have."""

import math
from dataclasses import replace

import pytest
import torch
from support import notices, rough_box

import torchfem_bq as bq
from torchfem_bq.diagnostics import particles
from torchfem_bq.diagnostics.particles import Advection
from torchfem_bq.fem.function import Function
from torchfem_bq.flow.solution import Solution


@pytest.fixture(autouse=True)
def _with_their_divergence(monkeypatch):
    monkeypatch.setattr(particles, "HIGHEST_DENSE_DEGREE", 0)


def given(flow, velocity):
    """A state whose velocity is a function of the coordinates at all nodes, whatever the walls say."""
    space = flow._model.momentum.space
    values = torch.stack([each + 0 * space.points[0] for each in velocity(*space.points)])
    return Solution(flow._model, 0.0, {"velocity": Function(space, space.from_nodes(values))})


def carried(state, points, time):
    advection = Advection(state.model)
    start = advection.released(torch.as_tensor(points, dtype=torch.float64), state)
    end = advection.carried(start, replace(state, time=time))
    assert end.exit_times.isinf().all()
    return advection.points(end)


def scattered(count, dim):
    return torch.rand(count, dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    ("cell_type", "method"),
    [
        ("triangle", bq.TaylorHood(degree=4, enriched=True)),
        ("triangle", bq.Hdiv(degree=3)),
        ("quadrilateral", bq.TaylorHood(enriched=True)),
        ("quadrilateral", bq.TaylorHood(degree=10)),
        ("tetrahedron", bq.Mini()),
        ("tetrahedron", bq.TaylorHood(degree=3)),
        ("hexahedron", bq.TaylorHood(degree=5)),
    ],
)
def test_they_set_out_with_the_velocity_that_the_field_has_there(cell_type, method):
    dim = 3 if cell_type.endswith("hedron") else 2
    model = bq.Flow(rough_box([2] * dim, cell_type), bq.Fluid(1), method=method)._model
    velocity = Function(model.momentum.space, scattered(dim, model.momentum.space.size))
    points = scattered(30, dim)
    moved = carried(Solution(model, 0.0, {"velocity": velocity}), points, 1e-8)
    assert ((moved - points) / 1e-8 - velocity(points)).abs().max() < 1e-4


@pytest.mark.parametrize("cell_type", ["tetrahedron", "hexahedron"])
def test_from_every_vertex_they_slide_along_walls_and_edges(cell_type):
    mesh = rough_box([3, 3, 3], cell_type)
    for direction in ([1, 0, 0], [1, 1, 1], [-0.9, 0.3, 0.6]):
        state = given(bq.Flow(mesh, bq.Fluid(1)), lambda *x, direction=direction: direction)
        exact = (mesh.points + 0.6 * mesh.points.new_tensor(direction)).clamp(0, 1)
        assert (carried(state, mesh.points, 0.6) - exact).abs().max() < 1e-9


def test_a_solid_and_a_plate_hold_them_back():
    mesh = bq.box(4).with_region("block", "x > 0.75 and y < 0.5")
    mesh = mesh.with_boundary("plate", "abs(x - 0.5) < 1e-6 and y > 0.75", inside=True)
    mesh = mesh.with_boundary("fan", "abs(x - 0.5) < 1e-6 and 0.5 < y < 0.75", inside=True)
    boundaries = {"plate": bq.Wall(), "fan": bq.Wall(velocity=[1, 0])}
    flow = bq.Flow(mesh, bq.Fluid(1, 1), boundaries, regions={"block": bq.Region(solid=True, diffusivity=1)})
    moved = carried(given(flow, lambda x, y: [1, 0]), [[0.1, 0.3], [0.75, 0.1], [0.1, 0.9], [0.1, 0.6]], 0.8)
    assert moved[:, 0].tolist() == pytest.approx([0.75, 0.75, 0.5, 0.9])


def test_a_wall_whose_velocity_is_a_rounding_error_holds_them_back():
    flow = bq.Flow(bq.box(2), bq.Fluid(1), {"right": bq.Wall(velocity=["sin(pi*x)", 0])})
    assert carried(given(flow, lambda x, y: [1, 0]), [[0.9, 0.3]], 1)[0].tolist() == pytest.approx([1, 0.3])


def ring(cell_type, order):
    """Between the radii 1 and 2."""
    mesh = bq.box([2, 12], origin=[1, 0], size=[1, 2 * math.pi], cell_type=cell_type, periodic=["y"])
    return bq.Flow(mesh.mapped(["x*cos(y)", "x*sin(y)"], order), bq.Fluid(1), method=bq.TaylorHood(degree=order))


@pytest.mark.parametrize("cell_type", [pytest.param("triangle", marks=pytest.mark.slow), "quadrilateral"])
def test_curved_walls_hold_them_back_and_do_not_push_them_off(cell_type):
    flow = ring(cell_type, 4)
    start = [[1.0001, 0], [0, 1.5], [-1.9999, 0]]
    for outward, radius in ((1, 2), (-1, 1)):
        spiral = given(flow, lambda x, y, outward=outward: [outward * x - y, outward * y + x])
        assert carried(spiral, start, 1).norm(dim=1).tolist() == pytest.approx([radius] * 3, abs=1e-4)
    circling = carried(given(flow, lambda x, y: [-y, x]), start, 2 * math.pi)
    assert circling.norm(dim=1).tolist() == pytest.approx([1.0001, 1.5, 1.9999], abs=2e-5)


def test_a_sub_step_does_not_leap_over_thin_cells():
    """The velocity is 1 but for a dip to 0.1, which is 0.02 wide and takes 0.02 ln(10) / 0.9 to pass."""
    mesh = bq.box([4, 1], size=[4, 1]).mapped(["where(x < 3.5, min(x, 0.99 + x/100), 3)", "y"], 1)
    state = given(bq.Flow(mesh, bq.Fluid(1)), lambda x, y: [(0.1 + 90 * (x - 1.01).abs()).clamp(max=1), 0])
    start = scattered(20, 2)
    delay = 0.02 * math.log(10) / 0.9 - 0.02
    assert (carried(state, start, 1.5) - start)[:, 0].tolist() == pytest.approx([1.5 - delay] * 20, abs=2e-3)


def test_many_are_moved_in_batches(monkeypatch):
    monkeypatch.setattr(particles, "_VALUES_AT_ONCE", 100)
    state = given(bq.Flow(bq.box(2, periodic=["x"]), bq.Fluid(1)), lambda x, y: [y, 0])
    x, y = scattered(30, 2).T
    assert torch.allclose(carried(state, torch.stack([x, y], 1), 1)[:, 0], (x + y) % 1)


def test_a_step_that_takes_them_very_far_gives_a_notice(monkeypatch):
    monkeypatch.setattr(particles, "_MANY", 10)
    state = given(bq.Flow(bq.box(2, periodic=["x"]), bq.Fluid(1)), lambda x, y: [1, 0])
    for time, count in ((1, 0), (2, 1)):
        with notices() as texts:
            carried(state, [[0.3, 0.3]], time)
        assert sum("sub-steps" in text for text in texts) == count
