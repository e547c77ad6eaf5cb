"""Steady states that are unique only up to a rigid motion or a constant temperature."""

import meshio
import numpy as np
import pytest
import torch

import torchfem_bq as bq

RADIAL = [f"{axis}/hypot(x, y)*cos(3*atan2(y, x) + 0.3)" for axis in "xy"]
SLIP = {"inner": bq.Wall(velocity="slip"), "outer": bq.Wall(velocity="slip")}


def ring(around=48):
    angles = np.arange(around) * 2 * np.pi / around
    points = [[r * np.cos(a), r * np.sin(a)] for r in np.linspace(1, 2, 7) for a in angles]
    nodes = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1), (1, 1)]
    corners = [(i, j) for i in range(0, 6, 2) for j in range(0, around, 2)]
    cells = [[(i + a) * around + (j + b) % around for a, b in nodes] for i, j in corners]
    mesh = bq.Mesh.from_meshio(meshio.Mesh(np.array(points), [("quad9", np.array(cells))]))
    return mesh.with_boundary("inner", "hypot(x, y) < 1.1").with_boundary("outer", "hypot(x, y) > 1.8")


def spin(state):
    """The rate of the rigid rotation that has the flow's angular momentum about the last axis."""
    rule = state.flow._model.quadrature
    (x, y), (u, v) = rule.x[:2], state._solution.evaluated.u.value[:2]
    return float(rule.integrate(x * v - y * u) / rule.integrate(x**2 + y**2))


def exact_speed():
    """The rms speed for the stream function f(r) sin(3 a), with f = f'' - f'/r = 0 on both circles."""
    powers = np.array([3, -3, 5, -1])
    # The curl of the force is 3 sin(3 a) / r, which the biharmonic operator makes of a multiple of r^3 log r.
    factor = 3 / (6 * (1 - 9))
    rows = [[r**powers, powers * (powers - 2) * r ** (powers - 2.0)] for r in (1.0, 2.0)]
    given = [[r**3 * np.log(r), 3 * r * np.log(r) + 4 * r] for r in (1.0, 2.0)]
    weights = np.linalg.solve(np.reshape(rows, (4, 4)), -factor * np.ravel(given))
    r = np.linspace(1, 2, 2001)[:, None]
    f = (r**powers) @ weights + factor * (r**3 * np.log(r))[:, 0]
    slope = (powers * r ** (powers - 1.0)) @ weights + factor * (3 * r**2 * np.log(r) + r**2)[:, 0]
    return np.sqrt(np.trapezoid((slope**2 + (3 * f / r[:, 0]) ** 2) / 2 * r[:, 0], r[:, 0]) / 1.5)


@pytest.mark.parametrize("stress", ["gradient", "symmetric"])
@pytest.mark.parametrize("inertia", [False, True])
def test_a_ring_with_slip_walls_does_not_turn(stress, inertia):
    state = bq.solve_steady(bq.Flow(ring(), bq.Fluid(1, force=RADIAL, stress=stress, inertia=inertia), SLIP))
    assert float(bq.rms_velocity(state)) == pytest.approx(exact_speed(), rel=3e-3)
    assert abs(spin(state)) < 1e-10


def test_a_ring_keeps_the_spin_that_it_starts_with():
    flow = bq.Flow(ring(), bq.Fluid(1, force=RADIAL, stress="symmetric"), SLIP)
    assert spin(bq.solve_steady(flow, flow.state(velocity=["-y", "x"]))) == pytest.approx(1, rel=1e-6)


def test_creeping_convection_in_a_ring_runs_in_time_without_turning():
    fluid = bq.Fluid(1, 1, buoyancy=[f"3000*{axis}/hypot(x, y)" for axis in "xy"], stress="symmetric", inertia=False)
    walls = {name: bq.Wall(velocity="slip", temperature=level) for name, level in (("inner", 1), ("outer", 0))}
    flow = bq.Flow(ring(), fluid, walls)
    start = flow.state(temperature="2 - hypot(x, y) + 0.1*cos(3*atan2(y, x) + 0.3)")
    state = bq.Simulation(flow, start, step=0.01).run(0.1)
    assert float(bq.rms_velocity(state)) > 1
    assert abs(spin(state)) < 1e-6 * float(bq.rms_velocity(state))
    assert abs(bq.balance(state)["heat"]) < 1e-6


def test_a_cylinder_with_slip_walls_does_not_turn_about_its_axis():
    mesh = bq.cylinder(2)
    fluid = bq.Fluid(1, force=[0, 0, "x + y^2"], stress="symmetric", inertia=False)
    state = bq.solve_steady(bq.Flow(mesh, fluid, dict.fromkeys(mesh.boundaries, bq.Wall(velocity="slip"))))
    assert 1e-3 < float(bq.rms_velocity(state)) < 0.1
    assert abs(spin(state)) < 1e-10


@pytest.mark.parametrize(
    ("method", "linear"),
    [(None, "direct"), (None, "iterative"), (bq.Hdiv(), "direct"), (bq.DG(), "direct")],
)
def test_heat_fluxes_alone_keep_the_mean_temperature_of_the_start(method, linear):
    walls = {"left": bq.Wall(heat_flux=2), "right": bq.Wall(heat_flux=-2)}
    flow = bq.Flow(bq.box(3, cell_type="triangle"), bq.Fluid(1, 0.5), walls, method)
    state = bq.solve_steady(flow, flow.state(temperature="300 + y"), linear=linear)
    expected = 300.5 - 4 * (state.temperature.points[:, 0] - 0.5)
    assert torch.allclose(state.temperature.values, expected, atol=1e-6, rtol=0)


def test_the_level_of_the_temperature_has_a_gradient():
    level, flux = (torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (3.0, 2.0))
    walls = {"left": bq.Wall(heat_flux=flux), "right": bq.Wall(heat_flux=lambda: -flux)}
    flow = bq.Flow(bq.box(3), bq.Fluid(1, lambda T: 0.5), walls)
    bq.solve_steady(flow, flow.state(temperature=level)).temperature([0, 0.3]).backward()
    assert [float(level.grad), float(flux.grad)] == pytest.approx([1, 1], rel=1e-6)


def test_the_onset_between_plates_with_heat_fluxes_ignores_the_constant():
    """In a layer of period 2 pi, the slowest disturbance of a fluid without buoyancy decays at the rate 1."""
    walls = {"bottom": bq.Wall(heat_flux=1), "top": bq.Wall(heat_flux=-1)}
    flow = bq.Flow(bq.box([12, 2], size=[2 * np.pi, 1], periodic=["x"]), bq.Fluid(1, 1), walls)
    assert complex(bq.stability(flow, count=1).eigenvalues[0]) == pytest.approx(-1, rel=1e-3)


@pytest.mark.parametrize(
    ("walls", "cause"),
    [
        ({"left": bq.Wall(heat_flux=1)}, "add up to 1"),
        (
            {
                "left": bq.Wall(velocity=["y*(1 - y)", 0], ambient=False),
                "right": bq.Outflow(),
                "top": bq.Wall(heat_flux=1),
            },
            "inflow",
        ),
    ],
)
def test_heat_that_has_nowhere_to_go_is_refused(walls, cause):
    with pytest.raises(bq.InputError, match=cause):
        bq.solve_steady(bq.Flow(bq.box(2), bq.Fluid(1, 1), walls))


def test_a_drift_that_is_pushed_and_never_braked_is_refused():
    walls = dict.fromkeys(["bottom", "top"], bq.Wall(velocity="slip"))
    with pytest.raises(bq.InputError, match="nothing brakes it"):
        bq.solve_steady(bq.Flow(bq.box(2, periodic=["x"]), bq.Fluid(1, force=[1, 0]), walls))


@pytest.mark.parametrize(
    ("source", "walls"), [("1 - T", {}), (None, {"top": bq.Wall(heat_transfer=1, ambient_temperature=1)})]
)
def test_a_body_that_ends_uniform_has_no_error_in_its_budget(source, walls):
    state = bq.solve_steady(bq.Flow(bq.box(3), bq.Fluid(1, 1, heat_source=source), walls))
    assert float(bq.mean_temperature(state)) == pytest.approx(1)
    assert abs(bq.balance(state)["heat"]) < 1e-4
