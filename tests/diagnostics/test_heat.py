import math

import numpy as np
import pytest
from scipy.signal import lfilter
from support import CELL_TYPES, rough_box, simulate

import torchfem_bq as bq
from torchfem_bq.diagnostics.nusselt import Plates
from torchfem_bq.diagnostics.statistics import time_mean


def test_conduction_has_nusselt_number_one_in_any_units_and_with_kappa_of_t():
    walls = {"bottom": bq.Wall(temperature=302), "top": bq.Wall(temperature=300)}
    flow = bq.Flow(bq.box([1, 12], size=[3, 2]), bq.Fluid(1, "5*exp((T - 300)/2)", reference_temperature=301), walls)
    state = simulate(flow, step=0.2, end=50, steady_tolerance=1e-9)
    assert float(bq.heat_flow(state, "bottom")) == pytest.approx(3 / 2 * 10 * (math.e - 1), rel=1e-6)
    assert [float(bq.nusselt(state, "bottom", "top", at)) for at in ("volume", "hot", "cold")] == pytest.approx([1] * 3)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_the_heat_budget_closes_where_heated_walls_share_edges(cell_type):
    walls = {"left": bq.Wall(temperature="y^2"), "bottom": bq.Wall(temperature=0), "top": bq.Wall(heat_flux="x")}
    flow = bq.Flow(rough_box(2, cell_type), bq.Fluid(1, 1, heat_source=3), walls)
    state = simulate(flow, step=10, end=1000, steady_tolerance=1e-10)
    flows = {name: float(bq.heat_flow(state, name)) for name in flow.mesh.boundaries}
    assert sum(flows.values()) == pytest.approx(-3, abs=1e-8)
    assert flows["top"] == pytest.approx(0.5) and flows["right"] == 0


def test_nusselt_numbers_through_planes_are_the_integrals_on_them():
    mesh = bq.cylinder(3, stretch=1)
    walls = dict.fromkeys(mesh.boundaries, bq.Wall(velocity=[0, 0, "x"], temperature="-z + x*(0.25 - z^2)"))
    flow = bq.Flow(mesh, bq.Fluid(1, 0.01), walls, bq.TaylorHood(degree=4))
    state = flow.state(velocity=[0, 0, "x"], temperature="-z + x*(0.25 - z^2)")
    expected = [1 + (0.25 - z**2) / 16 / 0.01 for z in (-0.5, -0.25, 0, 0.25, 0.5)]
    assert Plates(flow._model, "bottom", "top").through_planes(state._solution).tolist() == pytest.approx(
        expected, rel=1e-3
    )
    with pytest.raises(bq.InputError, match="face each other"):
        bq.nusselt(state, "bottom", "side")


def test_the_error_bar_allows_for_autocorrelation():
    count, memory = 100_000, 0.95
    series = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=count))
    assert time_mean(np.arange(count), series)[1] == pytest.approx(1 / (1 - memory) / math.sqrt(count), rel=0.1)


def test_the_mean_weights_uneven_steps():
    times = np.linspace(0, 1, 50) ** 3
    assert time_mean(times, times)[0] == pytest.approx(0.5)
