"""Tracers in running simulations, against exact paths."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from support import heated_layer, rates, rough_box, shuffled

import torchfem_bq as bq
from torchfem_bq.diagnostics.particles import Advection

STOKES = bq.Fluid(1, inertia=False)


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def driven(mesh, velocity, method=None, **options):
    """Stokes flow with a `velocity` on all walls. If that is linear in space, it holds everywhere and at once."""
    flow = bq.Flow(mesh, STOKES, dict.fromkeys(mesh.boundaries, bq.Wall(velocity=velocity)), method)
    return bq.Simulation(flow, kernels="torch", **options)


def stream(velocity, mesh=None, **options):
    flow = bq.Flow(mesh or bq.box(2, periodic=["x", "y"]), bq.Fluid(1))
    return bq.Simulation(flow, flow.state(velocity=velocity), kernels="torch", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mesh", "method"),
    [(bq.box(8), None), (bq.box(16, cell_type="triangle"), None), (bq.box(10), bq.Hdiv())],
    ids=["quadrilaterals", "triangles", "hdiv"],
)
def test_tracers_in_a_steady_roll_keep_their_stream_function_for_ten_turns(mesh, method):
    walls = {"bottom": bq.Wall(temperature=0.5), "top": bq.Wall(temperature=-0.5)}
    flow = bq.Flow(mesh, bq.Fluid.free_fall(1e4, 0.71), walls, method)
    simulation = bq.Simulation(flow, flow.state(temperature="0.5 - y + 0.3*cos(pi*x)*sin(pi*y)"))
    psi = bq.stream_function(simulation.run(end=200))
    start = double([[0.5, 0.55], [0.6, 0.4], [0.3, 0.5], [0.5, 0.8], [0.15, 0.5]])
    tracers = bq.Tracers(simulation, start)

    # The steps are too long to count turns by. One takes the time that the area within it gains for each unit of psi.
    grid = psi(torch.cartesian_prod(*[torch.linspace(0, 1, 200, dtype=torch.float64)] * 2))
    span = float(grid.max() - grid.min())
    period = max(float(((grid - level).abs() < span / 100).double().mean()) / (span / 50) for level in psi(start))
    simulation.run(end=200 + 11 * period)
    assert simulation.cfl > 50 and (tracers.points - start).norm(dim=1).max() > 0.1
    assert (psi(tracers.points) - psi(start)).abs().max() < 1e-3 * span


def test_they_stay_at_rest_on_a_wall():
    simulation = bq.Simulation(*heated_layer(), step=1, kernels="torch")
    start = double([[0.3, 0], [0.7, 1], [0, 0.4]])
    tracers = bq.Tracers(simulation, start)
    simulation.run(end=3)
    assert (tracers.points - start).abs().max() < 1e-12


@pytest.mark.parametrize(
    ("cell_type", "method", "dtype"),
    [
        ("quadrilateral", None, torch.float64),
        ("quadrilateral", None, torch.float32),
        ("triangle", bq.Mini(), torch.float64),
        ("triangle", bq.Hdiv(), torch.float64),
        ("triangle", bq.DG(), torch.float64),
        ("tetrahedron", None, torch.float64),
        ("hexahedron", None, torch.float64),
    ],
)
def test_a_solid_rotation_is_followed_through_one_long_step(cell_type, method, dtype):
    dim = 3 if cell_type.endswith("hedron") else 2
    mesh = rough_box([3, 3, 2][:dim], cell_type).to("cpu", dtype)
    simulation = driven(mesh, ["0.5 - y", "x - 0.5", 0][:dim], method, step=5)
    start = double([[0.9, 0.5, 0.5], [0.5, 0.5, 0.3], [0.3, 0.6, 1]])[:, :dim]
    tracers = bq.Tracers(simulation, start)
    simulation.run(end=5)
    turned = (torch.complex(*(start[:, :2] - 0.5).T) * np.exp(5j)) + (0.5 + 0.5j)
    exact = torch.cat([torch.view_as_real(turned), start[:, 2:]], 1)
    assert simulation.steps == 1 and tracers.points.dtype == dtype
    assert (tracers.points - exact).abs().max() < 2e-5


@pytest.mark.parametrize(("cells", "cell_type"), [([4, 1], "quadrilateral"), ([2, 2, 2], "tetrahedron")])
def test_a_stream_carries_them_across_periodic_sides(cells, cell_type):
    dim = len(cells)
    mesh = shuffled(bq.box(cells, cell_type=cell_type, periodic=list("xyz"[:dim])))
    velocity = [1, -0.53, 0.21][:dim]
    simulation = stream(velocity, mesh, step=6.3)
    tracers = bq.Tracers(simulation, mesh.points)
    simulation.run(end=6.3)
    assert (tracers.points - (mesh.points + 6.3 * double(velocity)) % 1).abs().max() < 1e-6


def test_an_oscillating_stream_is_followed_to_second_order_in_time():
    errors = []
    for step in (0.5, 0.25, 0.125):
        simulation = driven(bq.box(2, periodic=["x"]), ["cos(t)", 0], step=step)
        tracers = bq.Tracers(simulation, [[0.01, 0.3]])
        simulation.run(end=2)
        errors.append(abs(float(tracers.points[0, 0]) - 0.01 - math.sin(2)))
    assert rates(errors) == pytest.approx([2, 2], abs=0.02)


@pytest.mark.parametrize("outlet", [bq.Outflow(), bq.Wall(velocity=["4*y*(1 - y)", 0])], ids=["outflow", "suction"])
def test_they_stop_where_and_when_they_leave_a_channel(outlet):
    ends = {"left": bq.Wall(velocity=["4*y*(1 - y)", 0]), "right": outlet}
    simulation = bq.Simulation(bq.Flow(bq.box([5, 3], size=[2, 1]), STOKES, ends), step=1.5, kernels="torch")
    tracers = bq.Tracers(simulation, [[0, 0.5], [1, 0.25], [0, 0.1], [1, 0]])
    simulation.run(end=4.5)
    assert torch.allclose(tracers.points, double([[2, 0.5], [2, 0.25], [1.62, 0.1], [1, 0]]), atol=1e-6)
    assert tracers.exit_times.tolist() == pytest.approx([2, 4 / 3, math.inf, math.inf])


def test_a_given_velocity_takes_them_out_at_a_shallow_angle_beside_a_corner():
    simulation = driven(bq.box(2).with_boundary("all", "x > -1"), [1, 0.01], step=1)
    tracers = bq.Tracers(simulation, [[0.1, 0.998]])
    simulation.run(end=1)
    assert tracers.points[0].tolist() == pytest.approx([0.3, 1]) and float(tracers.exit_times) == pytest.approx(0.2)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_none_leaves_through_the_facets_of_a_turning_drum(order):
    drum = bq.cylinder(2 if order == 1 else 1, radius=1, order=order)
    simulation = driven(drum, ["-y", "x", 0], bq.TaylorHood(degree=max(order, 2)), step=1.5)
    tracers = bq.Tracers(simulation, drum.points)
    simulation.run(end=1.5)
    radii = tracers.points[:, :2].norm(dim=1)
    assert tracers.exit_times.isinf().all() and radii.max() < 1.01
    assert (tracers.points - drum.points).norm(dim=1)[radii > 0.5].min() > 0.5


@pytest.mark.slow
def test_they_change_neither_the_flow_nor_its_steps():
    plain, traced = (bq.Simulation(*heated_layer(), kernels="torch") for _ in range(2))
    tracers = bq.Tracers(traced, [[0.4, 0.4]])
    assert torch.equal(plain.run(2).temperature.values, traced.run(2).temperature.values)
    assert plain.steps == traced.steps and (tracers.points - 0.4).norm() > 0.01


def test_they_do_not_change_the_steps_of_a_steered_run():
    def run(is_traced):
        power = torch.zeros((), dtype=torch.float64)
        simulation = bq.Simulation(bq.Flow(bq.box(2), bq.Fluid(1, 1, heat_source=power)), kernels="torch")
        simulation.every(0.1, lambda state: power.copy_(1 - bq.mean_temperature(state)))
        if is_traced:
            bq.Tracers(simulation, [[0.4, 0.4]])
        return float(bq.mean_temperature(simulation.run(0.3))), simulation.steps

    assert run(True) == run(False)


def test_a_step_of_theirs_that_is_interrupted_is_not_lost(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    simulation = stream([1, 0], step=0.1)
    tracers = bq.Tracers(simulation, [[0.1, 0.3]])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Advection, "carried", interrupt)
        simulation.run(end=1)
    assert simulation.steps == 1 and tracers.points[0].tolist() == pytest.approx([0.2, 0.3])


def test_an_earlier_callback_finds_them_at_its_own_time():
    simulation = stream([1, 0], step=0.1)
    seen = []
    simulation.every(0.2, lambda state: seen.append(float(tracers.points[0, 0])))
    tracers = bq.Tracers(simulation, [[0.1, 0.3]])
    simulation.run(end=0.4)
    assert seen == pytest.approx([0.3, 0.5])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_goes_on_with_its_own_tracers(duplicate):
    simulation = bq.Simulation(*heated_layer(), step=0.5, kernels="torch")
    tracers = bq.Tracers(simulation, [[0.4, 0.4]])
    simulation.run(1)
    halfway = tracers.points
    other, others = duplicate((simulation, tracers))
    other.run(2)
    assert torch.equal(tracers.points, halfway) and not torch.allclose(others.points, halfway)
    simulation.run(2)
    assert torch.equal(tracers.points, others.points)


@pytest.mark.parametrize("time", [0.1, 0.3, 5])
def test_after_a_jump_they_go_on_from_where_they_are(time, tmp_path):
    other = stream([0, 1], step=0.1 if time < 1 else 5)
    other.run(end=time)
    bq.save_checkpoint(other, tmp_path / "other.npz")
    simulation = stream([1, 0], step=0.1)
    simulation, tracers = copy.deepcopy((simulation, bq.Tracers(simulation, [[0.1, 0.1]])))
    simulation.run(end=0.3)
    bq.restore_checkpoint(simulation, tmp_path / "other.npz")
    assert tracers.points[0].tolist() == pytest.approx([0.4, 0.1])
    simulation.run(end=time + 0.2)
    assert tracers.points[0].tolist() == pytest.approx([0.4, 0.3])


def test_a_gradient_through_them_is_refused_and_others_stay_right():
    force = double(0.2).requires_grad_()
    flow = bq.Flow(bq.box(2, periodic=["x", "y"]), bq.Fluid(1, force=[force, 0]))
    simulation = bq.Simulation(flow, step=0.5, kernels="torch")
    tracers = bq.Tracers(simulation, [[0.1, 0.3]])
    speed = simulation.run(end=1).velocity([0.5, 0.5])[0]
    assert tracers.points[0].tolist() == pytest.approx([0.2, 0.3])
    with pytest.raises(bq.InputError, match="tracers cannot be differentiated"):
        torch.autograd.grad(speed + tracers.points.sum(), force)
    assert float(torch.autograd.grad(speed + tracers.points.detach().sum(), force)[0]) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ([0.1, 0.2], r"shape \(count, 2\), not \(2,\)"),
        (np.zeros((4, 3)), r"shape \(count, 2\), not \(4, 3\)"),
        (torch.zeros(0, 2), "shape"),
        ([[0.1, 0.2], [0.3]], "real numbers in the shape"),
        ("centre", "real numbers"),
        (np.full((1, 2), 0.1j), "real numbers"),
        ([[0.1, 0.2], [math.nan, 0.2]], r"\[nan, 0.2\] is not finite"),
        ([[0.1, 0.2], [0.1, 1.01]], r"\[0.1, 1.01\] is outside the mesh"),
        ([[0.1, 0.2], [0.7, 0.2]], r"\[0.7, 0.2\] is in the solid 'block'"),
        (torch.full((1, 2), 0.1, requires_grad=True), "differentiated by their starting points"),
        ([[torch.tensor(0.1, requires_grad=True), 0.1]], "differentiated by their starting points"),
    ],
)
def test_bad_points_are_refused_with_the_cause(points, cause):
    mesh = bq.box(4).with_region("block", "x > 0.5")
    flow = bq.Flow(mesh, bq.Fluid(1, 1), regions={"block": bq.Region(solid=True, diffusivity=1)})
    with pytest.raises(bq.InputError, match=cause):
        bq.Tracers(bq.Simulation(flow, kernels="torch"), points)


@pytest.mark.slow
def test_they_move_on_the_device_of_the_mesh(gpu):
    simulation = stream([1, 0.5], bq.box(2, periodic=["x", "y"]).to("gpu"), step=0.7)
    tracers = bq.Tracers(simulation, [[0.5, 0.25]])
    simulation.run(end=0.7)
    assert tracers.points.device.type == "gpu" and tracers.points[0].tolist() == pytest.approx([0.2, 0.6])
