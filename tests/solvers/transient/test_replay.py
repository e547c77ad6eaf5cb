"""A run gives the same bits whether its steps are replayed, in blocks or one by one, or taken by Python."""

import numpy as np
import pytest
import torch
from support import slow_for, threads

import torchfem_bq as bq
from torchfem_bq.output.folder import read_history
from torchfem_bq.replay.trees import CARRIED, leaves
from torchfem_bq.runs.transient import TransientRun
from torchfem_bq.solvers.transient import integrator
from torchfem_bq.solvers.transient import run as runner

LAYER = {
    "mesh": {"shape": "box", "size": [2, 1], "cells": [4, 3], "periodic": ["x"]},
    "parameters.ra": 3e4,
    "method": {"degree": 4},
    "time": {"end": 8},
    "output": {"nusselt": ["bottom", "top"], "pictures": False},
}
IMPLICIT = {
    "method": {"degree": 2, "lps_velocity": "h/(2*speed)", "lps_temperature": "h/(2*speed)"},
    "mesh.cells": [8, 5],
}
FIXED = {"time.step": 0.05, "time.end": 6}
SMOOTH = {"parameters.ra": 5e3, "time.max_step": 0.05}
STATISTICS = {"output.statistics": True, "time.average_from": 1, "output.energy": True}
CASES = {
    "explicit by default": {},
    "explicit, fixed steps, statistics": FIXED | STATISTICS | {"time.scheme": "explicit"},
    "explicit, float32, a CFL number": {"time.scheme": "explicit", "time.step": 0.01, "time.cfl": 0.1}
    | {"time.max_step": 0.05, "solver": {"precision": "float32", "tolerance": 1e-4}},
    "explicit, no extrusion, a law": {"mesh.map": ["x + 0.2*sin(pi*y)", "y"], "fluid.viscosity": "0.01*exp(-T)"},
    "explicit, data in time": {"boundary.bottom.temperature": "0.5 + 0.1*sin(t)", "fluid.heat_source": "0.1*(t > 5)"},
    "explicit, outputs": {"output.every": 2, "output.checkpoint_every": 1.7, "output.probes": [[0.3, 0.4]]},
    "pressure correction, LPS, statistics": IMPLICIT | FIXED | STATISTICS | {"time.scheme": "pressure-correction"},
    "pressure correction, adaptive": IMPLICIT | SMOOTH | {"time.scheme": "pressure-correction"},
    "auto, triangles": IMPLICIT | SMOOTH | {"mesh.cell_type": "triangle"},
}


INTERRUPTED = ("explicit, data in time", "auto, triangles")


def interruptions(programs):
    return [
        call for variants in programs.variants.values() for each in variants.programs for call in each.interruptions
    ]


def without_replays(monkeypatch):
    monkeypatch.setattr(integrator, "Programs", lambda *_: None)


def assert_same(first, second):
    (tensors, numbers, structure), others = leaves(first, CARRIED), leaves(second, CARRIED)
    assert structure == others[2]
    np.testing.assert_array_equal(numbers, others[1])
    torch.testing.assert_close(tensors, others[0], rtol=0, atol=0)


@pytest.mark.parametrize("name", slow_for(CASES, "pressure correction, adaptive", "auto, triangles"))
def test_a_replayed_run_leaves_the_files_and_the_state_of_a_plain_one(name, tmp_path, monkeypatch):
    runs = []
    finish = TransientRun._finish
    monkeypatch.setattr(
        TransientRun, "_finish", lambda run, *given: runs.append(run._integrator) or finish(run, *given)
    )
    monkeypatch.setattr(runner, "_BLOCK", 1e9)
    summaries = []
    for folder in ("replayed", "plain"):
        summaries.append(bq.run_case("rayleigh-benard-2d", LAYER | CASES[name], out=tmp_path / folder, quiet=True))
        del summaries[-1]["seconds"]
        without_replays(monkeypatch)
    replayed, plain = runs
    assert replayed.programs.turns > replayed.steps / 2 and plain.programs is None
    assert bool(interruptions(replayed.programs)) == (name in INTERRUPTED)
    assert (tmp_path / "replayed/history.csv").read_text() == (tmp_path / "plain/history.csv").read_text()
    assert summaries[0] == summaries[1]
    assert_same(replayed.snapshot(), plain.snapshot())


def cavity(cells=3, degree=4, **wall):
    walls = {"left": bq.Wall(**{"temperature": 0.5} | wall), "right": bq.Wall(temperature=-0.5)}
    return bq.Flow(bq.box(cells), bq.Fluid.free_fall(1e4, 0.7), walls, bq.TaylorHood(degree=degree))


@pytest.mark.parametrize("scheme", ["explicit", pytest.param("pressure-correction", marks=pytest.mark.slow)])
def test_a_step_needs_no_python_on_any_number_of_threads(scheme, monkeypatch):
    monkeypatch.setattr(runner, "_BLOCK", 1e9)
    states = []
    with threads(3):
        for _ in range(2):
            simulation = bq.Simulation(cavity(20), step=0.002, scheme=scheme)
            states.append((simulation.run(0.2).velocity.values, simulation._integrator.programs))
            without_replays(monkeypatch)
    (replayed, programs), (plain, _) = states
    blocks = [
        each for key, variants in programs.variants.items() if key[0].__name__ == "_turn" for each in variants.programs
    ]
    assert blocks and not any(each.interruptions for each in blocks) and blocks[0]._shares == 3
    assert torch.equal(replayed, plain)


@pytest.mark.parametrize("scheme", ["explicit", "pressure-correction"])
def test_a_users_function_and_tensor_interrupt_the_replay_and_may_change(scheme, monkeypatch):
    results = []
    for _ in range(2):
        level = torch.tensor(0.5, dtype=torch.float64)
        seen = []

        def heated(y, t, level=level, seen=seen):
            seen.append(t)
            return level + (0.1 * y if t > 0.3 else 0.0)

        simulation = bq.Simulation(cavity(temperature=heated), step=0.008, scheme=scheme)
        simulation.every(None, lambda state, level=level: level.add_(0.01))
        results.append(
            (simulation.run(0.6).temperature.values, {float(t) for t in seen}, simulation._integrator.programs)
        )
        without_replays(monkeypatch)
    (replayed, times, programs), (plain, plain_times, _) = results
    assert programs.replays > programs.unanswered
    assert torch.equal(replayed, plain) and times == plain_times


def test_callbacks_and_the_steady_state_come_at_the_steps_of_a_plain_run(monkeypatch):
    monkeypatch.setattr(runner, "_BLOCK", 1e9)
    results = []
    for _ in range(2):
        simulation = bq.Simulation(cavity(), step=0.1, scheme="explicit")
        times = []
        simulation.every(3.3, lambda state, times=times: times.append(state.time))
        simulation.run(1000, steady_tolerance=1e-4)
        results.append((times, simulation.steps, simulation._integrator.programs))
        without_replays(monkeypatch)
    (times, steps, blocks), plain = results
    assert (times, steps) == plain[:2] and len(times) > 3 and steps < 5000 and blocks.turns > 0.8 * steps


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "explicit, no extrusion, a law",
        "explicit, data in time",
        "pressure correction, LPS, statistics",
        "auto, triangles",
    ],
)
def test_a_run_in_graphs_has_the_history_of_the_cpu(name, gpu, tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "_BLOCK", 1e6)
    for device in ("cpu", "gpu"):
        settings = LAYER | CASES[name] | {"solver.tolerance": 1e-9, "output.boundaries": ["top"]}
        settings |= {"time.end": 4} if name == "auto, triangles" else {}
        settings["boundary.top"] = {"heat_transfer": 0.1, "ambient_temperature": -0.5}
        summary = bq.run_case("rayleigh-benard-2d", settings, out=tmp_path / device, device=device, quiet=True)
    assert gpu.nodes > 100 * summary["steps"] and not any("goes on with torch" in each for each in summary["notices"])
    found, expected = read_history(tmp_path / "gpu"), read_history(tmp_path / "cpu")
    for column in ("time", "nusselt", "rms_velocity", "heat_flow_top"):
        assert found[column] == pytest.approx(expected[column], rel=1e-5)
