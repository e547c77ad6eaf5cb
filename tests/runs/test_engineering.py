"""One case in SI units with every kind of opening, contact, radiation and table, in all ways to run it."""

import json
import signal
import subprocess
from pathlib import Path

import pytest
import torch
from processes import PATIENCE, PRODUCT, started, wait_until
from support import flags, hits

import torchfem_bq as bq
from torchfem_bq.output.folder import read_history
from torchfem_bq.runs.describe import describe_case
from torchfem_bq.solvers.transient import integrator

pytest.importorskip("embreex")

CASE = Path(__file__).parents[1] / "data/housing.toml"
SHORT = {"time.end": 0.05, "time.step": 0.0125, "time.tolerance": None, "time.max_step": None}


def run(folder, settings=None, **options):
    return bq.run_case(CASE, settings, out=folder, quiet=True, **options)


def results(folder):
    summary = json.loads((folder / "summary.json").read_text())
    return (folder / "history.csv").read_text(), {key: summary[key] for key in summary.keys() - {"seconds", "notices"}}


def readings(summary):
    flows = summary["heat_flow"], summary["radiative_flow"], summary["region_temperature"]["chip"]
    return [*(value for each in flows for value in each.values()), 1e4 * summary["volume_flow"]["left"]]


def test_the_heat_of_a_steady_state_adds_up(tmp_path):
    summary = run(tmp_path, {"time": None})
    conducted, radiated, carried = (summary[key] for key in ("heat_flow", "radiative_flow", "carried_heat"))
    outer = conducted.keys() - summary["inner_boundaries"]
    assert summary["generated_heat"] == pytest.approx(2)
    assert sum(conducted[name] + radiated[name] + carried.get(name, 0) for name in outer) == pytest.approx(-2)
    assert conducted["chip"] + radiated["chip"] - conducted["glue"] == pytest.approx(2)
    assert sum(radiated.values()) == pytest.approx(0, abs=1e-12) and radiated["chip"] > 0.1


def test_a_stored_state_has_its_jump_and_its_units(tmp_path):
    summary = run(tmp_path, SHORT | {"output.every": 0.025, "solver.kernels": "torch"})
    stored = bq.open_run(tmp_path)
    state = stored.state(0.025)
    assert float(bq.radiative_flow(state, "chip")) == pytest.approx(stored.history["radiative_flow_chip"][1], rel=1e-9)
    assert (summary["units"]["radiative_flow_chip"], summary["units"]["time"]) == ("W/m", "s")


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["auto", "pressure-correction"])
def test_it_resumes_after_a_kill_and_is_replayed_to_the_same_bits(scheme, tmp_path, monkeypatch):
    settings = {"time.scheme": scheme, "output.checkpoint_every": 0.1}
    line = [*PRODUCT, "run", CASE, *flags(settings), "--out", tmp_path / "broken"]
    with started(line, stderr=subprocess.DEVNULL) as process:
        wait_until(lambda: max(read_history(tmp_path / "broken").get("time", []), default=0) > 0.3, process)
        process.send_signal(signal.SIGKILL)
        process.wait(PATIENCE)
    bq.run_case(tmp_path / "broken", resume=True, quiet=True)
    monkeypatch.setattr(integrator, "Programs", lambda device, members: None)
    run(tmp_path / "whole", settings)
    assert results(tmp_path / "broken") == results(tmp_path / "whole")


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["pressure-correction", "explicit", None])
def test_it_gives_the_same_on_the_device(gpu, scheme, tmp_path):
    settings = SHORT | {"time.scheme": scheme, "time.end": 0.025} if scheme else {"time": None}
    settings = settings | {"solver.kernels": "torch", "solver.tolerance": 1e-10}
    cpu, device = (readings(run(tmp_path / name, settings, device=name)) for name in ("cpu", "gpu"))
    assert device == pytest.approx(cpu, rel=1e-6, abs=1e-8)


@pytest.mark.slow
def test_it_runs_in_single_precision(tmp_path):
    double = run(tmp_path / "double", SHORT)
    single = run(tmp_path / "single", SHORT | {"solver.precision": "float32", "solver.tolerance": 1e-5})
    assert readings(single) == pytest.approx(readings(double), rel=1e-3, abs=2e-3)


def controlled(scheme, factors):
    """The same in Python, with `factors` on five of its data. The result reads the fields and the reactions."""
    mesh = bq.box([4, 4], size=[0.04, 0.016])
    mesh = mesh.with_region("board", "y < 0.004").with_region("chip", "0.01 < x < 0.02 and 0.004 < y < 0.008")
    mesh = mesh.with_boundary("vent", "y > 0.0159 and 0.02 < x < 0.03")
    mesh = mesh.with_boundary("glue", "abs(y - 0.004) < 1e-6 and 0.01 < x < 0.02", inside=True)
    walls = {
        "left": bq.Outflow(fan="fan*curve(flow_rate)", hydrostatic=False),
        "right": bq.Outflow(pressure=1e-3, hydrostatic=False),
        "vent": bq.Wall(flow_rate="1e-5*draught", temperature=299),
        "glue": bq.Wall(contact_resistance="0.01*glue"),
        **dict.fromkeys(["top", "board", "chip"], bq.Wall(emissivity=0.8)),
    }
    solid = {"solid": True, "density": 10, "specific_heat": 700}
    chip = bq.Region(conductivity="400*k*curve(1e-5*(T - 290.5))", power="5000*load*curve(1e-3*t)", **solid)
    flow = bq.Flow(
        mesh,
        bq.Fluid(material="air", gravity=[0, -9.81], reference_temperature=300),
        walls,
        regions={"board": bq.Region(conductivity=0.2, **solid), "chip": chip},
        tables={"curve": bq.Table.read(CASE.with_name("fan.csv"))},
        controls=dict(zip(["fan", "draught", "glue", "k", "load"], factors)),
    )
    simulation = bq.Simulation(flow, step=0.001, scheme=scheme, tolerance=1e-12)
    state = simulation.run(0.055)
    chip = bq.region_temperature(state, "chip")["mean"]
    return simulation, chip + 100 * bq.radiative_flow(state, "top") + 1e5 * bq.volume_flow(state, "left")


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["pressure-correction", "explicit"])
def test_its_replayed_gradient_is_the_difference_quotient(scheme):
    factors = torch.ones(5, dtype=torch.float64, requires_grad=True)
    simulation, result = controlled(scheme, factors)
    (slope,) = torch.autograd.grad(result, factors)
    assert hits(simulation, "_reversed") > 30
    change = 1e-4 * slope.abs().min() / slope  # Each factor then has the same share.
    above, below = (controlled(scheme, 1 + each)[1].item() for each in (change, -change))
    assert (above - below) / 2 == pytest.approx((slope @ change).item(), rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"region.chip.emissivity": 0.9}, "region.chip: emissivity belongs to a solid's surface"),
        ({"boundary.glue.contact_resistance": -1}, "glue.contact_resistance must be finite and > 0"),
        ({"region.chip.initial_temperature": 80}, "in kelvin, but the start's temperature is"),
    ],
)
def test_a_check_finds_a_slip_before_any_run(settings, cause):
    with pytest.raises(bq.InputError, match=cause):
        describe_case(CASE, settings)
