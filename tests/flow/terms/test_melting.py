"""Melting and freezing, against Stefan's and Neumann's solutions and the budget of enthalpy."""

import math

import pytest
from scipy.optimize import brentq
from support import simulate

import torchfem_bq as bq


def front_constant(liquid, solid=0.0):
    """Neumann's lambda, for the Stefan numbers of the phase at the wall and of the other."""

    def balance(k):
        return liquid / math.erf(k) - solid / math.erfc(k) - k * math.sqrt(math.pi) * math.exp(k**2)

    return brentq(balance, 1e-3, 3)


def rod(wall, cells=40):
    fluid = bq.Fluid(1, 1, melting=bq.Melting(temperature=0, width=0.01, latent_heat=10))
    return bq.Flow(bq.box([cells, 1], size=[1, 0.1]), fluid, {"left": bq.Wall(temperature=wall)})


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param({"step": 0.02, "scheme": "pressure-correction"}, marks=pytest.mark.slow),
        {"step": 0.02, "scheme": "coupled"},
    ],
    ids=str,
)
def test_a_front_melts_its_way_as_stefan_found(options):
    state = simulate(rod(1), end=1, tolerance=1e-6, **options)
    assert float(bq.liquid_fraction(state)) == pytest.approx(2 * front_constant(0.1), rel=0.01)
    assert abs(bq.balance(state)["heat"]) < 1e-4


@pytest.mark.slow
def test_a_warm_liquid_freezes_as_neumann_found():
    flow = rod(-5, cells=100)
    state = simulate(flow, flow.state(temperature=2), step=2e-4, end=0.04, tolerance=1e-6)
    assert 1 - float(bq.liquid_fraction(state)) == pytest.approx(2 * front_constant(0.5, 0.2) * 0.2, rel=0.015)


@pytest.mark.parametrize("scheme", [pytest.param("auto", marks=pytest.mark.slow), "coupled"])
def test_the_melt_convects_the_solid_rests_and_the_enthalpy_is_that_supplied(scheme):
    fluid = bq.Fluid(1, 1, buoyancy=[0, 5e4], melting=bq.Melting(temperature=0, width=0.05, latent_heat=2))
    flow = bq.Flow(bq.box(10), fluid, {"left": bq.Wall(heat_flux=10)})
    state = simulate(flow, flow.state(temperature=-0.1), step=0.005, end=0.1, scheme=scheme, tolerance=1e-6)
    enthalpy = float(bq.mean_temperature(state) + 2 * bq.liquid_fraction(state))
    assert enthalpy == pytest.approx(-0.1 + 10 * 0.1, abs=1e-4)
    assert state.temperature([0.3, 0.9]) > 0.1 + state.temperature([0.3, 0.1])
    assert state.velocity([0.85, 0.3]).norm() < 1e-3 * state.velocity.values.abs().max()


def test_a_steady_front_stands_where_the_temperature_is_the_melting_point():
    fluid = bq.Fluid(1, 1, force=[0, 8], melting=bq.Melting(temperature=0.49, width=0.01, latent_heat=1))
    walls = {"left": bq.Wall(temperature=1), "right": bq.Wall(temperature=0)}
    state = bq.solve_steady(bq.Flow(bq.box([100, 1], periodic=["y"]), fluid, walls))
    assert float(state.velocity([0.25, 0.5])[1]) == pytest.approx(0.25, rel=0.03)
    assert abs(float(state.velocity([0.75, 0.5])[1])) < 1e-6


def test_a_liquid_that_starts_at_its_melting_point_gets_a_notice():
    with pytest.warns(bq.Notice, match="starts solid"):
        bq.Simulation(rod(-1), step=0.1, kernels="torch")


def frozen_block(**drag):
    melting = bq.Melting(temperature=273.15, width=0.1, latent_heat=80, **drag)
    fluid = bq.Fluid(1e-6, 1.4e-7, buoyancy=[0, 2e-3], reference_temperature=260, melting=melting)
    return bq.Flow(bq.box(8), fluid, {"left": bq.Wall(temperature=270), "right": bq.Wall(temperature=250)})


@pytest.mark.filterwarnings("error::torchfem_bq.base.exceptions.Notice")
def test_a_metre_of_ice_only_conducts():
    assert float(bq.nusselt(bq.solve_steady(frozen_block()), "left", "right")) == pytest.approx(1, abs=1e-6)


def test_a_drag_too_weak_to_hold_the_solid_gets_a_notice():
    with pytest.warns(bq.Notice, match="frozen material moves"):
        bq.solve_steady(frozen_block(drag=10))
