"""The coupled step, and the choice between it and the pressure correction."""

import math

import pytest
import torch
from support import forced_flow, heated_layer, rates, simulate

import torchfem_bq as bq
from torchfem_bq.linalg import choice
from torchfem_bq.solvers.transient import auto

WAVENUMBER = math.pi / 2**0.5
# These fields lie in the quadratic spaces, so all of the error is that of the steps.
POLYNOMIAL = {
    "velocity": ["cos(3*t)*y^2", "sin(2*t + 1)*x^2"],
    "pressure": "sin(3*t)*(x - y)",
    "temperature": "cos(2*t)*x*y + x",
}


def rayleigh_s_rate(rayleigh, prandtl):
    """The growth rate of one roll between free-slip plates, in diffusive units."""
    total = WAVENUMBER**2 + math.pi**2
    if prandtl == math.inf:
        return rayleigh * WAVENUMBER**2 / total**2 - total
    root = math.sqrt((1 - prandtl) ** 2 * total**2 / 4 + rayleigh * prandtl * WAVENUMBER**2 / total)
    return root - (1 + prandtl) * total / 2


def roll(rayleigh, prandtl, **options):
    slip = bq.Wall(velocity="slip")
    walls = {name: bq.Wall(velocity="slip", temperature=level) for name, level in (("bottom", 0.5), ("top", -0.5))}
    if prandtl == math.inf:
        fluid = bq.Fluid(1, 1, buoyancy=[0, rayleigh], inertia=False)
    else:
        fluid = bq.Fluid(prandtl, 1, buoyancy=[0, rayleigh * prandtl])
    mesh = bq.box(3, size=[math.pi / WAVENUMBER, 1])
    flow = bq.Flow(mesh, fluid, walls | {"left": slip, "right": slip}, bq.TaylorHood(degree=4))
    start = flow.state(temperature=f"0.5 - y + 1e-6*cos({WAVENUMBER}*x)*sin(pi*y)")
    return bq.Simulation(flow, start, kernels="torch", **options)


def growth_rate(simulation, first, second):
    before, after = (float(bq.rms_velocity(simulation.run(end))) for end in (first, second))
    return math.log(after / before) / (second - first)


@pytest.mark.parametrize("scheme", ["auto", "coupled"])
@pytest.mark.parametrize(("prandtl", "rayleigh"), [(1e-2, 2e4), (1, 1500), (1e4, 1100), (math.inf, 1100)])
@pytest.mark.slow
def test_a_roll_grows_at_rayleigh_s_rate_to_second_order(prandtl, rayleigh, scheme):
    exact = rayleigh_s_rate(rayleigh, prandtl)
    if prandtl < math.inf:
        # From rest, the speed is the difference of the growing mode and the decaying one.
        gap = 2 * exact + (1 + prandtl) * (WAVENUMBER**2 + math.pi**2)
        exact += math.log(math.expm1(-0.6 * gap) / math.expm1(-0.4 * gap)) / 0.2
    errors = [
        abs(growth_rate(roll(rayleigh, prandtl, step=step, scheme=scheme), 0.4, 0.6) / exact - 1)
        for step in (0.01, 0.005)
    ]
    assert rates(errors)[0] > 1.8
    assert errors[1] < 0.01


def test_below_the_onset_a_roll_decays_at_a_high_prandtl_number():
    found = growth_rate(roll(600, 1e4, step=0.025), 0.2, 3)
    assert found == pytest.approx(rayleigh_s_rate(600, 1e4), rel=2e-3)


@pytest.mark.parametrize("steps", [{"step": 0.005, "cfl": 0.5}, {}])
@pytest.mark.slow
def test_adaptive_steps_do_not_crawl_in_a_viscous_fluid(steps):
    simulation = roll(1000, 1e8, **steps)
    # A CFL number keeps the steps stable, but does not control their error.
    accuracy = 0.03 if steps else 3e-3
    assert growth_rate(simulation, 0.2, 0.5) == pytest.approx(rayleigh_s_rate(1000, 1e8), rel=accuracy)
    assert simulation.steps < 300


@pytest.mark.parametrize(
    ("method", "inertia"),
    [
        (bq.TaylorHood(), True),
        (bq.TaylorHood(), False),
        (bq.TaylorHood(pressure_jump=1), True),
        (bq.Hdiv(), True),
        (bq.DG(degree=2), False),
    ],
)
@pytest.mark.slow
def test_coupled_steps_are_of_second_order(method, inertia):
    fluid = bq.Fluid(0.1, 0.1, buoyancy=[0.5, 1], inertia=inertia)
    flow = forced_flow(bq.box(2, cell_type="triangle"), fluid, POLYNOMIAL, method)
    start = flow.state(velocity=POLYNOMIAL["velocity"], temperature=POLYNOMIAL["temperature"])
    states = [simulate(flow, start, step=step, end=0.5, scheme="coupled") for step in (1 / 32, 1 / 64)]
    errors = [bq.errors(state, **POLYNOMIAL) for state in states]
    for name in ("velocity_l2", "pressure_l2", "temperature_l2"):
        assert rates([each[name] for each in errors])[0] > 1.8, name


@pytest.mark.parametrize(
    ("method", "cells", "accuracy"), [(bq.Mini(), 16, 0.03), (bq.Hdiv(), 6, 0.01), (bq.DG(), 6, 0.01)]
)
def test_a_vortex_decays_as_taylor_and_green_found(method, cells, accuracy):
    exact = {
        "velocity": ["sin(pi*x)*cos(pi*y)*exp(-0.1*pi^2*t)", "-cos(pi*x)*sin(pi*y)*exp(-0.1*pi^2*t)"],
        "pressure": "(cos(2*pi*x) + cos(2*pi*y))/4*exp(-0.2*pi^2*t)",
    }
    mesh = bq.box(cells, cell_type="triangle")
    flow = bq.Flow(mesh, bq.Fluid(0.05), dict.fromkeys(mesh.boundaries, bq.Wall(velocity="slip")), method)
    simulation = bq.Simulation(flow, flow.state(velocity=exact["velocity"]))
    assert bq.errors(simulation.state, **exact)["pressure_l2"] < 0.05
    state = simulation.run(0.5)
    assert float(bq.kinetic_energy(state)) == pytest.approx(math.exp(-0.1 * math.pi**2) / 4, rel=accuracy)
    assert bq.errors(state, **exact)["pressure_l2"] < 0.02


def test_hdiv_has_no_divergence_after_any_step():
    flow, start = heated_layer(bq.box([4, 3], cell_type="triangle").distorted(0.2), method=bq.Hdiv())
    simulation = bq.Simulation(flow, start, step=0.3)
    ratios = []
    simulation.every(None, lambda state: ratios.append(float(bq.divergence_l2(state) / bq.enstrophy(state).sqrt())))
    simulation.run(3)
    assert len(ratios) == 10
    assert max(ratios) < 1e-11


@pytest.mark.slow
def test_blankenbach_s_mantle_convection_is_reached_in_time(tmp_path):
    settings = {"n": 12, "time": {"end": 1, "steady_tolerance": 1e-3}, "output.pictures": False}
    summary = bq.run_case("blankenbach-1a", settings, out=tmp_path, quiet=True)
    assert summary["nusselt"]["cold"] == pytest.approx(4.884409, rel=1e-3)
    assert summary["rms_velocity"] == pytest.approx(42.864947, rel=1e-3)
    assert summary["time"] < 1


def test_passes_of_the_pressure_correction_end_at_newton_s_step(monkeypatch):
    """That is how a problem too large to factorise is coupled."""
    flow, start = heated_layer(method=bq.TaylorHood())
    by_newton = simulate(flow, start, step=0.5, end=2, scheme="coupled")
    split = simulate(flow, start, step=0.5, end=2, scheme="pressure-correction")
    monkeypatch.setitem(choice._LARGEST_COUPLED, 2, 0)
    by_passes = simulate(flow, start, step=0.5, end=2, scheme="coupled")
    for name in ("velocity", "pressure", "temperature"):
        expected = getattr(by_newton, name).values
        assert torch.allclose(getattr(by_passes, name).values, expected, atol=1e-8)
        assert not torch.allclose(getattr(split, name).values, expected, atol=1e-4)
    assert torch.allclose(bq.force(by_passes, "top"), bq.force(by_newton, "top"), atol=1e-8)


def test_a_large_problem_iterates_until_its_mass_is_kept(monkeypatch):
    monkeypatch.setitem(auto._SMALL, 2, 0)
    walls = {"left": bq.Wall(velocity=["6*y*(1 - y)", 0]), "right": bq.Outflow()}
    flow = bq.Flow(bq.box([20, 3], size=[100, 1]), bq.Fluid(10), walls)
    state = bq.Simulation(flow, step=1, kernels="torch").run(6)
    assert float(state.velocity([100, 0.5])[0]) == pytest.approx(1.5, rel=1e-4)
    assert float(state.pressure([0, 0.5])) == pytest.approx(12 * 10 * 100, rel=1e-4)


def test_auto_takes_the_thesis_step_where_that_is_accurate():
    flow = bq.Flow(bq.box(6, periodic=["x"]), bq.Fluid(0.01, force=["sin(t)*y", 0]))
    auto, split = (simulate(flow, step=0.1, end=1, scheme=scheme) for scheme in ("auto", "pressure-correction"))
    assert torch.equal(auto.velocity.values, split.velocity.values)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (bq.TaylorHood(), {"step": 0.25, "scheme": "coupled"}),
        pytest.param(bq.TaylorHood(), {}, marks=pytest.mark.slow),
        (bq.Mini(), {"time_tolerance": 0.01}),
        (bq.DG(degree=1), {"step": 0.25}),
    ],
)
def test_a_checkpoint_goes_on_exactly(method, options, tmp_path):
    layer = heated_layer(bq.box(3, cell_type="triangle"), method=method)
    first, second = (bq.Simulation(*layer, kernels="torch", **options) for _ in range(2))
    first.run(1)
    bq.save_checkpoint(first, tmp_path / "saved")
    bq.restore_checkpoint(second, tmp_path / "saved")
    assert torch.equal(first.run(2).velocity.values, second.run(2).velocity.values)
    assert bq.balance(first.state) == bq.balance(second.state)


@pytest.mark.parametrize(
    ("method", "inertia", "options", "cause"),
    [
        (bq.Mini(), True, {"scheme": "pressure-correction"}, "needs taylor-hood"),
        (None, False, {"scheme": "pressure-correction"}, "needs inertia"),
        (None, True, {"scheme": "coupled", "rotational": False}, "form of the pressure correction"),
        (None, True, {"scheme": "couple"}, "Did you mean 'coupled'"),
        (None, True, {"time_tolerance": 2}, "below 1"),
        (None, True, {"step": 1, "max_step": 2}, "needs cfl or a tolerance"),
    ],
)
def test_choices_that_do_not_go_together_are_refused(method, inertia, options, cause):
    flow = bq.Flow(bq.box(2, cell_type="triangle"), bq.Fluid(1, inertia=inertia), method=method)
    with pytest.raises(bq.InputError, match=cause):
        bq.Simulation(flow, **options)
