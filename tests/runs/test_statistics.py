import math
import shutil
import signal

import numpy as np
import pytest
import pyvista
from scipy.integrate import trapezoid
from support import SMALL

import torchfem_bq as bq
from torchfem_bq.output.folder import field_files, read_columns
from torchfem_bq.runs.history import History
from torchfem_bq.solvers.transient import run as runner

CASE = "rayleigh-benard-2d"
NUMBERS = [f"nusselt_{place}" for place in ("hot", "cold", "volume", "kinetic", "thermal")]
GATHERING = SMALL | {"output.statistics": True, "time.average_from": 0.5, "time.end": 3}
STEADY = {"time": None, "output.every": None, "output.statistics": True, "output.pictures": False, "pr": 1}
STEADY |= {"method": {"degree": 2, "grad_div": 0.1}}


def run(folder, settings, case=CASE, **options):
    return bq.run_case(case, settings, out=folder, quiet=True, **options)


def stop_after(steps, monkeypatch):
    deliver = History.deliver

    def interrupting(self, rows):
        deliver(self, rows)
        if rows[-1]["step"] == steps:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(History, "deliver", interrupting)
    monkeypatch.setattr(runner, "_BLOCK", 0)


@pytest.mark.parametrize("method", [{"degree": 2}, {"scheme": "hdiv"}, {"scheme": "mini"}])
def test_mean_and_rms_fields_are_those_of_the_trapezoid_over_uneven_steps(method, tmp_path, monkeypatch):
    measure = History.measure
    states = []
    monkeypatch.setattr(History, "measure", lambda self, run: states.append(run.state) or measure(self, run))
    monkeypatch.setattr(runner, "_BLOCK", 0)
    settings = {"method": method, "time.cfl": 0.05, "time.step": 0.1, "time.max_step": 0.5}
    run(tmp_path, GATHERING | settings)
    states = [state for state in states if state.time >= 0.5]
    times = np.array([state.time for state in states])
    assert np.ptp(np.diff(times)) > 0.05
    grid = pyvista.read(tmp_path / "statistics.vtu")
    nodes = states[0].temperature.points.numpy()
    places = [grid.find_closest_point([*node, 0]) for node in nodes]
    series = np.array([state.temperature.values.numpy() for state in states])
    mean = trapezoid(series, times, axis=0) / np.ptp(times)
    variance = trapezoid((series - mean) ** 2, times, axis=0) / np.ptp(times)
    assert np.allclose(grid["temperature_mean"][places], mean, atol=1e-12)
    assert np.allclose(grid["temperature_rms"][places] ** 2, variance, atol=1e-12) and variance.max() > 1e-6


def test_profiles_of_a_shear_wave_in_kelvin_and_float32(tmp_path):
    """The layer moves as a whole, as sin(2 pi t), and conducts between 301 and 300."""
    moving = {"velocity": ["sin(2*pi*t)", 0]}
    settings = {
        "fluid": {"viscosity": 1, "diffusivity": 1, "force": ["2*pi*cos(2*pi*t)", 0]},
        "boundary": {"bottom": moving | {"temperature": 301}, "top": moving | {"temperature": 300}},
        "initial.temperature": "301 - y",
        "time": {"end": 2, "step": 0.025, "average_from": 1},
        "solver.precision": "float32",
    }
    statistics = run(tmp_path, GATHERING | settings)["statistics"]
    profiles = {name: np.array(values) for name, values in read_columns(tmp_path / "profiles.csv").items()}
    assert profiles["temperature_mean"] == pytest.approx(301 - profiles["height"], abs=1e-3)
    assert profiles["velocity_x_rms"] == pytest.approx(math.sqrt(0.5), rel=0.01)
    assert max(profiles["temperature_rms"]) < 1e-3 and max(abs(profiles["velocity_x_mean"])) < 1e-3
    assert [statistics[name] for name in ("reynolds", "thermal_layer", "nusselt_thermal")] == pytest.approx(
        [math.sqrt(0.5), 0.5, 1], rel=0.01
    )
    assert statistics["nusselt_kinetic"] is None and (statistics["start"], statistics["end"]) == pytest.approx((1, 2))


@pytest.mark.parametrize(("rayleigh", "expected"), [(1e4, 2.6486), (4e4, 3.9089), (1e5, 4.9943)])
def test_on_steady_rolls_all_five_nusselt_numbers_agree(rayleigh, expected, tmp_path):
    summary = run(tmp_path, STEADY | {"ra": rayleigh, "n": 6, "method": {"degree": 4}})
    statistics = summary["statistics"]
    assert [statistics[name] for name in NUMBERS] == pytest.approx([expected] * 5, rel=0.003) and not summary["notices"]
    assert statistics["reynolds"] == pytest.approx(summary["rms_velocity"] * math.sqrt(rayleigh))
    profiles = {name: np.array(values) for name, values in read_columns(tmp_path / "profiles.csv").items()}
    conducted = -np.gradient(profiles["temperature_mean"], profiles["height"])
    assert profiles["convective_flux"] * math.sqrt(rayleigh) + conducted == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    "settings",
    [
        {"fluid.darcy": 0.1, "fluid.forchheimer": 0.5},
        {"fluid.viscosity": "0.01*exp(-T)", "fluid.diffusivity": "0.01*(1 + T)", "fluid.stress": "symmetric"},
        pytest.param({"boundary.bottom": {"heat_flux": 0.02, "velocity": "slip"}}, marks=pytest.mark.slow),
    ],
)
def test_they_agree_with_drag_with_laws_and_under_a_heat_flux(settings, tmp_path):
    statistics = run(tmp_path, STEADY | {"ra": 1e4, "n": 4, "method": {"degree": 4}} | settings)["statistics"]
    assert statistics["nusselt_hot"] > 1.3
    assert [statistics[name] for name in NUMBERS] == pytest.approx([statistics["nusselt_hot"]] * 5, rel=0.003)


def test_a_coarse_mesh_gets_both_notices_and_a_layer_with_a_source_gets_none_of_disagreement(tmp_path):
    said = " ".join(run(tmp_path / "coarse", STEADY | {"n": 4, "mesh.stretch": 0})["notices"])
    assert "Nusselt numbers disagree" in said and "too few nodes" in said
    heated = run(tmp_path / "heated", STEADY | {"ra": 100, "n": 4, "fluid.heat_source": 0.1})
    assert heated["statistics"]["nusselt_cold"] - heated["statistics"]["nusselt_hot"] == pytest.approx(1)
    assert heated["statistics"]["nusselt_thermal"] is None and not heated["notices"]


def test_an_interrupted_run_ends_with_the_statistics_and_the_frames_of_an_unbroken_one(tmp_path, monkeypatch):
    settings = GATHERING | {"output.every": 1}
    whole = run(tmp_path / "whole", settings)
    stop_after(7, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "broken", settings)
    assert [time for time, _ in field_files(tmp_path / "broken")] == [0, 1, 1.75]
    assert run(tmp_path / "broken", settings, resume=True)["statistics"] == whole["statistics"]
    for name in ("statistics.vtu", "profiles.csv", "fields.pvd", "fields/000002.vtu"):
        assert (tmp_path / "broken" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()


def test_another_window_starts_the_statistics_anew(tmp_path):
    run(tmp_path, GATHERING | {"time.end": 1})
    assert run(tmp_path, GATHERING | {"time.end": 2}, resume=True)["statistics"]["start"] == 0.5
    with pytest.raises(bq.InputError, match="would be lost"):
        run(tmp_path, GATHERING | {"time.end": 2, "time.average_from": 1}, resume=True)
    assert (tmp_path / "statistics.vtu").exists()
    summary = run(tmp_path, GATHERING | {"time.average_from": 1}, resume=True)
    assert summary["statistics"]["start"] == 2.25 and "statistics begin after t = 2" in " ".join(summary["notices"])
    with pytest.raises(bq.InputError, match=r"needs time\.average_from"):
        run(tmp_path / "other", GATHERING | {"time.average_from": None})


def test_a_run_that_settles_early_has_its_steady_state_for_statistics_and_stays_settled(tmp_path):
    settings = GATHERING | {"ra": 100, "time.end": 500, "time.average_from": 400, "time.steady_tolerance": 1e-3}
    first = run(tmp_path, settings)
    again = run(tmp_path, settings, resume=True)
    assert first["time"] == again["time"] < 400 and first["statistics"] == again["statistics"]
    assert first["statistics"]["nusselt_thermal"] == pytest.approx(1, abs=1e-3)


def test_statistics_outlast_a_refinement(tmp_path):
    """The temperature is 1 - y + t, so its mean from 1 to 3 is 3 - y."""
    walls = {"bottom": {"temperature": "1 + t"}, "top": {"temperature": "t", "velocity": ["t > 1.6", 0]}}
    settings = {"fluid": {"viscosity": 1, "diffusivity": 1, "heat_source": 1}, "boundary": walls, "n": 2}
    settings |= {"initial.temperature": "1 - y", "time.average_from": 1, "mesh.cell_type": "triangle"}
    summary = run(tmp_path, GATHERING | settings | {"adapt": {"variation": 0.3, "every": 2, "min_size": 0.3}})
    grid = pyvista.read(tmp_path / "statistics.vtu")
    assert summary["cells"] > 16 and grid["temperature_mean"] == pytest.approx(3 - grid.points[:, 1], abs=0.01)


def test_a_run_folder_goes_on_elsewhere_without_its_mesh_file(tmp_path):
    (tmp_path / "case").mkdir()
    bq.box(2).to_meshio().write(tmp_path / "case/box.vtu")
    case = tmp_path / "case/case.toml"
    case.write_text(
        "mesh.file = 'box.vtu'\nfluid.viscosity = 1\nboundary.top.velocity = [1, 0]\ntime = {end = 1, step = 1}"
    )
    run(tmp_path / "run", {"output.pictures": False}, case)
    shutil.rmtree(tmp_path / "case")
    moved = shutil.move(tmp_path / "run", tmp_path / "moved")
    summary = bq.run_case(moved, {"time.end": 2}, resume=True, quiet=True)
    assert summary["steps"] == 2 and not any("changes" in text for text in summary["notices"])
    assert bq.run_case(moved, overwrite=True, quiet=True)["steps"] == 2 and (moved / "mesh-copy/box.vtu").is_file()


@pytest.mark.slow
def test_explicit_steps_sample_the_costly_numbers_and_lose_no_accuracy(tmp_path):
    settings = GATHERING | {"method": {"degree": 4}, "time": {"end": 6, "step": 0.05, "average_from": 2}}
    implicit = run(tmp_path / "implicit", settings)
    explicit = run(tmp_path / "explicit", settings | {"time.scheme": "explicit"})
    for name in (*NUMBERS, "reynolds"):
        assert explicit["statistics"][name] == pytest.approx(implicit["statistics"][name], rel=0.02)
    assert explicit["nusselt"]["sigma"] == pytest.approx(implicit["nusselt"]["sigma"], rel=0.05)


def test_the_error_of_the_reynolds_number_is_that_of_the_speed_that_it_follows(tmp_path):
    """A plug flow whose speed hardly varies, so that its rms has the error of its mean."""
    moving = {"velocity": ["3 + 0.03*sin(2*pi*t)", 0]}
    settings = {
        "fluid": {"viscosity": 0.5, "diffusivity": 1, "force": ["0.06*pi*cos(2*pi*t)", 0]},
        "boundary": {"bottom": moving | {"temperature": 1}, "top": moving | {"temperature": 0}},
        "initial": {"temperature": "1 - y", "velocity": [3, 0]},
        "time": {"end": 1.25, "step": 0.05, "average_from": 0.25},
    }
    statistics = run(tmp_path, GATHERING | settings)["statistics"]
    times = np.linspace(0.25, 1.25, 21)
    speed, error = bq.time_mean(times, 3 + 0.03 * np.sin(2 * np.pi * times))
    assert statistics["reynolds"] == pytest.approx(speed / 0.5, rel=1e-3)
    assert statistics["reynolds_error"] == pytest.approx(error / 0.5, rel=0.1)
