"""Openings with a given flow rate, a pressure or a fan."""

import math

import pytest
import torch
from support import notices, rough_box, simulate, slow_for

import torchfem_bq as bq

LENGTH, GAP, MU = 0.1, 0.01, 2e-5
RESISTANCE = 12 * MU * LENGTH / GAP**3  # Poiseuille's, for each metre of depth
GAS = bq.Fluid(density=1.2, dynamic_viscosity=MU)
SCHEMES = ["auto", "pressure-correction", "coupled", "explicit"]


@pytest.mark.parametrize(
    ("cell_type", "method"),
    [("quadrilateral", None), ("tetrahedron", None), ("triangle", bq.Mini()), ("triangle", bq.Hdiv())],
)
@pytest.mark.parametrize("profile", [None, "-exp(y)"])
def test_a_flow_rate_is_met_exactly(cell_type, method, profile):
    mesh = rough_box(2 if cell_type == "tetrahedron" else 3, cell_type)
    velocity = {"velocity": [profile, 0.3, 0][: mesh.dim]} if profile else {}
    flow = bq.Flow(mesh, bq.Fluid(1), {"left": bq.Wall(flow_rate=0.7, **velocity), "right": bq.Outflow()}, method)
    with notices() as texts:
        state = bq.solve_steady(flow)
    assert [float(bq.volume_flow(state, name)) for name in ("left", "right")] == pytest.approx([0.7, -0.7], rel=1e-9)
    assert not any("carries only" in text for text in texts)


@pytest.mark.parametrize("method", [bq.TaylorHood(), bq.DG()])
def test_flow_rates_that_meet_in_a_corner_balance_a_closed_domain(method):
    rates = {"left": 2, "bottom": 1, "right": -3}
    walls = {name: bq.Wall(flow_rate=rate) for name, rate in rates.items()}
    state = bq.solve_steady(bq.Flow(bq.box(3, cell_type="triangle"), bq.Fluid(1), walls, method))
    assert {name: float(bq.volume_flow(state, name)) for name in rates} == pytest.approx(rates, rel=1e-12)


def test_a_flow_rate_follows_the_time_whatever_its_profile_does():
    inlet = bq.Wall(flow_rate="min(t, 0.5)", velocity=["1 + t*y", 0])
    state = simulate(bq.Flow(bq.box(2), bq.Fluid(1), {"left": inlet, "right": bq.Outflow()}), end=0.25)
    assert float(bq.volume_flow(state, "left")) == pytest.approx(0.25, rel=1e-12)


def test_a_heated_pipe_has_graetz_s_nusselt_number():
    """It is 48/11 on the diameter, for a uniform flux. The Peclet number is 22, and the pipe 10 diameters long."""
    radius, flux, rate = 0.002, 100, 1e-8
    mesh = bq.cylinder(2, radius=radius, height=0.04).with_region("stretch", "0 < z < 0.01")
    mesh = mesh.with_boundary("ring", "0 < z < 0.01")
    inlet = bq.Wall(flow_rate=rate, velocity=[0, 0, f"1 - (x^2 + y^2)/{radius}^2"], ambient_temperature=300)
    walls = {"bottom": inlet, "top": bq.Outflow()} | dict.fromkeys(["side", "ring"], bq.Wall(heat_flux=flux))
    state = bq.solve_steady(bq.Flow(mesh, bq.Fluid(material="water", reference_temperature=300), walls))
    water = state.flow.properties
    warming = flux * 2 * math.pi * radius * 0.04 / (water["density"] * water["specific_heat"] * rate)
    assert float(bq.bulk_temperature(state, "top")) - 300 == pytest.approx(warming, rel=1e-3)
    bulk = bq.integral(state, "w*T", region="stretch") / bq.integral(state, "w", region="stretch")
    excess = bq.wall_temperature(state, "ring")["mean"] - bulk
    assert float(flux * 2 * radius / (water["conductivity"] * excess)) == pytest.approx(48 / 11, rel=5e-3)


def duct(opening, method=None, **options):
    mesh = bq.box([4, 2], size=[LENGTH, GAP], cell_type="triangle" if method else "quadrilateral")
    return bq.Flow(mesh, GAS, {"left": opening, "right": bq.Outflow(pressure=1)}, method, **options)


@pytest.mark.parametrize("method", [None, bq.Hdiv(degree=2)])
def test_a_pressure_drives_poiseuille_s_flow(method):
    """The Reynolds number is 60, so a total pressure at the inlet would give a fifth less."""
    state = bq.solve_steady(duct(bq.Outflow(pressure=1 + 1e-3 * RESISTANCE), method))
    assert float(bq.volume_flow(state, "left")) == pytest.approx(1e-3, rel=1e-7)
    assert float(state.pressure([0, GAP / 3])) == pytest.approx(1 + 1e-3 * RESISTANCE, rel=1e-9)
    assert float(bq.force(state, "top")[0]) == pytest.approx(1e-3 * RESISTANCE * GAP / 2, rel=1e-6)


def test_a_fan_works_where_its_curve_meets_poiseuille_s_law():
    curve = bq.Table([0, 5e-4, 2e-3], [0.2, 0.15, 0])
    iterations = []
    flow = duct(bq.Outflow(fan="1 + curve(flow_rate)"), tables={"curve": curve})
    state = bq.solve_steady(flow, callback=iterations.append)
    assert float(bq.volume_flow(state, "left")) == pytest.approx(0.2 / (RESISTANCE + 100), rel=1e-7)
    assert len(iterations) < 15
    with pytest.raises(bq.InputError, match=r"fan has no value at flow_rate = 0\.00.*curve goes from 0 to 0\.001"):
        bq.solve_steady(duct(bq.Outflow(fan="1 + curve(flow_rate)"), tables={"curve": bq.Table([0, 1e-3], [0.2, 0.1])}))


@pytest.mark.parametrize("scheme", slow_for(SCHEMES, "auto"))
def test_a_fan_spins_up_a_column_of_fluid(scheme):
    """Between slip walls, rho L dQ/dt = A (6 t - 3 Q), with rho = 1.5, L = 2 and A = 1."""
    walls = dict.fromkeys(["bottom", "top"], bq.Wall(velocity="slip"))
    walls |= {"left": bq.Outflow(fan="2*t - 3*flow_rate"), "right": bq.Outflow(pressure="-4*t")}
    flow = bq.Flow(bq.box([4, 1], size=[2, 1]), bq.Fluid(density=1.5, viscosity=1e-3), walls)
    state = simulate(flow, step=0.0125, end=1, scheme=scheme)
    assert float(bq.volume_flow(state, "left")) == pytest.approx(2 / math.e, rel=1e-3)
    assert float(state.pressure([0, 0.5])) == pytest.approx(2 - 6 / math.e, abs=3e-3)


@pytest.mark.slow
def test_error_control_follows_a_fan_that_starts():
    flow = bq.Flow(bq.box(2), bq.Fluid(1), {"left": bq.Outflow(fan="min(t, 1) - flow_rate"), "right": bq.Outflow()})
    assert float(bq.volume_flow(simulate(flow, end=3), "left")) == pytest.approx(1 / 13, rel=1e-3)


def test_a_pressure_that_an_action_sets_holds_from_then_on():
    walls = dict.fromkeys(["bottom", "top"], bq.Wall(velocity="slip"))
    walls |= {"left": bq.Outflow(pressure="q"), "right": bq.Outflow()}
    flow = bq.Flow(bq.box(2), bq.Fluid(1e-3), walls, controls={"q": 1.0})
    simulation = bq.Simulation(flow, step=0.05, scheme="pressure-correction")
    simulation.run(0.5)
    assert float(bq.volume_flow(simulation.run(4, controls={"q": -0.1}), "left")) == pytest.approx(0.15, rel=1e-4)


@pytest.mark.parametrize("key", ["pressure", "fan"])
def test_a_fan_or_a_pressure_draws_fluid_in_at_the_reference_temperature(key):
    fluid = bq.Fluid(1, 1e-2, reference_temperature=5, heat_source=3)
    state = bq.solve_steady(bq.Flow(bq.box(4), fluid, {"left": bq.Outflow(**{key: 12}), "right": bq.Outflow()}))
    assert float(bq.bulk_temperature(state, "right")) == pytest.approx(5 + 3, rel=1e-6)


@pytest.mark.slow
def test_a_pressure_feeds_no_jet_at_its_opening():
    """A narrow jet at a Reynolds number of 1e4 must be washed away, as it is from an opening without a pressure."""
    walls = dict.fromkeys(["bottom", "top"], bq.Wall(velocity="slip"))
    walls |= {"left": bq.Outflow(pressure=0), "right": bq.Outflow()}
    flow = bq.Flow(bq.box(4, cell_type="triangle"), bq.Fluid(1e-4), walls)
    start = flow.state(velocity=["1 + exp(-100*(y - 0.5)^2)", 0])
    state = simulate(flow, start, step=0.1, end=3, scheme="coupled")
    assert float(bq.integral(state, "u_y^2")) < 1e-2 * float(bq.integral(start, "u_y^2"))


def test_a_fan_s_flow_has_its_gradient():
    stall = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
    state = bq.solve_steady(duct(bq.Outflow(fan=lambda flow_rate: 1 + stall - 3e4 * flow_rate**2)))
    (rate := bq.volume_flow(state, "left")).backward()
    assert stall.grad.item() == pytest.approx(1 / (RESISTANCE + 6e4 * rate.item()), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "condition", "cause"),
    [
        ("top", bq.Wall(flow_rate=1, velocity="slip"), "cannot go with"),
        ("top", bq.Wall(flow_rate=1, velocity=[1, 0]), "no fluid passes with this velocity"),
        ("top", bq.Wall(flow_rate="x"), "flow_rate: unknown name 'x'"),
        ("corner", bq.Wall(flow_rate=1), "far from flat"),
        ("plate", bq.Wall(flow_rate=1), "inside the domain"),
        ("top", bq.Outflow(pressure=1, fan=2), "a pressure or a fan, not both"),
        ("top", bq.Outflow(fan="u"), "fan: unknown name 'u'"),
    ],
)
def test_a_bad_opening_is_refused(name, condition, cause):
    mesh = bq.box(2).with_boundary("corner", "x + y < 0.6").with_boundary("plate", "x == 0.5", inside=True)
    with pytest.raises(bq.InputError, match=cause):
        bq.solve_steady(bq.Flow(mesh, bq.Fluid(1), {name: condition, "right": bq.Outflow()}))


def test_a_flow_rate_into_a_closed_domain_is_refused():
    with pytest.raises(bq.InputError, match=r"flow_rate: the net flow into the closed domain is 0\.7,"):
        bq.solve_steady(bq.Flow(bq.box(2), bq.Fluid(1), {"left": bq.Wall(flow_rate=0.7)}))
