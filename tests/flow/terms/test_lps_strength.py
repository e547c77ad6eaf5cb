"""Local projection stabilisation is as strong as its law for tau says.

The term is `tau (k(w.grad u), k(w.grad v))`, where k removes what the coarse space holds. For a wind of speed U along
x and a uniform mesh, it acts on the fields below as `-tau U^2 k(d^2u/dx^2)`. Each source includes that term, so the
field, which the elements hold exactly, is the discrete solution for that tau and for no other.
"""

import math
from pathlib import Path

import pytest

import torchfem_bq as bq

SPEED = 2
DIFFUSIVITY = 0.1
DIAMETER = math.hypot(1 / 3, 1)  # of the 3 x 1 cells of the unit square
LAWS = [(0.3, 0.3), ("h/(2*speed)", DIAMETER / (2 * SPEED)), ("h^2/speed^2", DIAMETER**2 / SPEED**2)]


def temperature_error(mesh, method, temperature, source):
    """The L2 error of the steady temperature in the uniform wind."""
    fluid = bq.Fluid(viscosity=1, diffusivity=DIFFUSIVITY, heat_source=source)
    wall = bq.Wall(velocity=[SPEED, 0], temperature=temperature)
    flow = bq.Flow(mesh, fluid, dict.fromkeys(mesh.boundaries, wall), method)
    state = bq.solve_steady(flow, flow.state(velocity=[SPEED, 0]))
    return bq.errors(state, temperature=temperature)["temperature_l2"]


@pytest.mark.parametrize(("law", "tau"), LAWS)
def test_lps_diffuses_what_the_coarse_space_lacks_by_tau_times_the_speed_squared(law, tau):
    method = bq.TaylorHood(grad_div=0, lps_temperature=law)

    def source(x, y):
        convection = SPEED * 2 * x * y**2
        laplacian = 2 * x**2 + 2 * y**2
        fluctuation = 2 * (y**2 - y + 1 / 6)  # d^2T/dx^2, less its projection onto linear functions
        return convection - DIFFUSIVITY * laplacian - tau * SPEED**2 * fluctuation

    assert temperature_error(bq.box([3, 1]), method, "x^2*y^2", source) < 1e-7


@pytest.mark.parametrize("levels", [1, 2])
def test_lps_takes_h_from_the_cells_that_it_sums_over(levels):
    mesh = bq.box([3, 1]).refined(1)
    method = bq.TaylorHood(grad_div=0, lps_temperature="h/(2*speed)", lps_coarse_degree=-1, lps_levels=levels)
    diameter = DIAMETER if levels == 2 else DIAMETER / 2
    tau = diameter / (2 * SPEED)

    def source(x):
        return SPEED * 2 * x - 2 * (DIFFUSIVITY + tau * SPEED**2)

    assert temperature_error(mesh, method, "x^2", source) < 1e-7


def test_lps_without_a_coarse_space_adds_tau_times_the_speed_squared_to_the_viscosity():
    tau = 0.3
    viscosity = 0.5
    velocity = [SPEED, "x^2"]

    def force(x):
        return SPEED * 2 * x - 2 * (viscosity + tau * SPEED**2)

    mesh = bq.box(3).with_periodic("y")
    fluid = bq.Fluid(viscosity, force=[0, force])
    walls = dict.fromkeys(["left", "right"], bq.Wall(velocity=velocity))
    method = bq.TaylorHood(grad_div=0, lps_velocity=tau, lps_coarse_degree=-1)

    state = bq.solve_steady(bq.Flow(mesh, fluid, walls, method))

    assert bq.errors(state, velocity=velocity)["velocity_l2"] < 1e-7


def test_lps_on_plain_triangles_damps_the_wiggles_of_a_layer_or_says_that_it_cannot(tmp_path):
    def run(settings):
        case = Path(__file__).parents[2] / "data/faults/lps_does_nothing.toml"
        summary = bq.run_case(case, settings | {"output.pictures": False}, out=tmp_path, overwrite=True, quiet=True)
        low, high = summary["temperature_range"]
        return high - low - 1, any("LPS has no effect" in text for text in summary["notices"])

    without, default, whole = map(run, [{"method.lps_temperature": 0}, {}, {"method.lps_coarse_degree": 1}])
    assert default[0] < 0.5 * without[0] and not default[1]
    assert whole[0] == pytest.approx(without[0]) and whole[1]
