"""Scalars besides the temperature, against exact solutions."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from support import simulate, slow_for

import torchfem_bq as bq

SCHEMES = ["auto", "coupled"]


@pytest.mark.parametrize("method", [bq.TaylorHood(), bq.Hdiv(), bq.DG()], ids=lambda method: method.scheme)
def test_a_dye_that_is_carried_and_decays_has_its_exact_profile(method):
    walls = dict.fromkeys(["left", "right", "bottom", "top"], bq.Wall(velocity=[1, 0]))
    walls["left"] = bq.Wall(velocity=[1, 0], scalars={"dye": 1})
    walls["right"] = bq.Wall(velocity=[1, 0], scalar_fluxes={"dye": "-0.5*dye"})
    dye = {"dye": bq.Scalar(0.5, source="-1.5*dye")}
    state = bq.solve_steady(bq.Flow(bq.box([8, 2], cell_type="triangle"), bq.Fluid(1), walls, method, scalars=dye))
    assert bq.errors(state, scalars={"dye": "exp(-x)"})["dye_l2"] < 1e-4
    assert float(bq.scalar_flow(state, "dye", "left")) == pytest.approx(0.5, rel=1e-3)
    assert abs(bq.balance(state)["dye"]) < 1e-7


@pytest.mark.parametrize("scheme", slow_for(SCHEMES, "coupled"))
def test_a_chain_of_reactions_follows_its_matrix_exponential_and_heats_the_fluid(scheme):
    scalars = {"b": bq.Scalar(1, source="2*a - b"), "a": bq.Scalar(1, source="b - 2*a")}
    flow = bq.Flow(bq.box(1), bq.Fluid(1, 1, heat_source="3*(2*a - b)"), scalars=scalars)
    state = simulate(flow, flow.state(scalars={"a": 1}), end=1, scheme=scheme)
    a, b = expm(np.array([[-2.0, 1], [2, -1]])) @ [1, 0]
    found = [float(field([0.5, 0.5])) for field in (state.scalars["a"], state.scalars["b"], state.temperature)]
    assert found == pytest.approx([a, b, 3 * b], rel=5e-3)
    assert found[0] + found[1] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_fast_exchange_between_two_scalars_does_not_limit_the_step(scheme):
    scalars = {"a": bq.Scalar(0.1, source="1e4*(b - a)"), "b": bq.Scalar(0.1, source="1e4*(a - b)")}
    flow = bq.Flow(bq.box([8, 1]), bq.Fluid(1), scalars=scalars)
    state = simulate(flow, flow.state(scalars={"a": "2 + 2*cos(pi*x)"}), step=0.05, end=1, scheme=scheme)
    expected = 1 + math.exp(-0.1 * math.pi**2)
    assert [float(state.scalars[name]([0, 0.5])) for name in "ab"] == pytest.approx([expected] * 2, rel=2e-3)


def test_salt_that_cancels_the_buoyancy_of_heat_leaves_the_fluid_at_rest():
    walls = {"left": bq.Wall(temperature=25, scalars={"S": 36}), "right": bq.Wall(temperature=20, scalars={"S": 35})}
    fluid = bq.Fluid(1e-3, 1e-3, buoyancy=[0, 0.2], reference_temperature=20)
    flow = bq.Flow(bq.box(4).distorted(0.1), fluid, walls, scalars={"S": bq.Scalar(1e-4, buoyancy=[0, -1])})
    state = simulate(flow, flow.state(temperature="25 - 5*x", scalars={"S": "36 - x"}), step=0.5, end=2)
    assert float(bq.rms_velocity(state)) < 1e-8


def test_a_closed_box_keeps_its_salt_and_counts_what_a_flux_brings():
    walls = {"top": bq.Wall(velocity=["16*x^2*(1 - x)^2", 0]), "bottom": bq.Wall(scalar_fluxes={"S": "0.2*x"})}
    salt = {"S": bq.Scalar(0.01, buoyancy=[0, -1], reference=35, lps="h/(2*speed)")}
    flow = bq.Flow(bq.box(6), bq.Fluid(0.01), walls, scalars=salt)
    state = simulate(flow, step=0.1, end=1)
    grid = torch.cartesian_prod(*[torch.linspace(0.5, 119.5, 120, dtype=torch.float64) / 120] * 2)
    assert float(state.scalars["S"](grid).mean()) == pytest.approx(35.1, abs=1e-4)
    assert abs(bq.balance(state)["S"]) < 1e-6


def test_salt_makes_the_onset_oscillate_at_veronis_s_frequency():
    prandtl, ratio, salty = 7, 0.1, 1000
    k2, q2 = math.pi**2 / 2, 1.5 * math.pi**2
    rayleigh = (prandtl + ratio) / (prandtl + 1) * salty + (1 + ratio) * (1 + ratio / prandtl) * q2**3 / k2
    frequency = math.sqrt((1 - ratio) / (prandtl + 1) * prandtl * salty * k2 / q2 - (ratio * q2) ** 2)
    walls = {
        "bottom": bq.Wall(velocity="slip", temperature=1, scalars={"S": 1}),
        "top": bq.Wall(velocity="slip", temperature=0, scalars={"S": 0}),
    } | dict.fromkeys(["left", "right"], bq.Wall(velocity="slip"))
    fluid = bq.Fluid(prandtl, 1, buoyancy=[0, prandtl * rayleigh])
    salt = {"S": bq.Scalar(ratio, buoyancy=[0, -prandtl * salty])}
    flow = bq.Flow(bq.box(3, size=[2**0.5, 1]), fluid, walls, bq.TaylorHood(degree=4), scalars=salt)
    leading = complex(bq.stability(flow, flow.state(temperature="1 - y", scalars={"S": "1 - y"}), count=1).eigenvalues)
    assert leading == pytest.approx(1j * frequency, abs=1e-3 * frequency)


@pytest.mark.parametrize("solve", [bq.solve_steady, lambda flow: simulate(flow, step=0.5, end=15)])
def test_eddies_carry_heat_and_scalars_across_a_shear_flow(solve):
    walls = {"bottom": bq.Wall(temperature=1, scalars={"c": 2})}
    walls["top"] = bq.Wall(velocity=[8, 0], temperature=0, scalars={"c": 0})
    method = bq.TaylorHood(smagorinsky=0.4, turbulent_prandtl=0.5)
    flow = bq.Flow(bq.box(2, periodic=["x"]), bq.Fluid(0.1, 0.1), walls, method, scalars={"c": bq.Scalar(0.05)})
    state = solve(flow)
    eddies = (0.4 * 0.5 / 2) ** 2 * 8 / 0.5
    assert float(bq.heat_flow(state, "bottom")) == pytest.approx(0.1 + eddies, rel=1e-4)
    assert float(bq.scalar_flow(state, "c", "bottom")) == pytest.approx(2 * (0.05 + eddies), rel=1e-4)
