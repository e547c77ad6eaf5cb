"""The variants of the thesis' method: coarse spaces, two levels, pressure jumps, and the eddy viscosity."""

import pytest
import torch
from support import CELL_TYPES, forced_flow, heated_layer, rates, rough_box, simulate

import torchfem_bq as bq

EXACT = {"velocity": ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"], "pressure": "sin(2*x - 3*y)"}
LAWS = ["1", "1/speed", "h/speed", "h/(2*speed)", "1/speed^2", "h/speed^2", "h^2/speed^2", "min(h/speed, 1/speed^2)"]


@pytest.mark.parametrize("law", LAWS)
def test_every_law_of_the_thesis_starts_from_rest_and_slows_the_flow(law):
    def speed(tau):
        flow, start = heated_layer(bq.box(3), method=bq.TaylorHood(lps_velocity=tau, lps_coarse_degree=-1))
        return bq.rms_velocity(simulate(flow, start, step=0.25, end=1))

    assert 0 < speed(law) < speed(0)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.slow
def test_two_level_lps_spares_what_is_in_its_coarse_space_and_nothing_else(cell_type):
    def error(degree):
        mesh = bq.box(1, cell_type=cell_type).refined()
        exact = {"velocity": [1, "x^2", 0][: mesh.dim], "pressure": 0}
        method = bq.TaylorHood(lps_velocity=1, lps_levels=2, lps_coarse_degree=degree)
        return max(bq.errors(bq.solve_steady(forced_flow(mesh, bq.Fluid(1), exact, method)), **exact).values())

    assert error(1) < 1e-8 and error(0) > 1e-3


@pytest.mark.slow
def test_a_run_with_two_level_lps_settles_in_its_steady_state():
    method = bq.TaylorHood(grad_div=0.1, lps_velocity="h/speed", lps_temperature="h/speed", lps_levels=2)
    flow, start = heated_layer(bq.box([3, 2], size=[1.5, 1]).refined(), method=method)
    settled = simulate(flow, start, step=0.5, end=500, steady_tolerance=1e-7, tolerance=1e-6)
    assert torch.allclose(bq.solve_steady(flow, settled).velocity.values, settled.velocity.values, atol=1e-5)


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
@pytest.mark.parametrize(
    "options",
    [
        {"lps_velocity": "h/(2*speed)", "lps_levels": 2},
        {"lps_velocity": "h^2", "lps_coarse_degree": -1},
        {"lps_velocity": "h", "lps_coarse_degree": 0},
        {"pressure_jump": "h"},
    ],
    ids=["two levels", "empty", "constants", "jumps"],
)
def test_each_variant_keeps_order_2(options, cell_type):
    flows = (
        forced_flow(rough_box(n, cell_type).refined(), bq.Fluid(1), EXACT, bq.TaylorHood(**options)) for n in (6, 12)
    )
    assert rates([bq.errors(bq.solve_steady(flow), **EXACT)["velocity_h1"] for flow in flows])[0] > 1.85


@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.slow
def test_the_eddy_viscosity_adds_its_stress_to_couette_flow(steady):
    walls, constant, delta, shear = {"top": bq.Wall(velocity=[3, 0])}, 0.5, 1 / 8, 3
    flow = bq.Flow(bq.box(4, periodic=["x"]), bq.Fluid(0.01), walls, bq.TaylorHood(smagorinsky=constant))
    start = flow.state(velocity=["3*y", 0])
    state = bq.solve_steady(flow, start) if steady else simulate(flow, start, step=0.1, end=0.2, kernels="fused")
    assert float(bq.force(state, "bottom")[0]) == pytest.approx((0.01 + (constant * delta) ** 2 * shear) * shear)


@pytest.mark.parametrize(
    ("method", "cause"),
    [(bq.TaylorHood(lps_velocity=1, lps_levels=2), "refined uniformly"), (bq.TaylorHood(pressure_jump=1), "coupled")],
)
def test_a_variant_names_what_it_needs(method, cause):
    with pytest.raises(bq.InputError, match=cause):
        bq.Simulation(bq.Flow(bq.box(2), bq.Fluid(1), method=method), step=1, scheme="pressure-correction")


@pytest.mark.parametrize("degree", [2, 6])
def test_the_streamline_is_the_mean_wind_times_the_root_of_tau_at_the_largest_speed(degree):
    method = bq.TaylorHood(degree=degree, lps_velocity="h/speed")
    model = bq.Flow(bq.box([2, 1, 1], size=[2, 1, 1]), bq.Fluid(1), method=method).state()._solution.model
    rule = model.quadrature
    x = rule.x[0]
    found = model.momentum.lps.streamline(torch.stack([3 * x, 0 * x, -4 * x]))
    tau = 3**0.5 / (5 * x.amax(0))
    means = torch.tensor([[3.0], [0.0], [-4.0]], dtype=x.dtype) * x.mean(0)
    torch.testing.assert_close(found[:, 0], means * tau.sqrt())
