import json

import pytest
import pyvista
from support import command

import torchfem_bq as bq
from torchfem_bq.output.folder import read_history
from torchfem_bq.runs.accuracy.rates import table_of_rates


def run(case, folder, **settings):
    return bq.run_case(case, {"output.pictures": False} | settings, out=folder, quiet=True)


@pytest.mark.parametrize(
    ("case", "nusselt", "rms", "within"),
    [
        ("blankenbach-1a", 4.884409, 42.864947, 1e-4),
        pytest.param("blankenbach-2a", 10.066, 480.4334, 2e-3, marks=pytest.mark.slow),
    ],
)
def test_blankenbach(case, nusselt, rms, within, tmp_path):
    summary = run(case, tmp_path)
    assert summary["nusselt"]["cold"] == pytest.approx(nusselt, rel=within)
    assert summary["rms_velocity"] == pytest.approx(rms, rel=within)


@pytest.mark.parametrize("scheme", ["taylor-hood", "mini", "hdiv", pytest.param("dg", marks=pytest.mark.slow)])
def test_a_steady_run_folder_is_the_same_for_every_scheme(scheme, tmp_path):
    summary = run("porous-cavity", tmp_path, **{"n": 12, "method.scheme": scheme})
    assert summary["status"] == "finished" and summary["steps"] == len(read_history(tmp_path)["change"])
    assert summary["heat_flow"]["left"] == pytest.approx(3.990043, rel=0.05)
    grid = pyvista.read(tmp_path / "fields.pvd")[0]
    probe = pyvista.PolyData([[0.5, 0.8, 0]]).sample(grid)
    assert probe["velocity"][0, 0] == pytest.approx(summary["probes"][0]["velocity"][0], rel=0.01)


def test_a_failed_steady_run_keeps_its_last_iterate_and_has_no_results(tmp_path):
    with pytest.raises(bq.SolveError):
        run("porous-cavity", tmp_path, **{"n": 3, "ra": 1e9, "solver.nonlinear": "newton"})
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["status"] == "failed" and summary.get("rms_velocity") is None
    assert (tmp_path / "fields.pvd").exists()


def test_the_heated_lid_cavity_drags_heat_along(tmp_path):
    summary = run("heated-lid-cavity", tmp_path, n=8)
    assert summary["probes"][0]["velocity"][0] > 0 and summary["force"]["top"][0] < 0
    assert summary["heat_flow"]["left"] == pytest.approx(-summary["heat_flow"]["right"], rel=1e-3)


@pytest.mark.parametrize("s", [3, 3.5, 4])
def test_section_5_1_of_the_forchheimer_paper_has_order_2(s, tmp_path):
    found = bq.converge("manufactured-forchheimer", {"s": s, "n": 16}, levels=2, out=tmp_path)["rates"]
    assert [found[norm][0] for norm in ("velocity_h1", "temperature_h1", "pressure_l2")] == pytest.approx(
        [2] * 3, abs=0.15
    )


@pytest.mark.slow
def test_each_degree_at_least_halves_the_error_of_the_dg_case(tmp_path):
    errors = [run("manufactured-dg", tmp_path / str(k), k=k)["errors"]["velocity_energy"] for k in (1, 2, 3)]
    assert errors[0] > 2 * errors[1] > 4 * errors[2]


@pytest.mark.slow
def test_converge_prints_rates_and_plots_them(tmp_path):
    result = command("converge", "manufactured-hdiv", "--levels", 2, "--json", "--out", tmp_path)
    assert json.loads(result.stdout)["rates"]["velocity_energy"][0] == pytest.approx(2, abs=0.15)
    assert (tmp_path / "convergence.png").exists() and (tmp_path / "convergence.csv").exists()


def test_converge_in_time(tmp_path):
    settings = {"n": 2, "time.step": 0.05, "time.end": 0.5, "solver": None, "solver.kernels": "torch"}
    settings |= {
        "exact.velocity": [0, 0],
        "exact.pressure": 0,
        "exact.temperature": "x*y*cos(3*t)",
        "fluid.diffusivity": 1,
    }
    result = bq.converge("manufactured-forchheimer", settings, levels=2, time=True, out=tmp_path)
    assert result["rates"]["temperature_l2"][0] == pytest.approx(2, abs=0.15) and "dt" in table_of_rates(result)
