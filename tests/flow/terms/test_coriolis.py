"""Flows in a rotating frame."""

import math

import numpy as np
import pytest
import torch

import torchfem_bq as bq


@pytest.mark.parametrize(
    ("method", "accuracy"), [(bq.TaylorHood(), 2e-3), (bq.Mini(), 0.03), (bq.Hdiv(), 2e-3), (bq.DG(), 2e-3)]
)
def test_a_sheared_layer_has_ekman_s_spiral(method, accuracy):
    """W = u + i v obeys W'' = 2 i rotation W / viscosity."""
    mesh = bq.box([1, 1, 10], size=[0.2, 0.2, 1], periodic=["x", "y"], cell_type="tetrahedron")
    flow = bq.Flow(mesh, bq.Fluid(0.5, rotation=[0, 0, 2]), {"top": bq.Wall(velocity=[1, 0, 0])}, method)
    state = bq.solve_steady(flow)
    k = np.sqrt(8j)
    exact = np.sinh(0.6 * k) / np.sinh(k)
    assert state.velocity([0.1, 0.05, 0.6]).tolist() == pytest.approx([exact.real, exact.imag, 0], abs=accuracy)
    stress = 0.04 * 0.5 * k / np.sinh(k)
    assert bq.force(state, "bottom")[:2].tolist() == pytest.approx([stress.real, stress.imag], abs=0.04 * accuracy)


@pytest.mark.parametrize("scheme", ["auto", "pressure-correction", pytest.param("coupled", marks=pytest.mark.slow)])
def test_a_uniform_flow_turns_clockwise_at_twice_the_rotation_and_has_its_gradient(scheme):
    rotation = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    flow = bq.Flow(bq.box(2, periodic=["x", "y"]), bq.Fluid(1e-6, rotation=rotation))
    velocity = bq.Simulation(flow, flow.state(velocity=[1, 0]), scheme=scheme).run(0.4).velocity([0.3, 0.3])
    assert velocity.tolist() == pytest.approx([math.cos(2.4), -math.sin(2.4)], abs=3e-3)
    assert float(torch.autograd.grad(velocity[0], rotation)[0]) == pytest.approx(-0.8 * math.sin(2.4), rel=0.01)


def test_a_force_between_slip_plates_drives_a_geostrophic_flow():
    walls = dict.fromkeys(["bottom", "top"], bq.Wall(velocity="slip"))
    mesh = bq.box([1, 1, 2], periodic=["x", "y"])
    state = bq.solve_steady(bq.Flow(mesh, bq.Fluid(1, force=[1, 0, 0], rotation=[0, 0, 2]), walls))
    assert state.velocity([0.5, 0.5, 0.3]).tolist() == pytest.approx([0, -0.25, 0], abs=1e-9)


@pytest.mark.parametrize("in_time", [False, True])
def test_a_channel_leaves_through_an_outflow_as_it_does_without_rotation(in_time):
    """In a plane flow, the pressure takes up all of a uniform rotation's force."""
    profile = ["6*y*(1 - y)", 0]
    walls = {"left": bq.Wall(velocity=profile), "right": bq.Outflow()}
    flow = bq.Flow(bq.box(3), bq.Fluid(0.1, rotation=2), walls, bq.TaylorHood(degree=4))
    start = flow.state(velocity=profile)
    state = bq.Simulation(flow, start, step=0.02, kernels="torch").run(0.2) if in_time else bq.solve_steady(flow)
    assert bq.errors(state, velocity=profile)["velocity_l2"] < 1e-5
    assert float(state.pressure([0.5, 0]) - state.pressure([0.5, 1])) == pytest.approx(4, rel=1e-4)


def test_long_steps_of_the_pressure_correction_get_a_notice_whose_advice_helps():
    walls = {"left": bq.Wall(temperature=1), "right": bq.Wall(temperature=0)}
    flow = bq.Flow(bq.box(4), bq.Fluid(0.05, 0.05, buoyancy="up", rotation=5), walls, bq.TaylorHood(grad_div=0))
    with pytest.warns(bq.Notice, match="turns the velocity by 10 radians"):
        bq.Simulation(flow, step=1, scheme="pressure-correction").run(3)
    expected = float(bq.rms_velocity(bq.solve_steady(flow)))
    assert float(bq.rms_velocity(bq.Simulation(flow, step=1).run(20))) == pytest.approx(expected, rel=1e-3)


def test_a_plane_layer_that_is_free_to_drift_keeps_its_momentum():
    walls = dict.fromkeys(["bottom", "top"], bq.Wall(velocity="slip"))
    flow = bq.Flow(bq.box([2, 6], periodic=["x"]), bq.Fluid(1, force=["cos(pi*y)", 0], rotation=3), walls)
    state = bq.solve_steady(flow, flow.state(velocity=[0.5, 0]))
    assert float(state.velocity([0.3, 0.5])[0]) == pytest.approx(0.5, abs=1e-6)


@pytest.mark.slow
def test_the_onset_in_a_rotating_layer_is_that_of_chandrasekhar():
    """At the Taylor number (2 rotation / viscosity)^2 = 1000."""

    def layer(rayleigh):
        mesh = bq.box([3, 1, 4], size=[2 * math.pi / 3.4847, 0.2, 1], periodic=["x", "y"])
        fluid = bq.Fluid(1, 1, buoyancy=[0, 0, rayleigh], rotation=[0, 0, math.sqrt(1000) / 2])
        walls = {"bottom": bq.Wall(temperature=1), "top": bq.Wall(temperature=0)}
        return bq.Flow(mesh, fluid, walls, bq.TaylorHood(degree=4))

    critical = bq.critical_value(layer, 2200, count=1).critical
    assert critical == pytest.approx(2151.341, rel=5e-4)


@pytest.mark.parametrize(("cells", "rotation", "cause"), [([1, 1], [0, 0, 1], "one value"), ([1, 1, 1], 1, "3 comp")])
def test_a_rotation_of_the_wrong_shape_is_refused(cells, rotation, cause):
    with pytest.raises(bq.InputError, match=f"fluid.rotation: .*{cause}"):
        bq.Flow(bq.box(cells), bq.Fluid(1, rotation=rotation))
