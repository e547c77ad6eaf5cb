import json
import math

import numpy as np
import pytest
import pyvista
import scipy.linalg
from support import command, simulate

import torchfem_bq as bq
from torchfem_bq.runs.stability import analyse
from torchfem_bq.solvers.stability import critical
from torchfem_bq.solvers.stability.pencil import Pencil

K = math.pi / math.sqrt(2)


def slip_cell(rayleigh, method=None, prandtl=1.0, **options):
    """Half a wave between slip walls, whose eigenvalues are known in closed form."""
    walls = {"left": None, "right": None, "bottom": 300.5, "top": 299.5}
    walls = {side: bq.Wall(velocity="slip", temperature=value) for side, value in walls.items()}
    fluid = bq.Fluid(prandtl, 1, buoyancy=[0, prandtl * rayleigh], reference_temperature=300, **options)
    method = method or bq.TaylorHood(degree=4)
    cells = 24 if method.scheme == "mini" else 4
    mesh = bq.box(cells, size=[math.pi / K, 1], cell_type="triangle", crossed=True)
    return bq.Flow(mesh, fluid, walls, method)


def exact_rate(rayleigh, prandtl=1.0):
    square = K**2 + math.pi**2
    return max(np.roots([1, (1 + prandtl) * square, prandtl * (square**2 - rayleigh * K**2 / square)]), key=np.imag)


@pytest.mark.parametrize("method", [bq.TaylorHood(degree=4), bq.Mini(), bq.Hdiv(degree=3), bq.DG(degree=3)])
def test_every_scheme_has_the_exact_growth_rate_and_mode(method):
    result, square = bq.stability(slip_cell(1000, method), count=2), K**2 + math.pi**2
    within = 0.05 if method.scheme == "mini" else 1e-3
    expected = [math.sqrt(1000 * k**2 / (k**2 + math.pi**2)) - k**2 - math.pi**2 for k in (K, 2 * K)]
    assert result.eigenvalues.tolist() == pytest.approx(expected, rel=within)
    mode = result.modes[0][0]
    shape = mode.temperature([[0.3, 0.4], [0, 0.5]])
    assert float(shape[0] / shape[1]) == pytest.approx(math.cos(0.3 * K) * math.sin(0.4 * math.pi), rel=within)
    assert float(mode.velocity([0, 0.5])[1] / shape[1]) == pytest.approx(expected[0] + square, rel=within)


def test_a_stably_stratified_layer_has_gravity_waves_far_from_the_real_axis():
    found = bq.stability(slip_cell(-1e5, prandtl=0.1), count=3).eigenvalues.tolist()
    assert exact_rate(-1e5, 0.1).imag > 50 and found[0] == pytest.approx(exact_rate(-1e5, 0.1), rel=1e-4)


def test_without_inertia_only_the_temperature_evolves():
    square = K**2 + math.pi**2
    found = bq.stability(slip_cell(1000, inertia=False), count=1).eigenvalues[0]
    assert complex(found) == pytest.approx(1000 * K**2 / square**2 - square, rel=1e-4)


def test_the_leading_eigenvalues_of_a_crowded_spectrum_are_those_of_the_dense_problem():
    walls = {"left": bq.Wall(temperature=1), "right": bq.Wall(temperature=0)}
    flow = bq.Flow(bq.box(7, stretch=1.5), bq.Fluid.free_fall(2e5, 0.1), walls, bq.TaylorHood(grad_div=0.05))
    pencil = Pencil(flow._model, None)
    values = scipy.linalg.eigvals(-pencil._jacobian.toarray(), pencil._mass.toarray())
    values = sorted(values[(np.abs(values) < 1e5) & (values.imag >= 0)], key=lambda value: -value.real)
    assert bq.stability(flow, bq.State(flow, pencil.state), count=8).eigenvalues.tolist() == pytest.approx(
        values[:8], rel=1e-5
    )
    assert sum(value.imag > 0 for value in values[:8]) >= 3


HEATED_BELOW = {"bottom": bq.Wall(temperature=1), "top": bq.Wall(temperature=0)}


@pytest.mark.parametrize(
    ("rayleigh", "options", "oscillates"),
    [(2e3, {}, False), (1e6, {}, False), (-1e5, {}, True), (1e4, {"heat_source": 0.1}, True)],
)
def test_complex_shifts_are_skipped_only_where_the_dense_spectrum_is_real(rayleigh, options, oscillates, monkeypatch):
    fluid = bq.Fluid(0.01, 0.01, buoyancy=[0, 1e-4 * rayleigh], **options)
    flow = bq.Flow(bq.box([6, 5], size=[2, 1], periodic=["x"]), fluid, HEATED_BELOW)
    pencil = Pencil(flow._model, None)
    values = scipy.linalg.eigvals(-pencil._jacobian.toarray(), pencil._mass.toarray())
    values = sorted(values[(np.abs(values) < 1e5) & (values.imag > -1e-8)], key=lambda value: -value.real)
    near = Pencil.near
    shifts = []
    monkeypatch.setattr(Pencil, "near", lambda self, shift, **rest: shifts.append(shift) or near(self, shift, **rest))
    assert bq.stability(flow, count=5).eigenvalues.tolist() == pytest.approx(values[:5], rel=1e-5)
    assert any(shift.imag for shift in shifts) == oscillates


def test_a_run_in_time_grows_at_the_rate_of_the_eigenvalue():
    walls = {"bottom": bq.Wall(temperature=0.5), "top": bq.Wall(temperature=-0.5)}
    flow = bq.Flow(bq.box(5), bq.Fluid.free_fall(5e3, 0.7), walls, bq.TaylorHood(grad_div=0.1))
    result = bq.stability(flow, count=1)
    mode = result.modes[0][0]
    temperature = result.state.temperature.values + 1e-4 * mode.temperature.values
    start = flow.state(velocity=1e-4 * mode.velocity.values, temperature=temperature)
    growth = bq.rms_velocity(simulate(flow, start, step=0.1, end=10)) / bq.rms_velocity(start)
    assert growth > 2 and math.log(growth) / 10 == pytest.approx(float(result.eigenvalues[0].real), rel=0.01)


@pytest.mark.slow
def test_the_critical_value_is_found_from_the_stable_side_where_the_parameter_must_fall():
    result = bq.critical_value(lambda inverse: slip_cell(1 / inverse, bq.TaylorHood(degree=3)), 1 / 400, count=1)
    assert 1 / result.critical == pytest.approx(27 * math.pi**4 / 4, rel=1e-3) and abs(result.eigenvalues[0]) < 1e-3


@pytest.mark.slow
def test_the_command_finds_the_onset_between_rigid_plates_and_writes_the_modes(tmp_path):
    facts = json.loads(
        command("stability", "onset", "--set=n=4", "--critical", "ra", "--json", "--out", tmp_path).stdout
    )
    assert facts["critical"] == pytest.approx(1707.762, rel=1e-4) and len(facts["eigenvalues"]) == 6
    assert facts == json.loads((tmp_path / "stability.json").read_text())
    mode = pyvista.read(tmp_path / "mode_1.vtu")
    assert np.abs(mode["velocity"]).max() == pytest.approx(1, rel=0.05) and abs(mode["velocity_imag"]).max() < 1e-6


@pytest.mark.slow
def test_a_periodic_layer_that_can_slide_has_its_onset_too(tmp_path):
    settings = {"boundary.bottom.velocity": "slip", "boundary.top.velocity": "slip", "k": K, "ra": 500, "n": 4}
    facts = analyse("onset", settings, "ra", 3, tmp_path)
    assert facts["critical"] == pytest.approx(657.511, rel=1e-4) and facts["eigenvalues"][0][1] == 0


@pytest.mark.slow
def test_between_moving_plates_the_onset_is_the_same_but_oscillates(tmp_path):
    settings = {"boundary.bottom.velocity": [2, 0], "boundary.top.velocity": [2, 0], "n": 4}
    facts = analyse("onset", settings, "ra", 1, tmp_path)
    assert facts["critical"] == pytest.approx(1707.762, rel=1e-4)
    assert facts["eigenvalues"][0] == pytest.approx([0, 2 * 3.117], abs=1e-3)


@pytest.mark.parametrize(
    ("settings", "parameter", "cause"),
    [({}, "raa", "Did you mean 'ra'"), ({"ra": 0}, "ra", "cannot start from 0"), ({}, "fluid.buoyancy", "a number")],
)
def test_a_parameter_that_cannot_be_varied_is_refused(settings, parameter, cause, tmp_path):
    with pytest.raises(bq.InputError, match=cause):
        analyse("onset", settings, parameter, 1, tmp_path)


def test_a_growth_rate_that_jumps_at_its_root_gives_no_critical_value():
    assert critical._root(lambda place: place - 0.1, 0.0, 0.3) == pytest.approx(0.1)
    assert critical._root(
        lambda place: max(place - 0.1, -0.003) + 30 * max(place - 0.1, 0) ** 2, 0.0, 0.3
    ) == pytest.approx(0.1, abs=1e-4)
    with pytest.raises(bq.SolveError, match="jumps"):
        critical._root(lambda place: place - 0.1 + math.copysign(0.1, place - 0.1), 0.0, 0.3)


def test_a_leading_mode_that_is_only_the_mesh_s_gets_a_notice():
    """Far above the onset, the fastest mode is as narrow as the mesh allows."""
    with pytest.warns(bq.Notice, match="too coarse for the leading mode"):
        bq.stability(slip_cell(1e8, bq.TaylorHood()), count=1)
