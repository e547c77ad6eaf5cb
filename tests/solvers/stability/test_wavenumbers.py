"""Modes with a wavenumber, against exact and published values, and against the same flow in 3D."""

import json
import math

import pytest
import torch
from scipy.special import jn_zeros, jnp_zeros
from support import command

import torchfem_bq as bq

pytestmark = pytest.mark.filterwarnings("ignore:the mesh is too coarse")

SLIP = bq.Wall(velocity="slip")
PLATES = {"bottom": bq.Wall(temperature=0.5), "top": bq.Wall(temperature=-0.5)}


def layer(rayleigh, wall="no-slip"):
    """It is so narrow that its modes vary only across the plane."""
    plates = {"bottom": bq.Wall(velocity=wall, temperature=1), "top": bq.Wall(velocity=wall, temperature=0)}
    mesh = bq.box([1, 2], size=[0.1, 1], periodic=["x"])
    return bq.Flow(mesh, bq.Fluid(1, 1, buoyancy=[0, rayleigh]), plates, bq.TaylorHood(degree=5))


def cylinder(rayleigh, mesh=None, degree=4):
    mesh = mesh or bq.box([2, 4], size=[0.5, 1], origin=[0, -0.5], stretch=0.5).axisymmetric()
    return bq.Flow(mesh, bq.Fluid.free_fall(rayleigh, 1), PLATES, bq.TaylorHood(degree=degree))


def test_a_wave_across_a_layer_between_slip_plates_grows_at_rayleigh_s_rate():
    squares = math.pi**2 + 2.5**2
    result = bq.stability(layer(900, "slip"), count=1, wavenumber=2.5)
    assert result.eigenvalues[0].item() == pytest.approx(2.5 * math.sqrt(900 / squares) - squares, rel=1e-6)
    real, imaginary = result.modes[0]
    rising = real.velocity.gradient([0.05, 0.2])[1, 1]
    assert float(imaginary.velocity([0.05, 0.2])[2]) == pytest.approx(float(rising) / 2.5, rel=1e-3)


@pytest.mark.parametrize("wavenumber", [1, 2, -3])
@pytest.mark.parametrize("cell_type", ["quadrilateral", "triangle"])
def test_heat_in_a_spinning_tank_fades_as_bessel_s_function_and_turns_with_it(cell_type, wavenumber):
    spinning = bq.Wall(velocity=[0, 0, "3*x"])
    walls = {"bottom": SLIP, "top": SLIP, "right": spinning}
    mesh = bq.box([4, 1], size=[1, 0.3], cell_type=cell_type).axisymmetric()
    flow = bq.Flow(mesh, bq.Fluid(10, 0.2), walls, bq.TaylorHood(degree=4))
    expected = -0.2 * jnp_zeros(abs(wavenumber), 1)[0] ** 2 - 3j * wavenumber
    assert bq.stability(flow, count=1, wavenumber=wavenumber).eigenvalues[0].item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("wavenumber", [1, 2])
def test_a_flow_across_a_pipe_fades_as_stokes_mode_in_a_disc(wavenumber):
    mesh = bq.box([3, 1], size=[1, 0.2]).axisymmetric()
    flow = bq.Flow(mesh, bq.Fluid(1), {"bottom": SLIP, "top": SLIP}, bq.TaylorHood(degree=5))
    found = bq.stability(flow, count=1, wavenumber=wavenumber).eigenvalues[0].item()
    assert found == pytest.approx(-(jn_zeros(wavenumber + 1, 1)[0] ** 2), rel=1e-5)


def test_a_slip_sphere_is_free_to_turn_about_an_axis_across_its_own():
    polar = bq.box([2, 6], origin=[0.5, 0], size=[0.5, math.pi]).mapped(["x*sin(y)", "-x*cos(y)"], order=4)
    flow = bq.Flow(polar.axisymmetric(), bq.Fluid(1), {"left": SLIP, "right": SLIP}, bq.TaylorHood(degree=4))
    first, second = bq.stability(flow, count=2, wavenumber=1).eigenvalues.abs().tolist()
    assert first < 1e-3 * second


@pytest.mark.slow
def test_the_onset_in_a_cylinder_is_a_single_roll():
    result = bq.critical_value(cylinder, 4000, count=1, wavenumber=1)
    assert result.critical == pytest.approx(3768.5, rel=1e-3)


@pytest.mark.slow
def test_the_neutral_curve_of_a_layer_has_chandrasekhar_s_minimum():
    result = bq.critical_value(layer, 2000, count=1, wavenumber=[2, 3, 4.5])
    assert result.critical == pytest.approx(1707.762, rel=1e-4)
    assert result.wavenumber == pytest.approx(3.116, rel=3e-3)
    assert result.curve["wavenumber"][0] == 2 and result.curve["critical"][0] == pytest.approx(2177.41, rel=1e-4)


@pytest.mark.slow
def test_a_flow_that_is_unstable_below_its_critical_value_is_so_first_at_the_highest():
    result = bq.critical_value(lambda value: layer(1 / value, "slip"), 1e-3, count=1, wavenumber=[1.5, 2.2, 3])
    assert 1 / result.critical == pytest.approx(27 * math.pi**4 / 4, rel=1e-4)


def test_the_fastest_wave_at_an_end_of_those_given_gets_a_notice():
    with pytest.warns(bq.Notice, match="least stable wavenumber, 2, is at an end"):
        result = bq.stability(layer(2000), count=1, wavenumber=torch.tensor([1.0, 2.0]))
    assert result.curve["growth_rate"][1] == pytest.approx(result.eigenvalues[0].real.item())


@pytest.mark.slow
def test_a_run_in_3d_from_a_mode_grows_at_its_rate():
    result = bq.stability(cylinder(6000), count=1, wavenumber=1)
    start = result.disturbed(cylinder(6000, bq.cylinder(2, order=5), degree=5), amplitude=1e-4)
    simulation = bq.Simulation(start.flow, start, step=0.1, scheme="explicit")
    speeds = [float(bq.rms_velocity(state)) for state in (start, simulation.run(10))]
    assert math.log(speeds[1] / speeds[0]) / 10 == pytest.approx(result.eigenvalues[0].real.item(), rel=0.01)


@pytest.mark.slow
def test_an_axisymmetric_run_agrees_with_the_cylinder_in_3d():
    def run(mesh, lid, rotation):
        walls = {"bottom": bq.Wall(temperature=0), "top": bq.Wall(velocity=lid, temperature=1)}
        flow = bq.Flow(mesh, bq.Fluid(0.01, 0.02, buoyancy="up", rotation=rotation), walls, bq.TaylorHood(degree=5))
        height = "y" if mesh.dim == 2 else "z"
        return bq.Simulation(flow, flow.state(temperature=f"0.5 + {height}"), step=0.05).run(2)

    plane = run(bq.box([2, 4], size=[0.5, 1], origin=[0, -0.5]).axisymmetric(), [0, 0, "4*x*(1 - 4*x^2)"], 0.5)
    turning = "4*(1 - 4*(x^2 + y^2))"
    body = run(bq.cylinder(2, order=5), [f"-y*{turning}", f"x*{turning}", 0], [0, 0, 0.5])
    assert float(bq.kinetic_energy(plane)) == pytest.approx(float(bq.kinetic_energy(body)), rel=3e-3)
    assert float(bq.heat_flow(plane, "top")) == pytest.approx(float(bq.heat_flow(body, "top")), rel=3e-3)
    lifted = body.flow.state(velocity=plane.velocity).velocity
    point = [0.2, -0.15, 0.35]
    assert lifted(point).tolist() == pytest.approx(body.velocity(point).tolist(), abs=1e-3)


def test_a_section_turns_into_a_body_with_its_volume_and_its_vectors():
    walls = dict.fromkeys(("bottom", "top", "right"), bq.Wall(velocity=[0, 1, "2*x"]))
    state = bq.Flow(bq.box(2, size=[1, 3]).axisymmetric(), bq.Fluid(1), walls).state(velocity=[0, 1, "2*x"])
    for degrees in (90, 360):
        body = bq.to_pyvista(state, revolve=degrees)
        assert body.volume == pytest.approx(3 * math.pi * degrees / 360, rel=2e-3)
        x, y, _ = body.points.T
        assert body["velocity"].T.tolist() == [pytest.approx(each, abs=1e-6) for each in (-2 * y, 2 * x, 1 + 0 * x)]


@pytest.mark.slow
def test_the_command_draws_a_curve_and_writes_a_mode_that_starts_a_run(tmp_path):
    settings = ["--set", "n=2", "--set", "method.degree=3", "--set", "ra=6000"]
    options = ["--wavenumber", "0,1,2", "--adjoint", "--count", "1", "--json", "--out", tmp_path]
    facts = json.loads(command("stability", "cylinder-onset", *settings, *options).stdout)
    assert facts["wavenumber"] == 1 and [row["growth_rate"] > 0 for row in facts["curve"]] == [False, True, False]
    assert facts["sensitivity"]["position"][1] == pytest.approx(0, abs=0.2)
    assert {"curve.csv", "curve.png", "adjoint_1.vtu"} < {file.name for file in tmp_path.iterdir()}
    changes = {"n": 1, "ra": 6000, "time.end": 0.1, "time.average_from": None, "output.pictures": False}
    changes |= {"initial": {"from": str(tmp_path / "mode_1.npz"), "amplitude": 0.1}}
    summary = bq.run_case("rayleigh-benard-cylinder", changes, out=tmp_path / "run", quiet=True)
    assert 0.1 < summary["rms_velocity"] / (0.1 / math.sqrt(6000)) < 1  # a tenth of the speed of diffusion, at most


@pytest.mark.parametrize(
    ("flow", "wavenumber", "cause"),
    [
        (lambda: cylinder(1000), 1.5, "must be a whole number, not 1.5"),
        (lambda: layer(1000), math.nan, "finite number"),
        (lambda: layer(1000), [], "empty"),
        (lambda: bq.Flow(bq.box([1, 1, 1]), bq.Fluid(1)), 1, "plane or an axisymmetric flow"),
        (lambda: bq.Flow(bq.box(2, cell_type="triangle"), bq.Fluid(1), method=bq.DG()), 1, "cannot go with dg"),
        (lambda: bq.Flow(bq.box(2), bq.Fluid(1, [1, 2]), PLATES), 1, "no value across the plane"),
    ],
)
def test_a_wavenumber_without_meaning_is_refused(flow, wavenumber, cause):
    with pytest.raises(bq.InputError, match=cause):
        bq.stability(flow(), wavenumber=wavenumber)


def test_a_third_diffusivity_acts_across_the_plane():
    flow = bq.Flow(bq.box([1, 2], size=[0.1, 1]), bq.Fluid(100, [1, 2, 5]), PLATES, bq.TaylorHood(degree=5))
    found = bq.stability(flow, count=1, wavenumber=[-3, 3]).eigenvalues[0].item()
    assert found == pytest.approx(-2 * math.pi**2 - 5 * 3**2, rel=1e-6)
